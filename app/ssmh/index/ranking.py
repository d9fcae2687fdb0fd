"""A page of hits and the number of matches, the same in every back end.

`groups` orders the items by the words that they carry, and `shortlists` orders each group.
"""

from collections import defaultdict
from functools import partial
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from ssmh.answers import Hit
from ssmh.arrays import Ints
from ssmh.index.candidates import NO_KEYS, CandidateSource, Sample, Search
from ssmh.index.filters import as_text
from ssmh.index.groups import Group, groups_for
from ssmh.index.protocol import Query
from ssmh.index.records import unpack_card
from ssmh.index.scoring import Request
from ssmh.index.shortlists import COUNTED, TOO_MANY, abounds, shortlists
from ssmh.index.words import RANKED
from ssmh.items import TAKEN
from ssmh.waiting import Wait, may_block

FACETED, FACET_VALUES = 10_000, 1000
"""Facets count up to about so many matches one by one, and give so many values for each key."""


class Ranked(NamedTuple):
    """An item's place in a ranking. `matched` lists the wanted words that it carries."""

    key: int
    distance: int
    score: float
    match: bool
    matched: list[str]
    at: float | None = None  # The second of a video that fits best.

    def as_hit(self, item_id: str, packed_card: bytes) -> Hit | None:
        """Join this with the item's id and its stored `records.card`, unless that is damaged."""
        if not (card := unpack_card(item_id, packed_card)):
            return None
        found = {"id": item_id, "distance": self.distance, "score": self.score, "match": self.match}
        if self.at is not None:
            found["at"] = self.at
        return cast(Hit, {**found, "matched": self.matched, **card})


class Found(NamedTuple):
    """A page of a ranking, with the number of matches and their `Query.facets`."""

    hits: list[Ranked]
    match_count: int
    facets: dict[str, dict[str, int]]


_Hit = tuple[int, int, float, bool]


def page(
    source: CandidateSource, request: Request, query: Query, match_count: int | None = None
) -> Found:
    """Find the `query.k` hits from `query.offset` on, and count the matches.

    Counting can take longer than the page, so a `match_count` that is known spares it.
    """
    facets: dict[str, dict[str, int]] = {}
    if query.facets:
        match_count, facets = _Ranking(source, request, query, 0).count_facets()
    ranking = _Ranking(source, request, query, match_count)
    order = request.order if query.order == "score" else query.order
    hits = ranking.by_score() if order == "score" else ranking.by_time(newest=order == "newest")
    matched: list[list[str]] = [[] for _ in hits]
    keys, carry_all = np.array([hit[0] for hit in hits]), all(hit[2] > 1 for hit in hits)
    for word in request.wanted if hits else ():
        carries = [True] * len(hits) if carry_all else source.satisfying(keys, word.loose)
        for words in compress(matched, carries):
            words.append(word.spelling)
    at = Search(source, request, query, Group(RANKED)).seconds(keys) if hits else {}
    ranked = [Ranked(*hit, own, at.get(hit[0])) for hit, own in zip(hits, matched, strict=True)]
    return Found(ranked, ranking.match_count, facets)


