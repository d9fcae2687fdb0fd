"""Each method by its own mathematics."""

from itertools import islice, product

import numpy as np
import pytest
from scipy.linalg import eigh, subspace_angles
from scipy.optimize import approx_fprime
from scipy.spatial.distance import pdist, squareform
from scipy.special import rel_entr
from sklearn.linear_model import LogisticRegression

from ssmh.evaluation import Part
from ssmh.evaluation.methods import cmssh, linear, logistic, mdbe, s3fh, seph
from ssmh.evaluation.methods.linear import Spectrum

COUNT = 60
LABELS = np.eye(3, dtype=np.uint8)[np.arange(COUNT) % 3]


def features(width):
    rng = np.random.default_rng(width)
    values = LABELS @ rng.normal(size=(3, width)) + rng.normal(size=(COUNT, width))
    return ((values - values.mean(axis=0)) / 3).astype(np.float32)


X, Y = features(6), features(5)
VIEWS = {"x": X, "y": Y}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def squared(values):
    return np.square(values).sum()


def test_cvh_finds_the_canonical_correlations():
    x, y = (Spectrum(each).whitened(0)[0] for each in (X, Y))

    p, q = linear.cvh_directions([x, y], bits=8)

    correlations = np.diag(np.corrcoef((x @ p).T, (y @ q).T), k=5)
    assert correlations == pytest.approx(np.cos(subspace_angles(X, Y))[::-1], abs=1e-3)


def test_each_bit_of_scm_solves_the_papers_eigenproblem_on_the_whole_similarity_matrix(rng):
    (x, to_x), (y, _) = (Spectrum(each).whitened(0) for each in (X, Y))

    p, q = linear.scm_directions([x, y], LABELS, 4, rng)

    residue = 4 * (2.0 * LABELS @ LABELS.T - 1)
    for bit in range(4):
        cross = X.T @ residue @ Y
        best = eigh(cross @ np.linalg.solve(Y.T @ Y, cross.T), X.T @ X)[1][:, -1]
        assert subspace_angles(best[:, None], to_x @ p[:, [bit]]) < 0.01
        residue -= np.outer(np.sign(x @ p[:, bit]), np.sign(y @ q[:, bit]))


def test_cmssh_draws_as_many_pairs_that_share_a_label_as_pairs_that_do_not(rng):
    first, second, signs = cmssh.draw_pairs(Part(VIEWS, LABELS), rng)

    assert (signs > 0).tolist() == (first % 3 == second % 3).tolist()
    assert signs.sum() == 0


def test_cmssh_finds_the_thresholds_that_brute_force_does(rng):
    x, y = rng.normal(size=(2, 20))  # Fewer than the quantiles, so that every value is tried.
    pairs = cmssh.Pairs(*rng.integers(20, size=(2, 200)), rng.choice([-1.0, 1.0], 200))
    signed = pairs.signs * rng.random(200)

    def agreement(a, b):
        return signed @ np.where((x[pairs.first] > a) == (y[pairs.second] > b), 1, -1)

    best, a, b = cmssh.best_thresholds(x, y, pairs, signed)

    assert best == pytest.approx(max(agreement(*both) for both in product(x, y)))
    assert best == pytest.approx(agreement(a, b))


def test_each_bit_of_cmssh_lowers_the_exponential_loss_by_adaboosts_factor(rng):
    pairs = cmssh.draw_pairs(Part(VIEWS, LABELS), rng)
    margins = np.zeros(len(pairs.signs))

    for (p, q), (a, b), vote in islice(cmssh.boost(X, Y, pairs, rng), 5):
        before = np.exp(-margins).mean()
        alike = (X @ p > a + 1e-6)[pairs.first] == (Y @ q > b + 1e-6)[pairs.second]
        margins += vote * np.where(alike, pairs.signs, -pairs.signs)

        assert vote > 0.05
        assert np.exp(-margins).mean() == pytest.approx(before / np.cosh(vote))


def test_the_gradient_of_seph_is_that_of_its_objective(rng):
    codes, affinities = rng.normal(size=(7, 4)), squareform(rng.random(21))
    affinities /= affinities.sum()

    def objective(flat):
        closeness = squareform(1 / (1 + pdist(flat.reshape(7, 4), "sqeuclidean") / 4))
        quantisation = 0.01 * np.square(np.abs(flat) - 1).mean()
        return rel_entr(affinities, closeness / closeness.sum()).sum() + quantisation

    loss, gradient = seph.divergence(codes, affinities)

    assert gradient.ravel() == pytest.approx(approx_fprime(codes.ravel(), objective), abs=1e-6)
    assert loss + rel_entr(affinities, 1).sum() == pytest.approx(objective(codes.ravel()))


