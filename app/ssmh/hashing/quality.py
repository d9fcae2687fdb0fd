"""Estimate how well a model finds classes and words, among items that it predicts unseen."""

from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from ssmh.arrays import Mask
from ssmh.hashing.arrays import Floats, Rows, first_by_rank, present
from ssmh.hashing.solution import TrainingData

MIN_ITEMS, MAX_ITEMS = 8, 600
"""The items that an estimate rests on. The time grows as the square of their number."""
MIN_CARRIERS, MAX_WORDS = 3, 200
"""A word is tested if this many of the items carry it, and only the commonest words are."""
SHORTLIST_SHARE = 0.2
"""As in a service that holds 5,000 items: this share of the nearest codes is ordered by score."""
SHUFFLES = 19
"""A useless model beats this many shuffles once in twenty times."""
MIN_GAIN = 0.02
"""The share of the way from chance to a perfect ranking below which a model is of no use."""

Estimate = dict[str, Any]


class HeldOut(NamedTuple):
    """Items encoded from one modality: the values whose signs are the bits, and the embeddings."""

    values: Floats
    embeddings: Floats
    has: Mask


class WordTest(NamedTuple):
    """The items and words that word search is judged by. `relevant` is (words, items)."""

    rows: Rows
    columns: Rows
    relevant: Mask


def picture_modalities(data: TrainingData) -> list[str]:
    """The modalities that some item has, other than those that hold the words."""
    sources = data.words.sources if data.words else ()
    views = data.views.items()
    return [name for name, matrix in views if name not in sources and present(matrix).any()]


def choose_word_test(data: TrainingData) -> WordTest | None:
    """The first items that have both words and a picture, and the commonest words among them."""
    pictures = [present(data.views[name]) for name in picture_modalities(data)]
    if data.words is None or not pictures:
        return None
    paired = present(data.words.carried) & np.any(pictures, axis=0)
    rows = first_by_rank(paired, min(int(paired.sum()) // 2, MAX_ITEMS), data.ranks)
    carried = data.words.carried[rows]
    counts = np.bincount(carried.indices, minlength=carried.shape[1])
    columns = np.flatnonzero((counts >= MIN_CARRIERS) & (counts < len(rows)))
    columns = columns[np.argsort(-counts[columns], kind="stable")[:MAX_WORDS]]
    if len(rows) < MIN_ITEMS or not len(columns):
        return None
    return WordTest(rows, columns, carried[:, columns].toarray().T != 0)


def class_quality(forms: list[HeldOut], labels: Mask) -> Estimate | None:
    """MAP of each modality searching each other one. An item is not among its own hits."""
    marks = labels.astype(np.float32)
    relevant = marks @ marks.T > 0
    rankings = []
    for asking, searched in permutations(forms, 2):
        rows, columns = np.flatnonzero(asking.has), np.flatnonzero(searched.has)
        if min(len(rows), len(columns)) >= MIN_ITEMS:
            scores = asking.embeddings[rows] @ searched.embeddings[columns].T
            order = _rank(
                asking.values[rows], searched.values[columns], scores, rows[:, None] == columns
            )
            # The last place holds the query's own item, if that is searched at all.
            rankings.append(rows[:, None] * len(labels) + columns[order[:, :-1]])
    pairs = relevant[~np.eye(len(labels), dtype=bool)]
    if not rankings or pairs.all() or not pairs.any():
        return None
    return _estimate(rankings, lambda order: relevant[order][:, order], len(labels))


def word_quality(test: WordTest, queries: Floats, pictures: Floats, scores: Floats) -> Estimate:
    """MAP of each word searching the pictures.

    `queries` and `pictures` hold the values whose signs are the bits. `scores` is (words, items).
    """
    order = _rank(queries, pictures, scores, np.zeros(scores.shape, bool))
    ranking = np.arange(len(order))[:, None] * len(pictures) + order
    return _estimate([ranking], lambda order: test.relevant[:, order], len(pictures))


def overall_quality(
    classes: Estimate | None, words: Estimate | None, method: str
) -> Estimate | None:
    """The estimator's `quality_`. Its top level repeats `classes`, or else `words`."""
    headline = classes or words
    return headline and headline | {"method": method, "classes": classes, "words": words}


def _rank(queries: Floats, items: Floats, scores: Floats, excluded: Mask) -> Rows:
    """Each query's items as the service orders them: the nearest codes by score, then the rest."""
    agreement = np.where(queries >= 0, 1.0, -1.0) @ np.where(items >= 0, 1.0, -1.0).T
    agreement[excluded] = -np.inf
    order = np.argsort(-agreement, axis=1, kind="stable")
    shortlist = order[:, : round(SHORTLIST_SHARE * len(items))]
    by_score = np.argsort(-np.take_along_axis(scores, shortlist, 1), axis=1, kind="stable")
    shortlist[:] = np.take_along_axis(shortlist, by_score, 1)
    return order


def _estimate(rankings: list[Rows], relevant: Callable[[Rows], Mask], items: int) -> Estimate:
    """`rankings` hold flat places in `relevant(order)`, the truth for the items in some order.

    Chance is the MAP of the same rankings with the items shuffled, so it allows for the small size
    of the sample. To be better than chance, a model must beat every shuffle.
    """
    rng = np.random.default_rng(0)
    found = _mean_average_precision(rankings, relevant(np.arange(items)))
    orders = (rng.permutation(items) for _ in range(SHUFFLES))
    shuffled = [_mean_average_precision(rankings, relevant(order)) for order in orders]
    chance = float(np.mean(shuffled))
    return {
        "map": round(found, 4),
        "chance": round(chance, 4),
        "items": items,
        "better_than_chance": found > max(*shuffled, chance + MIN_GAIN * (1 - chance)),
    }


def _mean_average_precision(rankings: list[Rows], relevant: Mask) -> float:
    """Over the queries that have a relevant item: in a sample, the others say nothing."""
    means = []
    for ranking in rankings:
        query, place = np.nonzero(relevant.ravel()[ranking])
        counts = np.bincount(query)
        hits_so_far = np.arange(1, len(query) + 1) - (np.cumsum(counts) - counts)[query]
        totals = np.bincount(query, hits_so_far / (place + 1))
        means.append(float((totals[counts > 0] / counts[counts > 0]).mean()) if len(query) else 0.0)
    return float(np.mean(means))