class _Ranking:
    """Takes hits from one group after another, and counts the matches on the way."""

    def __init__(
        self, source: CandidateSource, request: Request, query: Query, match_count: int | None
    ) -> None:
        self._source, self._request, self._query = source, request, query
        self._search = partial(Search, source, request, query)
        self._groups = groups_for(request, query)
        self._hits: list[_Hit] = []
        self.match_count, self._is_counted = match_count or 0, match_count is not None

    def by_score(self) -> list[_Hit]:
        query = self._query
        end, skipped = query.offset + query.k, NO_KEYS
        for group in self._groups:
            start = len(self._hits)
            self._take(group, end, skipped, query.only_matches or group.ends_with_matches)
            taken = self._hits[start:] if group.ends_with_matches else []
            skipped = np.array([hit[0] for hit in taken], np.int64)
        return self._hits[query.offset : end]

    def by_time(self, *, newest: bool) -> list[_Hit]:
        """Order all the matches by capture time. Those without one come last."""
        source, query = self._source, self._query
        may_block(Wait.STORE)  # It reads every match.
        found = [(group, self._all_matches(group)) for group in self._groups if group.may_match]
        keys = np.concatenate([NO_KEYS, *(own for _, own in found)])
        self.match_count = sum(
            source.count(group.clause) if self._is_plain(group) else len(own)
            for group, own in found
        )
        keys.sort()
        taken = source.values(keys, TAKEN)
        times = np.array([max((t for t in own if isinstance(t, str)), default="") for own in taken])
        order = np.argsort(times, kind="stable")[:: -1 if newest else 1]
        keys = keys[order[np.argsort(times[order] == "", kind="stable")]]
        keys = keys[query.offset : query.offset + query.k]
        scores, apart = np.empty(len(keys)), np.empty(len(keys), np.int64)
        for group, own in found:
            inside, search = np.isin(keys, own), self._search(group)
            scores[inside] = search.score(keys[inside]).scores + group.bonus
            apart[inside] = search.distances(keys[inside])
        rows = zip(keys.tolist(), apart.tolist(), scores.round(9).tolist(), strict=True)
        return [(*row, True) for row in rows]

    def count_facets(self) -> tuple[int, dict[str, dict[str, int]]]:
        """Count the matches, in all and by value. Those of a large group are estimated."""
        may_block(Wait.STORE)
        samples = [self._some_matches(group) for group in self._groups if group.may_match]
        facets = {}
        for name in self._query.facets:
            counts: defaultdict[str, float] = defaultdict(float)
            for keys, weight in samples:
                for values in self._source.values(keys, name):
                    for text in set(map(as_text, values)):
                        counts[text] += weight
            commonest = sorted(counts, key=lambda text: (-counts[text], text))[:FACET_VALUES]
            facets[name] = {text: round(counts[text]) for text in commonest}
        return sum(sample.estimate for sample in samples), facets

    def _some_matches(self, group: Group) -> Sample:
        search = self._search(group)
        if self._source.count(group.clause) > FACETED and search.sample.estimate > FACETED:
            return search.sampled(FACETED)
        return Sample(self._all_matches(group), 1)

    def _all_matches(self, group: Group) -> Ints:
        source, request = self._source, self._request
        if self._is_plain(group):
            return source.nearest(request.code, source.max_candidates, group.clause)
        self._hits = []
        self._take(group, source.max_candidates, NO_KEYS, only_matches=True)
        return np.array([hit[0] for hit in self._hits], np.int64)

    def _is_plain(self, group: Group) -> bool:
        """Whether the group's matches are simply the items that meet its clause."""
        return group.all_match and self._query.max_distance is None

    def _take(self, group: Group, end: int, skipped: Ints, only_matches: bool) -> None:
        """Add the group's hits until there are `end` in all, and count its matches."""
        hits, before, search = self._hits, self.match_count, self._search(group)
        may_match = group.may_match and self._can_match(group)
        count = self._count_at_once(search) if may_match and not self._is_counted else 0
        is_counting, seen = count is None, 0
        if is_counting or (len(hits) < end and (may_match or not only_matches)):
            for shortlist in shortlists(search, skipped):
                candidates = int(np.count_nonzero(shortlist.matches))
                matches = min(candidates, shortlist.trusted)
                room = min(end - len(hits), matches) if only_matches else end - len(hits)
                keys, apart, scores = shortlist.best(room)
                rounded, flags = (scores + group.bonus).round(9), np.arange(len(keys)) < matches
                hits += zip(*(each.tolist() for each in (keys, apart, rounded, flags)), strict=True)
                has_ended = not shortlist.has_more_matches
                if is_counting:
                    count = seen + matches
                    if not has_ended:
                        count = self._estimate(search, seen + candidates, shortlist.estimate)
                    is_counting, seen = count is None, seen + matches
                if not is_counting and (len(hits) >= end or (only_matches and has_ended)):
                    break
        self.match_count = before + (count or 0)

    def _can_match(self, group: Group) -> bool:
        return group.all_match or bool(self._request.matching.ways) or not self._query.rescore

    def _count_at_once(self, search: Search) -> int | None:
        """The number of a group's matches, if that takes no shortlist."""
        if self._is_plain(search.group):
            return self._source.count(search.group.clause)
        return search.sample.estimate if self.match_count > COUNTED else None

    def _estimate(self, search: Search, found: int, surveyed: int) -> int | None:
        """The number of a group's matches, at least `found`, if it is too many to count."""
        if surveyed >= TOO_MANY:
            return max(found, surveyed)
        if self.match_count + found > COUNTED or abounds(search, found):
            return max(found, search.sample.estimate)
        return None
