"""Telling the labels that features predict from those that they do not."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from ssmh.hashing.predictability import predictability


def world(items, albums, separation, seed):
    """Four classes that lie `separation` deviations apart, and then albums drawn at random."""
    rng = np.random.default_rng(seed)
    classes = np.eye(4)[np.arange(items) % 4]
    features = rng.normal(size=(items, 40)) + np.pad(separation * classes, ((0, 0), (0, 36)))
    marks = np.hstack([classes, np.eye(albums)[rng.integers(albums, size=items)]])
    return predictability({"image": features.astype("f4")}, csr_array(marks))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("items", "albums"), [(150, 3), (400, 5), (1500, 60)])
def test_classes_stay_and_nearly_all_albums_go(items, albums, seed):
    found = world(items, albums, 5, seed)
    assert not found.useless()[:4].any()
    assert found.useless()[4:].mean() >= 2 / 3
    is_class = np.arange(4 + albums) < 4
    assert found.skill(is_class) > 0.5 and found.skill(~is_class) < 0.05


def test_a_gap_is_the_distance_of_a_class_from_the_rest():
    # The best direction is a class's axis less the mean of the other three, of length 2 / sqrt(3).
    assert world(6000, 2, 1.5, 0).gaps[:4] == pytest.approx(1.5 * 2 / 3**0.5, rel=0.25)


def test_a_common_class_with_few_labels_is_not_taken_for_an_album():
    rng = np.random.default_rng(0)
    classes = np.eye(2)[np.arange(4000) % 2]
    features = rng.normal(size=(4000, 20)) + np.pad(2 * classes, ((0, 0), (0, 18)))
    marks = classes * (rng.random((4000, 1)) < 0.15)
    found = predictability({"image": features.astype("f4")}, csr_array(marks))
    assert not (found.useless() | found.surely_below(1.25)).any()
