"""The order of hits, the same in every back end.

Items fall into groups by the words that they carry. Within a group, a shortlist is ordered by score
and gives up its best fifth; then one four times as long does the same, and so on. None of this
depends on the page asked for, so there is one ranking, and pages neither repeat nor skip.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.index.protocol import Codes, Hit, Ints, Query, Space
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request, Scores, Word, with_nearest_pictures
from ssmh.index.words import RANKED, Clause, Every, Not, Some

SHORTLIST = 1000
GROWTH = 4
CANDIDATES_PER_HIT = 5
RARE_WORDS = 4
"""Of several words, the carriers of this many of the rarest are gathered on their own too."""
SCORED_AT_ONCE = 1200
"""Rows that are scored at a time, so that their floats stay in the processor's cache."""


class CandidateSource(Protocol):
    """A back end's items, under a query's target and filter. Later writes have higher keys."""

    space: Space
    max_candidates: int
    """The most items that it can gather."""
    approximate: bool
    """Whether `nearest` may miss some."""

    def nearest(self, code: Codes, count: int, clause: Clause, *, exact: bool) -> Ints:
        """The `count` items that meet the clause with the least distance and then key, or all."""

    def shortlist(self, request: Request, count: int, clause: Clause) -> tuple[Ints, int]:
        """Items that meet the clause and may score well, and the number that it aimed for.

        That is `count`, unless it has a better way than `nearest`. Fewer means that these are all.
        """

    def codes(self, keys: Ints) -> Codes: ...

    def embeddings(self, keys: Ints) -> Embeddings: ...

    def satisfying(self, keys: Ints, clause: Clause) -> NDArray[np.bool_]: ...


class Ranked(NamedTuple):
    key: int
    distance: int
    score: float
    matched: list[str]

    def as_hit(self, item_id: str, card: bytes | str) -> Hit:
        found = {"distance": self.distance, "score": self.score, "matched": self.matched}
        return {"id": item_id, **found, **orjson.loads(card)}


class _Group(NamedTuple):
    clause: Clause
    bonus: int  # Added to scores from 0 to 1, so that they fall from group to group.
    certain: bool = False  # Whether carried words count as certain. If all are, they order nothing.


def page(source: CandidateSource, request: Request, query: Query) -> list[Ranked]:
    """The hits from `query.offset` on."""
    hits: list[tuple[int, int, float]] = []
    end, carry_all = query.offset + query.k, False
    for group in _groups(request, query):
        tiers = _by_score if query.rescore else _by_distance
        for keys, distances, scores in tiers(source, request, query, group, end - len(hits)):
            rounded = (scores + group.bonus).round(9).tolist()
            hits += zip(keys.tolist(), distances.tolist(), rounded, strict=True)
        carry_all = group.bonus > 0
        if len(hits) >= end:
            break
    hits = hits[query.offset : end]
    matched = _matched(source, request, [key for key, _, _ in hits], carry_all=carry_all)
    return [Ranked(*hit, words) for hit, words in zip(hits, matched, strict=True)]


def _matched(
    source: CandidateSource, request: Request, keys: list[int], *, carry_all: bool
) -> list[list[str]]:
    """The wanted words that each item carries, which is all of them if they are known `carry_all`."""
    matched: list[list[str]] = [[] for _ in keys]
    for word in _wanted(request) if keys else ():
        carries = [True] * len(keys) if carry_all else source.satisfying(np.array(keys), word.loose)
        for words in compress(matched, carries):
            words.append(word.spelling)
    return matched


def _wanted(request: Request) -> list[Word]:
    return [word for word in request.words or () if word.weight > 0 and not word.is_hint]


def _groups(request: Request, query: Query) -> list[_Group]:
    if not request.words:
        return [] if query.carried == "only" else [_Group(RANKED, 0)]
    wanted = _wanted(request)
    denied = tuple(word.loose for word in request.words if word.weight < 0)
    not_denied = (Not(Some(denied)),) if denied else ()
    findable = Some((RANKED, *(word.loose for word in wanted)))
    exact = Every((*([word.exact for word in wanted] or [RANKED]), *not_denied))
    loose = Every((*([word.loose for word in wanted] or [RANKED]), *not_denied))
    if not query.rescore:
        chosen: dict[str, Clause] = {
            "first": RANKED,
            "only": loose,
            "skip": Every((RANKED, Not(loose))),
        }
        return [_Group(chosen[query.carried], 0)]
    leading = [_Group(exact, 2)] + [_Group(Every((loose, Not(exact))), 1)] * (loose != exact)
    others = [_Group(Every((findable, Not(loose), *not_denied)), 0, certain=len(wanted) > 1)]
    others += [_Group(Every((findable, Some(denied))), -1, certain=True)] * bool(denied)
    return {"first": leading + others, "only": leading, "skip": others}[query.carried]