def test_seph_gives_each_class_its_own_code_from_a_sample(rng, monkeypatch):
    monkeypatch.setattr(seph, "MAX_CODED", 30)
    sizes, divergence = set(), seph.divergence
    monkeypatch.setattr(seph, "divergence", lambda h, p: sizes.add(p.shape) or divergence(h, p))

    distances = squareform(pdist(seph.learn_codes(LABELS, 16, rng), "hamming"))

    same = LABELS @ LABELS.T > 0
    assert distances[same].max() < distances[~same].min()
    assert sizes == {(30, 30)}


def test_the_hash_functions_of_seph_are_scikit_learns_logistic_regressions():
    signs = 2 * LABELS.astype(np.float32) - 1

    weights = seph.logistic_weights(Spectrum(X), signs, 0.25)

    for bit, column in enumerate(signs.T):
        expected = LogisticRegression(C=2, fit_intercept=False).fit(X, column).coef_[0]
        assert weights[:, bit] == pytest.approx(expected, abs=0.03)


def test_each_round_of_mdbe_lowers_its_objective(rng):
    moments = {name: mdbe.Moments(x, LABELS) for name, x in VIEWS.items()}
    start = {name: rng.random((x.shape[1], 8)) for name, x in VIEWS.items()}
    objectives = []

    for each in islice(mdbe.rounds(moments, start, dict.fromkeys(VIEWS, 1e-3)), 8):
        norms = []
        for name, x in VIEWS.items():
            z, w = x @ moments[name].axes @ each.projections[name], each.classifiers[name]
            norms.append(
                [squared(LABELS - z @ w), squared(z - LABELS @ each.class_codes), squared(w)]
            )
        objectives.append(np.mean(norms, axis=0) @ [1, 100, 1e-3])
        assert each.cost == pytest.approx(np.sqrt(norms).mean(axis=0) @ [1, 100, 1e-3], rel=1e-3)

    assert (np.diff(objectives) < 0).all()


@pytest.fixture
def s3fh_rounds(rng, monkeypatch):
    monkeypatch.setattr(s3fh, "ANCHORS", 10)
    modalities = {name: s3fh.AnchorGraph(x, rng) for name, x in VIEWS.items()}
    visible = LABELS * (np.arange(COUNT) < 15)[:, None].astype(float)
    rounds = s3fh.rounds(modalities, visible, rng.normal(size=(3, 8)), dict.fromkeys(VIEWS, 0.5))
    return modalities, visible, list(islice(rounds, 20))


def test_each_round_of_s3fh_lowers_its_objective(s3fh_rounds):
    modalities, visible, rounds = s3fh_rounds

    def objective(f, h, u, mu, w, a):
        total = 100 * squared((f - visible)[:15]) + 0.1 * (
            squared(f - h @ u - mu) + 0.01 * squared(u)
        )
        for name, each in modalities.items():
            laplacian = np.eye(COUNT) - (each.s @ each.s.T).toarray()
            assert laplacian.sum(axis=1) == pytest.approx(0, abs=1e-9)
            total += a[name] ** 2 * np.trace(f.T @ laplacian @ f)
            total += 0.1 * (squared(h - each.spectrum.rotated @ w[name]) + 0.5 * squared(w[name]))
        return total

    assert (np.diff([objective(*each) for each in rounds]) < 0).all()


def test_s3fh_encodes_its_training_items_as_it_learned_them(s3fh_rounds):
    modalities, visible, (*_, last) = s3fh_rounds
    projected = sum(each.spectrum.rotated @ last.w[name] for name, each in modalities.items())

    again = s3fh.unified(modalities, last, Part(VIEWS, visible), projected)

    assert np.linalg.norm(again - last.h) < 0.02 * np.linalg.norm(last.h)


def test_the_logistic_baseline_multiplies_its_modalities_probabilities(rng):
    encode = logistic.METHOD.prepare(Part(VIEWS, LABELS), 8, rng)(dict.fromkeys(VIEWS, 0.5))
    visible = LABELS * (np.arange(COUNT) < 5)[:, None]

    probabilities = encode(Part(VIEWS, visible))

    p, q = (LogisticRegression(C=2).fit(x, LABELS.argmax(1)).predict_proba(x) for x in (X, Y))
    assert probabilities[5:] == pytest.approx((p * q / np.vecdot(p, q)[:, None])[5:], abs=1e-5)
    assert probabilities[:5] == pytest.approx(LABELS[:5])
