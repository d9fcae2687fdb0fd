import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ssmh.service.searching.review import choose

NOTHING = np.zeros((0, 0), np.float32)


def clusters(sizes, noise=0.05):
    """Items round the axes, and the cluster of each."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    scatter = np.random.default_rng(0).normal(0, noise, (len(owners), len(sizes)))
    return (np.eye(len(sizes))[owners] + scatter).astype(np.float32), owners


def no_classes(items):
    return np.zeros((len(items), 0), np.float32)


def test_with_no_labels_each_cluster_gets_a_pick_and_the_largest_comes_first():
    items, owners = clusters([10, 80, 20, 40])

    assert owners[choose(items, no_classes(items), NOTHING, 4)].tolist() == [1, 3, 2, 0]


def test_each_pick_is_the_one_that_a_brute_force_search_finds_to_cover_most():
    rng = np.random.default_rng(1)
    points = rng.normal(size=(63, 5))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    items, labelled = points[:60], points[60:]

    def coverage(rows):
        return (items @ np.vstack([labelled, items[rows]]).T).max(axis=1).clip(0).sum()

    picks = choose(items, no_classes(items), labelled, 12).tolist()

    for place in range(12):
        best = max(coverage([*picks[:place], row]) for row in range(60))
        assert coverage(picks[: place + 1]) == pytest.approx(best, abs=1e-4)


def test_a_cluster_with_a_labelled_item_waits_even_before_the_model_knows_its_class():
    items, owners = clusters([80, 20, 10])

    assert owners[choose(items, no_classes(items), items[:1], 2)].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("sure", "doubtful"),
    [
        ([0.9, 0.1, 0], [0.5, 0.4, 0.1]),
        ([0.4, 0, 0], [0.1, 0.1, 0.1]),
        ([0.95, 0.95, 0], [0.95, 0.45, 0]),
    ],
    ids=["between two classes", "like no class", "several labels"],
)
def test_a_doubtful_cluster_goes_before_a_larger_one_that_the_model_is_sure_of(sure, doubtful):
    items, owners = clusters([40, 30])
    probabilities = np.array([sure, doubtful], np.float32)[owners]

    assert owners[choose(items, probabilities, NOTHING, 2)].tolist() == [1, 0]


def test_pages_of_twenty_go_on_to_clusters_that_earlier_pages_left():
    items, owners = clusters([5] * 60, noise=0.01)
    labelled = np.zeros(len(items), bool)

    for _ in range(3):
        rest = np.flatnonzero(~labelled)
        labelled[rest[choose(items[rest], no_classes(rest), items[labelled], 20)]] = True

    assert owners[labelled].tolist() == list(range(60))


def test_copies_of_a_doubtful_item_come_after_every_distinct_item():
    items, owners = clusters([100, 1, 1, 1], noise=0)
    probabilities = np.where(owners[:, None] == 0, [0.5, 0.5], [1, 0]).astype(np.float32)

    assert sorted(owners[choose(items, probabilities, NOTHING, 4)]) == [0, 1, 2, 3]


def test_a_large_sample_is_thinned_evenly_and_in_the_same_way_each_time(monkeypatch):
    monkeypatch.setattr("ssmh.service.searching.review.POOL", 100)
    items, owners = clusters([300, 300, 300])

    picks = choose(items, no_classes(items), NOTHING, 150)

    assert len(set(picks)) == 150
    assert sorted(owners[picks[:3]]) == [0, 1, 2]
    assert picks.tolist() == choose(items, no_classes(items), NOTHING, 150).tolist()


@given(st.data(), st.integers(0, 12), st.integers(0, 3), st.integers(0, 15))
def test_any_input_gives_as_many_distinct_rows_as_it_can(data, count, classes, k):
    def matrix(shape, values):
        return data.draw(arrays(np.float32, shape, elements=st.sampled_from(values)))

    items, labelled = matrix((count, 2), [-1, 0, 1]), matrix((classes, 2), [-1, 0, 1])
    untouched = items.copy()

    picks = choose(items, matrix((count, classes), [0, 0.5, 1]), labelled, k).tolist()

    assert len(picks) == len(set(picks) & set(range(count))) == min(k, count)
    assert (items == untouched).all()
