"""Going through a group's items a shortlist at a time, the same in every back end.

A shortlist of candidates is scored, and its best fifth become the first hits. The next hits come in
the same way from a shortlist four times as long, and so on. None of this depends on the page that
is asked for, so there is one ranking, and pages neither repeat nor skip items.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ssmh.index.groups import Group
from ssmh.index.matching import Mask
from ssmh.index.protocol import Codes, Floats, Ints, Query, Space
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request, Scores, with_nearest_pictures
from ssmh.index.words import Clause, Every

MATCHING_CODES = 0.5
"""Without re-scoring, an item matches if the codes have this cosine: three bits in four agree."""
SHORTLIST = 1000
"""The length of the first shortlist. A longer one misses fewer good items, and the time of scoring
grows with it. docs/performance.md compares the result with an exact scan."""
GROWTH = 4  # Each shortlist is this many times the last, so a deep page needs few rounds.
CANDIDATES_PER_HIT = 5
"""Only the top of a shortlist is trusted, since better items may lie just outside it. The share was
not tuned."""
MATCHES_TRUSTED = 0.4
"""But if matches fill at most this share of it, they are all trusted, and are taken to be all that
there are. Counting them then takes no longer shortlist."""
RARE_WORDS = 4
"""In a query of several words, the carriers of this many of the rarest get shortlists of their own.
Each costs another search."""
SCORED_AT_ONCE = 1200
"""So few rows are scored at a time that their floats stay in the processor's cache."""


class CandidateSource(Protocol):
    """A back end's items that have the query's target modality and pass its filter.

    Each item has an integer key, and a later write has a higher key.
    """

    space: Space
    max_candidates: int  # The longest shortlist that it can gather.
    approximate: bool  # Whether `nearest` may miss some items.

    def nearest(self, code: Codes, count: int, clause: Clause, *, exact: bool) -> Ints:
        """Return the `count` nearest keys that meet the clause. Lower keys win ties."""

    def shortlist(self, request: Request, count: int, clause: Clause) -> tuple[Ints, int]:
        """Return the keys of promising items that meet the clause, and how many were sought.

        A back end seeks `count`, or fewer if it has a better way to choose than `nearest`. If it
        returns fewer keys than it sought, there are no others.
        """

    def codes(self, keys: Ints) -> Codes:
        """Return these items' codes, `(keys, bytes)`. They may be padded with zeros."""

    def embeddings(self, keys: Ints) -> Embeddings:
        """Return these items' embeddings, in the order of the keys."""

    def satisfying(self, keys: Ints, clause: Clause) -> NDArray[np.bool_]:
        """Return a mask, `(keys,)`, of the items that meet the clause."""

    def count(self, clause: Clause) -> int:
        """Return the number of items that meet the clause."""

    def sample(self, clause: Clause, count: int) -> Ints:
        """Return the keys of about `count` items that meet the clause, spread evenly."""

    def times(self, keys: Ints) -> list[str]:
        """Return these items' capture times, with "" for one that has none."""

    def features(self, keys: Ints) -> list[Floats | None]:
        """Return these items' stored features, with None for one that has none."""


@dataclass(slots=True)
class Shortlist:
    """Scored candidates that no earlier shortlist gave. The best `trusted` of them become hits."""

    source: CandidateSource
    request: Request
    keys: Ints
    scores: Scores
    matches: Mask
    trusted: int
    has_more_matches: bool  # Whether the next shortlist may go on with matches.

    def best(self, count: int) -> tuple[Ints, Ints, Scores]:
        """Return the first hits' keys, distances and scores. Matches lead, and no score rises."""
        keys, scores, matches = self.keys, self.scores, self.matches
        if (count := min(count, self.trusted)) <= 0:
            return keys[:0], keys[:0], scores[:0]
        if count < len(keys):
            ranks = scores + matches * (np.ptp(scores) + 1)
            best = ranks >= np.partition(ranks, -count)[-count]
            keys, scores, matches = keys[best], scores[best], matches[best]
        apart = distances(self.source, self.request, keys)
        order = np.lexsort((keys, apart, -scores, ~matches))[:count]
        return keys[order], apart[order], np.minimum.accumulate(scores[order])


