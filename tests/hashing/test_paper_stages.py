import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.sparse import csr_array

from ssmh import SSMH
from ssmh.errors import InvalidInput
from ssmh.hashing.paper import (
    Centred,
    data_gradient,
    fuzzy_labels,
    learn_projections,
    memberships,
    orthogonality_gradient,
    sign,
)
from ssmh.hashing.solution import Descent


def numerical_gradient(loss, at):
    return approx_fprime(at.ravel(), lambda flat: loss(flat.reshape(at.shape))).reshape(at.shape)


@pytest.mark.parametrize("storage", [np.asarray, csr_array])
def test_data_gradient_matches_the_numerical_one(storage):
    rng = np.random.default_rng(0)
    features, projection = rng.random((9, 4)), rng.standard_normal((4, 3))
    codes, weights = rng.choice([-1.0, 1.0], (9, 3)), rng.random(9)
    centred = features - features[1:].mean(axis=0)
    features[0] = centred[0] = 0  # This item lacks the modality.
    view = Centred.of(storage(features))
    expected = numerical_gradient(
        lambda w: weights @ np.square(codes - centred @ w).sum(axis=1) / 2, projection
    )
    found = data_gradient(view, view.times(projection), codes, weights)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_orthogonality_gradient_matches_the_numerical_one():
    projection = np.random.default_rng(0).standard_normal((5, 3))
    expected = numerical_gradient(lambda w: np.square(w.T @ w - np.eye(3)).sum() / 4, projection)
    np.testing.assert_allclose(orthogonality_gradient(projection), expected, atol=1e-5)


def test_the_rounds_follow_the_published_updates():
    rng = np.random.default_rng(0)
    features, labels = rng.standard_normal((20, 5)), rng.choice([-1.0, 1.0], (20, 3))
    found = learn_projections(
        [Centred.of(features)],
        Centred.of(labels),
        np.ones(20),
        4,
        np.random.default_rng(1),
        lambda done, total: None,
        Descent(max_iter=3),
    )
    x, y = features - features.mean(axis=0), labels - labels.mean(axis=0)
    start = np.random.default_rng(1)
    w, v = (m / np.linalg.norm(m, axis=0) for m in map(start.standard_normal, [(5, 4), (3, 4)]))
    for _ in range(3):
        h = np.sign(x @ w + 100 * y @ v)
        for_w, for_v = x.T @ (x @ w - h), 100 * y.T @ (y @ v - h)
        w = w - 0.001 * (for_w / abs(for_w).max() + 0.01 * w @ (w.T @ w - np.eye(4)))
        v = v - 0.001 * (for_v / abs(for_v).max() + 0.01 * v @ (v.T @ v - np.eye(4)))
    np.testing.assert_allclose(np.vstack(found), np.vstack([w, v]), atol=1e-12)


def test_the_sign_of_zero_is_plus_one():
    assert sign(np.array([-2.0, -0.0, 0.0, 3.0])).tolist() == [-1, 1, 1, 1]


@pytest.mark.parametrize(
    ("distances", "fuzzifier", "expected"),
    [
        ([1, 3], 2, [3 / 4, 1 / 4]),
        ([1, 2, 4], 2, [4 / 7, 2 / 7, 1 / 7]),
        ([1, 4], 3, [2 / 3, 1 / 3]),
        ([0, 5, 0], 2, [1 / 2, 0, 1 / 2]),
        ([np.inf, 5], 2, [0, 1]),
        ([np.inf, np.inf], 2, [1 / 2, 1 / 2]),
    ],
)
def test_memberships_match_a_hand_calculation(distances, fuzzifier, expected):
    found = memberships(np.array(distances, float)[:, None], fuzzifier)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-9)


def test_fuzzy_labels_side_with_two_modalities_against_one():
    votes = np.array([[[1.0, -1.0]], [[1.0, -1.0]], [[-1.0, 1.0]]])
    projection = 2 * np.eye(2)
    labels, shares = fuzzy_labels(votes, np.ones((3, 1), bool), projection)
    np.testing.assert_allclose(labels, [[0.5, -0.5]], atol=1e-6)
    np.testing.assert_allclose(shares[:, 0], [0.5, 0.5, 0], atol=1e-6)


def test_too_many_classes_are_refused_with_the_remedy():
    views = {"image": np.ones((1100, 2)), "text": np.ones((1100, 2))}
    with pytest.raises(InvalidInput, match="closed-form"):
        SSMH(solver="paper").fit(views, np.arange(1100))
