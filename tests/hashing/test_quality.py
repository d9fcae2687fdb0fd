import numpy as np
import pytest
from sklearn.metrics import average_precision_score

from ssmh.hashing.quality import estimate_quality

LABELS = np.eye(4, dtype=bool)[np.arange(80) % 4]
EVERY = [np.ones(80, bool)] * 2


def test_map_is_scikit_learns_without_the_item_itself():
    rng = np.random.default_rng(0)
    image, text = LABELS + rng.standard_normal((2, 80, 4)) / 2
    others, relevant = ~np.eye(80, dtype=bool), LABELS @ LABELS.T
    expected = [
        average_precision_score(relevant[row, others[row]], scores[row, others[row]])
        for scores in (image @ text.T, text @ image.T)
        for row in range(80)
    ]
    quality = estimate_quality([image, text], EVERY, LABELS, "planted", rng)
    assert quality["map"] == pytest.approx(np.mean(expected), abs=1e-4)
    assert quality["better_than_chance"] is True


def test_pairs_that_match_only_each_other_are_at_chance():
    rng = np.random.default_rng(0)
    quality = estimate_quality([rng.standard_normal((80, 30))] * 2, EVERY, LABELS, "noise", rng)
    assert quality["map"] == pytest.approx(quality["chance"], abs=0.03)
    assert quality["better_than_chance"] is False