_Tier = tuple[Ints, Ints, Scores]


def _by_score(
    source: CandidateSource, request: Request, query: Query, group: _Group, needed: int
) -> Iterator[_Tier]:
    """A group's best items with their distances and scores, until `needed` have been given."""
    given = np.empty(0, np.int64)
    breadth = 1 if source.approximate else request.breadth
    count = source.max_candidates if query.exact else SHORTLIST * breadth
    if request.picture is not None and not query.exact:
        count *= GROWTH  # A code stands for what a picture shows, more than for how it looks.
    while True:
        keys, sought = _candidates(source, request, query, group, count)
        last = len(keys) < sought or count >= source.max_candidates
        scores = _scores(source, request, keys, group, promote=not len(given))
        if len(given):
            fresh = ~np.isin(keys, given)
            keys, scores = keys[fresh], scores[fresh]
        room = min(
            len(keys) if last else sought // CANDIDATES_PER_HIT - len(given), needed - len(given)
        )
        if 0 < room < len(keys):
            best = scores >= np.partition(scores, -room)[-room]
            keys, scores = keys[best], scores[best]
        distances = _distances(source, request, keys)
        order = np.lexsort((keys, distances, -scores))[:room]
        yield keys[order], distances[order], scores[order]
        given = np.concatenate([given, keys[order]])
        if last or len(given) >= needed:
            return
        count = min(count * GROWTH, source.max_candidates)


def _candidates(
    source: CandidateSource, request: Request, query: Query, group: _Group, count: int
) -> tuple[Ints, int]:
    if query.max_distance is not None:
        keys = source.nearest(request.code, count, group.clause, exact=query.exact)
        return keys[_distances(source, request, keys) <= query.max_distance], count
    keys, sought = source.shortlist(request, count, group.clause)
    if len(keys) < sought:
        return keys, sought
    # One code says little of each word among several.
    rare = sorted(_wanted(request) if group.certain else [], key=lambda word: word.carriers)
    clauses = [Every((word.loose, group.clause)) for word in rare if word.carriers][:RARE_WORDS]
    if source.approximate:
        found = [source.shortlist(request, count // len(clauses), each)[0] for each in clauses]
    else:
        more = [(code, group.clause) for code in request.probes[1:]]
        more += [(request.code, clause) for clause in clauses]
        found = [source.nearest(code, sought // 2, clause, exact=False) for code, clause in more]
    return union(keys, *found), sought


def union(*keys: Ints) -> Ints:
    """Sorting is several times quicker than `np.unique`, which hashes."""
    if len(keys) == 1:
        return keys[0]
    joined = np.sort(np.concatenate(keys))
    return joined[np.diff(joined, prepend=-1) > 0]


def _scores(
    source: CandidateSource, request: Request, keys: Ints, group: _Group, *, promote: bool
) -> Scores:
    carried = None
    if group.certain and request.words and len(keys):
        carried = np.zeros((len(keys), len(request.words)), bool)
        for column, word in enumerate(request.words):
            if word.weight > 0:
                carried[:, column] = source.satisfying(keys, word.loose)
    scores, picture_distances = np.empty((2, len(keys)))
    promote = promote and request.picture is not None
    for start in range(0, len(keys), SCORED_AT_ONCE):
        rows = slice(start, start + SCORED_AT_ONCE)
        embeddings = source.embeddings(keys[rows])
        scores[rows] = request.score(embeddings, None if carried is None else carried[rows])
        if promote:
            picture_distances[rows] = request.distances_apart(embeddings)
    return with_nearest_pictures(scores, picture_distances) if promote else scores


def _by_distance(
    source: CandidateSource, request: Request, query: Query, group: _Group, needed: int
) -> Iterator[_Tier]:
    """The same by Hamming distance, where the score is the cosine of the two codes."""
    given = np.empty(0, np.int64)
    # What an approximate search misses must not depend on the page, so it looks equally far.
    exact = query.exact or not source.approximate
    count = needed if exact else SHORTLIST // CANDIDATES_PER_HIT
    while True:
        keys = source.nearest(request.code, count, group.clause, exact=exact)
        distances = _distances(source, request, keys)
        within = distances <= (
            source.space.bits if query.max_distance is None else query.max_distance
        )
        order = np.lexsort((keys, distances))
        order = order[(within & ~np.isin(keys, given))[order]]
        yield keys[order], distances[order], 1 - 2 * distances[order] / source.space.bits
        given = np.concatenate([given, keys[order]])
        if within.sum() < count or len(given) >= needed:
            return
        count, exact = min(count * GROWTH, source.max_candidates), True


def _distances(source: CandidateSource, request: Request, keys: Ints) -> Ints:
    code = request.code
    return np.bitwise_count(source.codes(keys)[:, : len(code)] ^ code).sum(axis=1, dtype=np.int64)
