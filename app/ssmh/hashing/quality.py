"""Estimate cross-modal retrieval quality from items whose labels the model did not see."""

from itertools import permutations
from typing import Any

import numpy as np

from ssmh.hashing.arrays import Floats, Mask

MIN_ITEMS = 8
MAX_ITEMS = 600
SHUFFLES = 19
MIN_GAIN = 0.02
"""The share of the way from chance to a perfect ranking below which a model is of no use."""


def estimate_quality(
    embeddings: list[Floats], has: list[Mask], labels: Mask, method: str, rng: np.random.Generator
) -> dict[str, Any] | None:
    """MAP of each modality's held-out embeddings searching each other's, beside chance.

    `has` says which of the items have each modality. An item is not among its own hits. Chance is
    the MAP of the same rankings with the labels shuffled among the items, so it allows for the
    small size of the sample. To be better than chance, a model must beat every shuffle.
    """
    marks = labels.astype(np.float32)
    relevant = marks @ marks.T > 0
    rankings = [
        _rank(embeddings[query], embeddings[target], has[query], has[target], rng)
        for query, target in permutations(range(len(embeddings)), 2)
        if min(has[query].sum(), has[target].sum()) >= MIN_ITEMS
    ]
    pairs = relevant[~np.eye(len(labels), dtype=bool)]
    if not rankings or pairs.all() or not pairs.any():
        return None
    found = _mean_average_precision(rankings, relevant)
    orders = (rng.permutation(len(labels)) for _ in range(SHUFFLES))
    shuffled = [_mean_average_precision(rankings, relevant[order][:, order]) for order in orders]
    chance = float(np.mean(shuffled))
    return {
        "map": round(found, 4),
        "chance": round(chance, 4),
        "method": method,
        "items": len(labels),
        "better_than_chance": found > max(*shuffled, chance + MIN_GAIN * (1 - chance)),
    }


def _rank(
    queries: Floats, targets: Floats, asks: Mask, answers: Mask, rng: np.random.Generator
) -> np.ndarray:
    """Each query's hits, best first, as flat places in the (items, items) relevance matrix."""
    rows, columns = np.flatnonzero(asks), rng.permutation(np.flatnonzero(answers))
    scores = queries[rows] @ targets[columns].T
    scores[rows[:, None] == columns] = -np.inf
    # The last place holds the query's own item, if that is searched at all.
    order = np.argsort(-scores, axis=1, kind="stable")[:, :-1]
    return rows[:, None] * len(asks) + columns[order]


def _mean_average_precision(rankings: list[np.ndarray], relevant: Mask) -> float:
    """Over the queries that have a relevant item: in a sample, the others say nothing."""
    means = []
    for ranking in rankings:
        query, place = np.nonzero(relevant.ravel()[ranking])
        counts = np.bincount(query)
        hits_so_far = np.arange(1, len(query) + 1) - (np.cumsum(counts) - counts)[query]
        totals = np.bincount(query, hits_so_far / (place + 1))
        means.append(float((totals[counts > 0] / counts[counts > 0]).mean()) if len(query) else 0.0)
    return float(np.mean(means))
