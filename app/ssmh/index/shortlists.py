"""Going through a group's items a shortlist at a time, the same in every back end.

The back end searches along the score's gradient, and its candidates are scored in full. The best
become hits as far down as half the shortlist would have found them too, which shows that it was
long enough. A survey then looks for the other matches. The next hits come from a shortlist four
times as long, and so on. None of this depends on the page that is asked for, so there is one
ranking, and pages neither repeat nor skip items.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ssmh.arrays import Ints
from ssmh.index import aims
from ssmh.index.candidates import NO_KEYS, Candidates, Search, among
from ssmh.index.matching import Matching
from ssmh.index.pool import Pool, Shortlist
from ssmh.index.records import Embeddings
from ssmh.index.survey import survey

SHORTLIST = 384  # The length of the first shortlist.
GROWTH = 4  # Each shortlist is this many times the last, so a deep page needs few rounds.
FEWEST_TRUSTED, DOUBTFUL_SHARE = 20, 0.04
"""Hits are trusted while at most this share of them come from the worse half of the shortlist, and
only if there are so many to judge by. docs/performance.md has the recall that results."""
THOROUGH = 1000  # A shortlist this long is worth a scan for each word, in place of the gradient's.
DEEPEST, DEEPEST_PER_HIT = 6000, 16
"""From this length on, one candidate in so many is trusted anyway, which bounds the time."""
EXAMPLES = 32  # A search is aimed at items like so many that have just missed being trusted.


def shortlists(search: Search, skipped: Ints) -> Iterator[Shortlist]:
    """Yield a group's items, other than the `skipped` ones. All the matches come first."""
    pool = Pool(search, skipped)
    for shortlist in _offers(pool):
        yield shortlist
        pool.take(shortlist)


def _offers(pool: Pool) -> Iterator[Shortlist]:
    search, sure = pool.search, NO_KEYS
    source, query = search.source, search.query
    count = source.max_candidates if query.exact and query.rescore else SHORTLIST
    best: Embeddings | None = None
    while True:
        lists = _candidates(pool, count, best)
        pool.add(*(keys for each in lists for keys in (each.ranked, each.unranked)))
        is_last = lists[0].complete or count >= source.max_candidates
        if is_last or not query.rescore:
            yield pool.offer(int(np.count_nonzero(pool.is_new)), ends_matches=is_last)
            if is_last:
                return
        else:
            sure = np.sort(np.concatenate([sure, _sure(pool, lists)]))
            order, trusted = _trusted(pool, sure, count)
            if count == SHORTLIST and aims.is_off(search.request, pool.scores[order[:EXAMPLES]]):
                trusted = 0
            matches = int(np.count_nonzero(pool.matches))
            surveys = count == SHORTLIST and _needs_survey(pool, ends_early=matches < trusted)
            yield pool.offer(min(trusted, matches) if surveys else trusted)
            missed = pool.keys[order[: trusted + EXAMPLES][-EXAMPLES:]]
            best = source.embeddings(missed) if len(missed) else None
            if surveys and (estimate := survey(pool, best)):
                yield pool.offer(0, estimate=estimate)
            elif surveys:
                yield pool.offer(int((pool.matches & pool.is_new).sum()), ends_matches=True)
                yield pool.offer(_trusted(pool, sure, count)[1])
        count = min(count * GROWTH, source.max_candidates)


def _candidates(pool: Pool, count: int, best: Embeddings | None) -> list[Candidates]:
    """Search the group, and then for any good items that the score's gradient would miss."""
    search, request = pool.search, pool.search.request
    if not pool.may_match:
        request = replace(request, matching=Matching())
    aim = partial(aims.for_scores, request, best, thorough=count >= THOROUGH)
    if not search.is_aimed:
        return [search.along(aim(None), count, search.group.clause)]
    lists = search.candidates(aim, count)
    is_first = count == SHORTLIST and not lists[0].complete
    # A picture's copies are sought by appearance alone.
    if is_first and pool.seeks_copies and len(request.cosines) > 1:
        assert request.picture is not None
        by_appearance = aims.for_scores(replace(request, cosines={request.picture: 1.0}))
        lists.append(search.along(by_appearance, count, search.group.clause))
    return lists


def _needs_survey(pool: Pool, *, ends_early: bool) -> bool:
    """Whether a survey can find matches that the first shortlist did not.

    Where the similarity is the score, matches that end among the trusted hits are all there are.
    """
    search, request = pool.search, pool.search.request
    is_judged = pool.may_match and not search.group.all_match and bool(request.matching.ways)
    is_known = ends_early and not request.words
    return is_judged and search.is_aimed and request.features is None and not is_known


def _sure(pool: Pool, lists: list[Candidates]) -> Ints:
    """Return the candidates that half of each list would have brought, if they score well enough.

    A match that was scored only for being new, say, does not show that no better one is missing.
    """
    halves = [part for ranked, rest, _ in lists for part in (ranked[: len(ranked) // 2], rest)]
    listed = pool.scores[among(pool.keys, np.sort(lists[0].ranked))]
    is_good = pool.scores >= (np.sort(listed)[len(listed) // 4] if len(listed) else -np.inf)
    return pool.keys[is_good & among(pool.keys, np.sort(np.concatenate(halves)))]


def _trusted(pool: Pool, sure: Ints, count: int) -> tuple[Ints, int]:
    """Return the places of the best candidates that are left, and how many can be trusted.

    The hits so far count as evidence too, but for the matches once those have ended.
    """
    doubtful = ~among(pool.keys, sure)
    order = np.lexsort((doubtful, -pool.scores, ~pool.matches))
    if not pool.may_match:
        order = order[~(pool.matches & doubtful)[order]]
    order = order[: count // 2]
    depths = np.arange(1, len(order) + 1)
    passed = depths[np.cumsum(doubtful[order]) <= DOUBTFUL_SHARE * depths]
    depth = int(passed.max(where=passed >= FEWEST_TRUSTED, initial=0))
    depth = max(depth, count // DEEPEST_PER_HIT) if count >= DEEPEST else depth
    is_new = pool.is_new[order]
    return order[is_new], int(np.count_nonzero(is_new[:depth]))