def shortlists(
    source: CandidateSource, request: Request, query: Query, group: Group, skipped: Ints
) -> Iterator[Shortlist]:
    """Yield ever longer shortlists of a group's items, other than the `skipped` ones.

    The matches end at the first hit that is none, so that they all come before the others.
    """
    given, may_match = skipped, group.may_match
    count = _first_length(source, request, query)
    while True:
        if query.rescore:
            keys, sought = _candidates(source, request, query, group, count)
        else:
            keys, sought = _nearest(source, request, query, group, count), count
        is_last = len(keys) < sought or count >= source.max_candidates
        is_first = given is skipped
        scores, matches = judge(source, request, query, group, keys, promote=is_first)
        if len(given):
            fresh = ~np.isin(keys, given)
            keys, scores, matches = keys[fresh], scores[fresh], matches[fresh]
        matches &= may_match
        trusted, found, earlier = (
            len(keys),
            int(np.count_nonzero(matches)),
            len(given) - len(skipped),
        )
        if query.rescore and not is_last:
            trusted = min(trusted, max(sought // CANDIDATES_PER_HIT - earlier, 0))
            if may_match and found + earlier <= MATCHES_TRUSTED * sought:
                trusted, may_match = max(trusted, found), False
        may_match &= found >= trusted and not is_last
        shortlist = Shortlist(source, request, keys, scores, matches, trusted, may_match)
        yield shortlist
        if is_last:
            return
        given = np.concatenate([given, shortlist.best(trusted)[0]])
        count = min(count * GROWTH, source.max_candidates)


def judge(
    source: CandidateSource,
    request: Request,
    query: Query,
    group: Group,
    keys: Ints,
    *,
    promote: bool = False,
) -> tuple[Scores, Mask]:
    """Score the items, and mark the matches. With `promote`, the nearest pictures move up."""
    if not query.rescore:
        scores = 1 - 2 * distances(source, request, keys) / source.space.bits
        return scores, scores >= MATCHING_CODES
    scores, picture_distances = np.empty((2, len(keys)))
    matches = np.ones(len(keys), bool)
    promote = promote and request.picture is not None
    for start in range(0, len(keys), SCORED_AT_ONCE):
        rows = slice(start, start + SCORED_AT_ONCE)
        if request.features is not None:
            scores[rows] = _cosines(source.features(keys[rows]), request.features)
            matches[rows] = scores[rows] >= request.matching.least
            continue
        embeddings, carries = source.embeddings(keys[rows]), partial(source.satisfying, keys[rows])
        if group.all_match:
            scores[rows] = request.score(embeddings)
        else:
            judged = request.judge(embeddings, cache(carries), certain=group.certain)
            scores[rows], matches[rows] = judged
        if promote:
            picture_distances[rows] = request.distances_apart(embeddings)
    if promote:
        scores = with_nearest_pictures(scores, picture_distances)
        matches = scores >= request.matching.least
    return scores, matches


def distances(source: CandidateSource, request: Request, keys: Ints) -> Ints:
    """Return the Hamming distance of each item's code from the request's."""
    code = request.code
    return np.bitwise_count(source.codes(keys)[:, : len(code)] ^ code).sum(axis=1, dtype=np.int64)


def _first_length(source: CandidateSource, request: Request, query: Query) -> int:
    if not query.rescore:
        return SHORTLIST // CANDIDATES_PER_HIT
    if query.exact:
        return source.max_candidates
    # A code says more about a picture's subject than about its appearance.
    by_appearance = request.picture is not None or request.features is not None
    return SHORTLIST * (1 if source.approximate else request.breadth) * GROWTH**by_appearance


def _nearest(
    source: CandidateSource, request: Request, query: Query, group: Group, count: int
) -> Ints:
    """Return the nearest codes within the query's limit. Only the first few may be approximate."""
    is_first = source.approximate and count == _first_length(source, request, query)
    exact = query.exact or not (query.rescore or is_first)
    keys = source.nearest(request.code, count, group.clause, exact=exact)
    if query.max_distance is None:
        return keys
    return keys[distances(source, request, keys) <= query.max_distance]


def _cosines(features: list[Floats | None], own: Floats) -> Scores:
    """An item without such features gets -1."""
    usable = [row is not None and row.shape == own.shape for row in features]
    rows = np.array([row if ok else -own for row, ok in zip(features, usable, strict=True)], float)
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(own.astype(float))
    return (np.vecdot(rows, own) / (lengths + 1e-300)).clip(-1, 1)


def _candidates(
    source: CandidateSource, request: Request, query: Query, group: Group, count: int
) -> tuple[Ints, int]:
    """Return the keys to score, and the number that was sought."""
    if query.max_distance is not None:
        return _nearest(source, request, query, group, count), count
    keys, sought = source.shortlist(request, count, group.clause)
    if len(keys) < sought:
        return keys, sought
    # One code stands poorly for each of several words, so rare words get their own shortlists.
    rare = sorted(request.wanted if group.certain else [], key=lambda word: word.carriers)
    clauses = [Every((word.loose, group.clause)) for word in rare if word.carriers][:RARE_WORDS]
    if source.approximate:
        found = [source.shortlist(request, count // len(clauses), each)[0] for each in clauses]
    else:
        more = [(code, group.clause) for code in request.probes[1:]]
        more += [(request.code, clause) for clause in clauses]
        found = [source.nearest(code, sought // 2, clause, exact=False) for code, clause in more]
    return union(keys, *found), sought


def union(*keys: Ints) -> Ints:
    """Return the distinct keys. Sorting is several times quicker than `np.unique`, which hashes."""
    if len(keys) == 1:
        return keys[0]
    joined = np.sort(np.concatenate(keys))
    return joined[np.diff(joined, prepend=-1) > 0]
