"""Quality floors on real data: 64 bits, one seed. docs/quality.md has the protocols."""

from functools import cached_property

import numpy as np
import pytest
from scipy.io import loadmat

from ssmh import SSMH
from tests.hashing.planted import mean_average_precision, signs

pytestmark = pytest.mark.slow

FILES = {"wiki": "wiki/wikiData.mat", "dinov2": "corel5k/corel5k_dinov2.npz"}


class Trial:
    """A model trained with a share of the labels, and the test items."""

    def __init__(self, folder, name, share, **settings):
        path = folder / FILES[name]
        data = loadmat(path) if path.suffix == ".mat" else np.load(path)
        self.train, self.test = (
            {"image": data[f"I_{part}"], "text": data[f"T_{part}"]} for part in ("tr", "te")
        )
        self.labels, self.test_labels = (
            marks.ravel() if marks.shape[1] == 1 else marks.argmax(axis=1)
            for marks in (data["L_tr"], data["L_te"])
        )
        self.labeled = np.random.default_rng(0).random(len(self.labels)) < share
        self.model = SSMH(64, **settings).fit(self.train, self.labels, self.labeled)

    @cached_property
    def maps(self):
        """By Hamming distance and by score: paired both ways, then unseen both ways."""
        forms = [self.model.represent({name: rows}) for name, rows in self.test.items()]
        forms.append(self.model.represent(self.train, self.labels, self.labeled))
        paired, unseen = (self.test_labels[:, None] == c for c in (self.labels, self.test_labels))
        cells = [(0, 2, paired), (1, 2, paired), (0, 1, unseen), (1, 0, unseen)]
        return [
            np.array([mean_average_precision(rows[q], rows[s], wanted) for q, s, wanted in cells])
            for rows in ([signs(codes) for codes, _ in forms], [vectors for _, vectors in forms])
        ]


@pytest.fixture(scope="module")
def dinov2(real_data):
    return Trial(real_data, "dinov2", 0.1)


def assert_ahead(trial, peers):
    """Codes against codes: `peers` is the better of SCRATCH and BATCH in each cell."""
    by_hamming, by_score = trial.maps
    np.testing.assert_array_less(np.add(peers, [0.01, 0.01, 0.03, 0.03]), by_hamming)
    assert by_score.mean() > by_hamming.mean()


def test_weak_features_with_few_labels_lead_the_peers(real_data):
    assert_ahead(Trial(real_data, "wiki", 0.1), [0.242, 0.590, 0.251, 0.182])


def test_strong_features_with_few_labels_lead_the_peers(dinov2):
    assert_ahead(dinov2, [0.486, 0.548, 0.465, 0.466])


def test_with_all_labels_the_default_codes_lead_the_peers_on_average(real_data):
    by_hamming, _ = Trial(real_data, "wiki", 1).maps
    leads = by_hamming - [0.397, 0.757, 0.306, 0.237]
    assert leads.mean() > 0.003
    assert leads.min() > -0.01


def test_one_tag_finds_the_photos_that_carry_it(dinov2):
    carried = dinov2.test["text"].T > 0
    tags = np.flatnonzero(carried.sum(axis=1) >= 5)
    queries = dinov2.model.embed({"text": np.eye(len(carried))[tags]})
    photos = dinov2.model.embed({"image": dinov2.test["image"]})
    assert mean_average_precision(queries, photos, carried[tags]) > 0.70


def test_the_estimated_quality_is_near_the_test_splits(dinov2):
    assert dinov2.model.quality_["map"] == pytest.approx(dinov2.maps[1][2:].mean(), abs=0.08)


def test_the_paper_solver_is_far_above_chance(real_data):
    by_hamming, _ = Trial(real_data, "wiki", 0.1, solver="paper").maps
    # A random order scores about 0.11 in each cell.
    np.testing.assert_array_less([0.17, 0.45, 0.17, 0.13], by_hamming)
