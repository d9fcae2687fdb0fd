import tracemalloc
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score

from ssmh.evaluation import accuracy

ONE = np.ones((1, 1))


def measure(scores, relevant, **options):
    """One query whose dot products are `scores`."""
    column = np.array(scores, float)[:, None]
    return accuracy(ONE, column, ONE, np.array(relevant)[:, None], **options)


def brute_force(scores, relevant):
    """Mean average precision, and mean hits by depth, over every order that sorts the scores."""
    orders = np.array(list(permutations(range(len(scores)))))
    orders = orders[(np.diff(np.array(scores)[orders]) <= 0).all(axis=1)]
    marks = np.array(relevant)[orders]
    hits = marks.cumsum(axis=1)
    precisions = hits / np.arange(1, len(scores) + 1)
    return (precisions * marks).sum(axis=1).mean() / max(sum(relevant), 1), hits.mean(axis=0)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(-1, 2), st.booleans()), min_size=1, max_size=6))
def test_figures_are_means_over_all_orders_of_the_ties(ranking):
    scores, relevant = zip(*ranking, strict=True)
    average_precision, hits = brute_force(scores, relevant)

    result = measure(scores, relevant, k=3)

    depth = min(3, len(scores))
    assert result.map == pytest.approx(average_precision)
    assert result.chance == pytest.approx(brute_force([0] * len(scores), relevant)[0])
    assert result.precision_at_k == pytest.approx(hits[depth - 1] / depth)
    assert result.precision == pytest.approx(hits[result.depths - 1] / result.depths)
    assert result.recall == pytest.approx(hits[result.depths - 1] / max(sum(relevant), 1))


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=5), st.integers(1, 6)
)
def test_map_at_k_is_the_mean_over_all_orders_of_the_ties(ranking, k):
    orders = [o[:k] for o in permutations(ranking) if list(o) == sorted(o, key=lambda x: -x[0])]
    marks = np.array(orders)[..., 1]
    precisions = marks.cumsum(axis=1) / np.arange(1, marks.shape[1] + 1)
    expected = ((precisions * marks).sum(axis=1) / np.maximum(marks.sum(axis=1), 1)).mean()

    assert measure(*zip(*ranking, strict=True), k=k).map_at_k == pytest.approx(expected)


def test_map_without_ties_is_that_of_scikit_learn(monkeypatch):
    monkeypatch.setattr("ssmh.hashing.metrics.BLOCK_PAIRS", 1000)
    rng = np.random.default_rng(0)
    queries, searched = rng.normal(size=(20, 5)), rng.normal(size=(150, 5))
    query_labels, labels = rng.random((20, 4)) < 0.4, rng.random((150, 4)) < 0.3
    query_labels[:, 0] = True
    expected = [
        average_precision_score((labels & own).any(axis=1), searched @ query)
        for query, own in zip(queries, query_labels, strict=True)
    ]

    assert accuracy(queries, searched, query_labels, labels).map == pytest.approx(np.mean(expected))


@pytest.mark.parametrize("bits", [8, 24, 64, 1024])
def test_packed_codes_rank_as_their_signs_do(bits):
    rng = np.random.default_rng(bits)
    ones = rng.random((80, bits)) < 0.5
    labels = np.eye(3)[rng.integers(3, size=80)]
    codes, signs = np.packbits(ones, axis=1), np.where(ones, 1.0, -1.0)

    by_codes = accuracy(codes[:10], codes[10:], labels[:10], labels[10:])

    assert by_codes.map == accuracy(signs[:10], signs[10:], labels[:10], labels[10:]).map


def test_identical_items_sorted_by_class_score_chance():
    labels = np.eye(7)[np.arange(203) // 29]
    embeddings = np.tile(np.random.default_rng(0).random(77, np.float32), (203, 1))

    result = accuracy(embeddings, embeddings, labels, labels)

    assert result.map == pytest.approx(result.chance)
    assert result.precision_at_k == pytest.approx(1 / 7)


def test_a_query_with_no_relevant_item_counts_as_zero():
    labels = np.eye(2)

    assert accuracy(np.ones((2, 1)), ONE, labels, labels[:1]).map == 0.5


def test_a_query_is_not_among_its_own_hits():
    result = measure([9, 5, 1], [True, False, True], own_rows=np.array([0]), k=1)

    assert (result.map, result.precision_at_k) == (pytest.approx(0.5), 0)


def test_memory_stays_far_below_a_score_for_every_pair(monkeypatch):
    monkeypatch.setattr("ssmh.hashing.metrics.BLOCK_PAIRS", 1 << 16)
    rng = np.random.default_rng(0)
    searched, labels = rng.normal(size=(20_000, 2)), np.eye(20)[rng.integers(20, size=20_000)]

    tracemalloc.start()
    accuracy(searched[:300], searched, labels[:300], labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 300 * 20_000 * 4 / 5
