"""Finding all the matches in a group, which need not be among the items that score best."""

from functools import partial

import numpy as np

from ssmh.arrays import Ints
from ssmh.index import aims
from ssmh.index.candidates import Search
from ssmh.index.pool import Pool
from ssmh.index.records import Embeddings

COUNTED = 1000  # The number of matches is exact up to here.
SURVEYED, STRIDE = 4096, 32
"""A survey lists so many items, from the likeliest match, and first scores one in `STRIDE`."""
TOO_MANY = 1400  # An estimate this high is well over two standard deviations above `COUNTED`.
BARREN_ROWS = 256
"""The matches have ended once so many items have none, and as many as came before them."""


def abounds(search: Search, found: int) -> bool:
    """Whether a sample shows too many matches to count, of which so many have been `found`."""
    is_possible = found >= STRIDE and search.source.count(search.group.clause) >= TOO_MANY
    return is_possible and search.sample.exceeds(COUNTED)


def survey(pool: Pool, best: Embeddings | None) -> int:
    """Bring all the matches into the pool and return 0, or else estimate their number."""
    search = pool.search
    if abounds(search, int(np.count_nonzero(pool.matches))):
        pool.add(search.sample.matches[:STRIDE])  # They expose a shortlist that passes them by.
        return search.sample.estimate
    lists = search.candidates(partial(aims.for_matches, search.request, best), SURVEYED)
    pool.add(*(keys for each in lists for keys in (each.ranked[:BARREN_ROWS], each.unranked)))
    unranked = np.unique(np.concatenate([each.unranked for each in lists]))
    estimate, ends = int(np.count_nonzero(pool.matching(unranked))), []
    for ranked, _, _ in lists:
        end = 0
        if pool.matching(ranked[:BARREN_ROWS]).any():
            places = np.flatnonzero(pool.matching(ranked[STRIDE // 2 :: STRIDE]))
            estimate += STRIDE * len(places)
            end = STRIDE * (places.max(initial=0) + 1)
        ends.append(end)
    if estimate < TOO_MANY and all(
        _has_ended(pool, ranked, end) or complete or len(ranked) < SURVEYED
        for (ranked, _, complete), end in zip(lists, ends, strict=True)
    ):
        return 0
    return max(estimate, search.sample.estimate if estimate > SURVEYED // 2 else 1)


def _has_ended(pool: Pool, ranked: Ints, end: int) -> bool:
    """Score a list past `end`, where its matches seem to end, until they really do."""
    while True:
        stop = end + max(BARREN_ROWS, end)
        reached = np.flatnonzero(pool.matching(ranked[:stop])).max(initial=-1) + 1
        if reached <= end or stop >= len(ranked):
            return bool(reached + BARREN_ROWS <= len(ranked))
        end = reached
