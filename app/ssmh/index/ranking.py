"""The order of hits, the same in every back end.

Items are taken in tiers by Hamming distance, and each tier is ordered by score. The tiers do not
depend on the page asked for, so there is one ranking, and pages neither repeat nor skip.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmh.index.protocol import Floats, Ints, Query

GROWTH = 4


class Nearest(NamedTuple):
    """Items by rising distance and then by rising key, which is the order of their last write."""

    keys: Ints
    distances: Ints


def first_tier(query: Query, shortlist: int, *, approximate: bool) -> int:
    """How many items to look up first. An exact order by distance needs no more than the page."""
    return shortlist if query.rescore or approximate else query.offset + query.k


def page(
    query: Query,
    bits: int,
    size: int,
    found: Nearest,
    scan: Callable[[int], Nearest],
    score: Callable[[Ints], Floats],
) -> list[tuple[int, int, float]]:
    """The key, distance and score of each hit on the page.

    `found` holds the `size` nearest items, or all if there are fewer. `scan(n)` finds the n
    nearest exactly, and is called only for pages past the first tier.
    """
    hits: list[tuple[int, int, float]] = []
    earlier = np.empty(0, np.int64)
    end = query.offset + query.k
    while True:
        keys, distances = found
        if query.max_distance is not None:
            within = distances <= query.max_distance
            keys, distances = keys[within], distances[within]
        last = len(keys) < size
        if len(earlier):
            fresh = ~np.isin(keys, earlier)
            keys, distances = keys[fresh], distances[fresh]
        if len(earlier) + len(keys) > query.offset:
            # Without re-scoring, the score is the cosine of the two codes.
            scores = score(keys) if query.rescore else 1 - 2 * distances / bits
            order = np.argsort(-scores, kind="stable")
            order = order[max(query.offset - len(earlier), 0) : end - len(earlier)]
            rounded = scores[order].astype(np.float64).round(6)
            hits += zip(
                keys[order].tolist(), distances[order].tolist(), rounded.tolist(), strict=True
            )
        if last or len(earlier) + len(keys) >= end:
            return hits
        earlier = np.concatenate([earlier, keys])
        size *= GROWTH
        found = scan(size)
