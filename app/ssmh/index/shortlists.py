"""Going through a group's items a shortlist at a time, the same in every back end.

The back end searches along the score's gradient, and its candidates are scored in full. The best
become hits as far down as half the shortlist would have found them too, which shows that it was
long enough. A survey then looks for the other matches. The next hits come from a shortlist four
times as long, and so on. None of this depends on the page that is asked for, so there is one
ranking, and pages neither repeat nor skip items.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssmh.arrays import Ints, Mask
from ssmh.index import aims
from ssmh.index.candidates import NO_KEYS, Candidates, Search, among
from ssmh.index.matching import Matching
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Scores, with_nearest_pictures

SHORTLIST = 384  # The length of the first shortlist.
GROWTH = 4  # Each shortlist is this many times the last, so a deep page needs few rounds.
FEWEST_TRUSTED, DOUBTFUL_SHARE = 20, 0.04
"""Hits are trusted while at most this share of them come from the worse half of the shortlist, and
only if there are so many to judge by. docs/performance.md has the recall that results."""
THOROUGH = 1000  # A shortlist this long is worth a scan for each word, in place of the gradient's.
DEEPEST, DEEPEST_PER_HIT = 6000, 16
"""From this length on, one candidate in so many is trusted anyway, which bounds the time."""
EXAMPLES = 32  # A search is aimed at items like so many that have just missed being trusted.
COUNTED = 1000  # The number of matches is exact up to here.
SURVEYED, STRIDE = 4096, 32
"""A survey lists so many items, from the likeliest match, and first scores one in `STRIDE`."""
TOO_MANY = 1400  # An estimate this high is well over two standard deviations above `COUNTED`.
BARREN_ROWS = 256
"""The matches have ended once so many items have none, and as many as came before them."""


@dataclass(slots=True)
class Shortlist:
    """Scored candidates that are no hits yet. The best `trusted` of them become the next hits."""

    search: Search
    keys: Ints
    scores: Scores
    matches: Mask
    trusted: int
    has_more_matches: bool  # Whether the next shortlist may go on with matches.
    ceiling: float  # The score of the last earlier hit, which one that it missed may exceed.
    estimate: int = 0  # Of the group's matches, if a survey has found too many to score.

    def best(self, count: int) -> tuple[Ints, Ints, Scores]:
        """Return the first hits' keys, distances and scores. Matches lead, and no score rises."""
        keys, scores, matches = self.keys, self.scores, self.matches
        if (count := min(count, self.trusted)) <= 0:
            return keys[:0], keys[:0], scores[:0]
        if count < len(keys):
            ranks = scores + matches * (np.ptp(scores) + 1)
            best = ranks >= np.partition(ranks, -count)[-count]
            keys, scores, matches = keys[best], scores[best], matches[best]
        apart = self.search.distances(keys)
        order = np.lexsort((keys, apart, -scores, ~matches))[:count]
        falling = np.minimum.accumulate(scores[order].clip(None, self.ceiling))
        return keys[order], apart[order], falling


class Pool:
    """Scores each candidate once, apart from the `skipped` ones, and remembers the hits."""

    def __init__(self, search: Search, skipped: Ints) -> None:
        self.search, self.may_match = search, search.group.may_match
        self.keys, self.scores, self.matches = NO_KEYS, np.empty(0), np.empty(0, bool)
        self._unraised, self._apart = np.empty(0), np.empty(0)  # Kept while it `seeks_copies`.
        self._seen, self._hits, self._ceiling = np.sort(skipped), NO_KEYS, np.inf

    @property
    def seeks_copies(self) -> bool:
        """Whether the query's picture can still bring its nearest ones among the first hits."""
        search = self.search
        return search.query.rescore and search.request.picture is not None and not len(self._hits)

    @property
    def is_new(self) -> Mask:
        """Which of the `keys` are no hits yet."""
        return ~among(self.keys, self._hits)

    def add(self, *listed: Ints) -> None:
        """Score those of these items that are not in the pool yet."""
        keys = np.sort(np.concatenate(listed))
        if not len(keys := keys[(np.diff(keys, prepend=-1) > 0) & ~among(keys, self._seen)]):
            return
        self._seen = np.sort(np.concatenate([self._seen, keys]))
        fresh = self.search.score(keys, with_apart=self.seeks_copies)
        self.keys = np.concatenate([self.keys, keys])
        if self.seeks_copies:
            self._unraised = np.concatenate([self._unraised, fresh.scores])
            self._apart = np.concatenate([self._apart, fresh.apart])
            self.scores = with_nearest_pictures(self._unraised, self._apart)
            self.matches = self.scores >= self.search.request.matching.least
        else:
            self.scores = np.concatenate([self.scores, fresh.scores])
            self.matches = np.concatenate([self.matches, fresh.matches])
        self.matches &= self.may_match

    def matching(self, keys: Ints) -> Mask:
        """Score these items, and mark the matches."""
        self.add(keys)
        return among(keys, np.sort(self.keys[self.matches]))

    def offer(self, trusted: int, *, ends_matches: bool = False, estimate: int = 0) -> Shortlist:
        """Return the candidates that are left. The matches end at the first hit that is none."""
        new = self.is_new
        matches = self.matches[new]
        self.may_match &= not ends_matches and int(np.count_nonzero(matches)) >= trusted
        left = self.keys[new], self.scores[new], matches
        return Shortlist(self.search, *left, trusted, self.may_match, self._ceiling, estimate)

    def take(self, shortlist: Shortlist) -> None:
        """Note that the trusted candidates of the last offer have become hits."""
        hits, _, scores = shortlist.best(shortlist.trusted)
        self._hits = np.sort(np.concatenate([self._hits, hits]))
        self._ceiling = scores.min(initial=self._ceiling)
        self.matches &= self.may_match | ~self.is_new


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
            if surveys and (estimate := _survey(pool, best)) is not None:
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


def abounds(search: Search, found: int) -> bool:
    """Whether a sample shows too many matches to count, of which so many have been `found`."""
    is_possible = found >= STRIDE and search.source.count(search.group.clause) >= TOO_MANY
    return is_possible and search.sample.exceeds(COUNTED)


def _survey(pool: Pool, best: Embeddings | None) -> int | None:
    """Bring all the matches into the pool, since they need not be among the items that score best.

    If that fails, return an estimate of their number.
    """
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
        return None
    return max(estimate, search.sample.estimate) if estimate > SURVEYED // 2 else estimate


def _has_ended(pool: Pool, ranked: Ints, end: int) -> bool:
    """Score a list past `end`, where its matches seem to end, until they really do."""
    while True:
        stop = end + max(BARREN_ROWS, end)
        reached = np.flatnonzero(pool.matching(ranked[:stop])).max(initial=-1) + 1
        if reached <= end or stop >= len(ranked):
            return bool(reached + BARREN_ROWS <= len(ranked))
        end = reached
