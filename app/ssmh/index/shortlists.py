"""Going through a group's items a shortlist at a time, the same in every back end.

The back end searches along the score's gradient, and its candidates are scored in full. The best
become hits as far down as half the shortlist would have found them too, which shows that it was
long enough. The next hits come in the same way from a shortlist four times as long, and so on. None
of this depends on the page that is asked for, so there is one ranking, and pages neither repeat nor
skip items.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ssmh.index.aims import Aim, aim_of
from ssmh.index.groups import Group
from ssmh.index.matching import Mask
from ssmh.index.protocol import Codes, Floats, Ints, Query, Space
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request, Scores, with_nearest_pictures
from ssmh.index.words import Clause, Every

MATCHING_CODES = 0.5
"""Without re-scoring, an item matches if the codes have this cosine: three bits in four agree."""
SHORTLIST = 256  # The length of the first shortlist.
GROWTH = 4  # Each shortlist is this many times the last, so a deep page needs few rounds.
FEWEST_TRUSTED, DOUBTFUL_SHARE = 32, 0.02
"""Hits are trusted while at most this share of them come from the worse half of the shortlist, and
only if there are so many to judge by. docs/performance.md has the recall that results."""
DEEPEST, DEEPEST_PER_HIT = 16_000, 16
"""From this length on, one candidate in so many is trusted anyway, which bounds the time."""
RARE_WORDS = 4
"""In a query of several words, the carriers of this many of the rarest get shortlists of their own.
Each costs another search."""
SCORED_AT_ONCE = 1000
"""So few rows are scored at a time that their floats stay in the processor's cache."""
NO_KEYS: Ints = np.empty(0, np.int64)


class Candidates(NamedTuple):
    """Keys of items to score, each once. If they are `complete`, no other item meets the clause."""

    ranked: Ints  # By an estimate of the score, from the best.
    unranked: Ints = NO_KEYS  # Those for which the back end has no estimate.
    complete: bool = False


class CandidateSource(Protocol):
    """A back end's items that have the query's target modality and pass its filter.

    Each item has an integer key, and a later write has a higher key.
    """

    space: Space
    max_candidates: int  # The longest shortlist that it can gather.

    def nearest(self, code: Codes, count: int, clause: Clause) -> Ints:
        """Return the `count` nearest keys that meet the clause. Lower keys win ties."""

    def shortlist(self, aim: Aim, count: int, clause: Clause) -> Candidates:
        """Find about the `count` best items that meet the clause, missing next to none of the
        better half.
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
    ceiling: float  # The score of the last earlier hit, which one that it missed may exceed.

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
        return (
            keys[order],
            apart[order],
            np.minimum.accumulate(scores[order].clip(None, self.ceiling)),
        )


class _Scored(NamedTuple):
    """Some items' keys, scores, matches and distances from the query's picture."""

    keys: Ints
    scores: Scores
    matches: Mask
    apart: Scores


def shortlists(
    source: CandidateSource, request: Request, query: Query, group: Group, skipped: Ints
) -> Iterator[Shortlist]:
    """Yield ever longer shortlists of a group's items, other than the `skipped` ones.

    The matches end at the first hit that is none, so that they all come before the others.
    """
    search = source, request, query, group
    count = source.max_candidates if query.exact and query.rescore else SHORTLIST
    scored, given, may_match = _score(*search, NO_KEYS), NO_KEYS, group.may_match
    best: Embeddings | None = None
    ceiling = np.inf
    while True:
        lists = _candidates(*search, count, best)
        found = union(*(keys for each in lists for keys in (each.ranked, each.unranked)))
        fresh = _score(*search, found[~_among(found, scored.keys, skipped)])
        scored = _Scored._make(map(np.concatenate, zip(scored, fresh, strict=True)))
        keys, scores, matches, apart = scored
        if query.rescore and request.picture is not None and not len(given):
            scores = with_nearest_pictures(scores, apart)
            matches = scores >= request.matching.least
        matches, is_new = matches & may_match, ~_among(keys, given)
        is_last = lists[0].complete or count >= source.max_candidates
        trusted = np.flatnonzero(is_new)
        if query.rescore and not is_last:
            order, depth = _trusted(keys, scores, matches, lists, count)
            trusted = order[:depth][is_new[order[:depth]]]
        matches = matches[is_new]
        may_match &= int(np.count_nonzero(matches)) >= len(trusted) and not is_last
        new = keys[is_new], scores[is_new], matches
        yield (shortlist := Shortlist(source, request, *new, len(trusted), may_match, ceiling))
        if is_last:
            return
        if query.rescore and len(keys):
            # The next hits will be like the items that have just missed being trusted.
            best = source.embeddings(keys[order[: depth + FEWEST_TRUSTED][-FEWEST_TRUSTED:]])
        hits, _, shown = shortlist.best(len(trusted))
        given, ceiling = np.concatenate([given, hits]), shown.min(initial=ceiling)
        count = min(count * GROWTH, source.max_candidates)


def _trusted(
    keys: Ints, scores: Scores, matches: Mask, lists: list[Candidates], count: int
) -> tuple[Ints, int]:
    """Return the places of the best items in their order, and how many of them can be trusted."""
    sure = [
        part for each in lists for part in (each.ranked[: len(each.ranked) // 2], each.unranked)
    ]
    doubtful = ~_among(keys, *sure)
    order = np.lexsort((doubtful, -scores, ~matches))[: count // 2]
    depths = np.arange(1, len(order) + 1)
    passed = depths[np.cumsum(doubtful[order]) <= DOUBTFUL_SHARE * depths]
    depth = int(passed.max(where=passed >= FEWEST_TRUSTED, initial=0))
    return order, max(depth, count // DEEPEST_PER_HIT) if count >= DEEPEST else depth


def judge(
    source: CandidateSource, request: Request, query: Query, group: Group, keys: Ints
) -> tuple[Scores, Mask]:
    """Score the items, and mark the matches."""
    return _score(source, request, query, group, keys)[1:3]


def _score(
    source: CandidateSource, request: Request, query: Query, group: Group, keys: Ints
) -> _Scored:
    scores, apart = np.zeros((2, len(keys)))
    if not query.rescore:
        scores = 1 - 2 * distances(source, request, keys) / source.space.bits
        return _Scored(keys, scores, scores >= MATCHING_CODES, apart)
    matches = np.ones(len(keys), bool)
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
        if request.picture is not None:
            apart[rows] = request.distances_apart(embeddings)
    return _Scored(keys, scores, matches, apart)


def distances(source: CandidateSource, request: Request, keys: Ints) -> Ints:
    """Return the Hamming distance of each item's code from the request's."""
    code = request.code
    return np.bitwise_count(source.codes(keys)[:, : len(code)] ^ code).sum(axis=1, dtype=np.int64)


def _nearest(
    source: CandidateSource, request: Request, query: Query, group: Group, count: int
) -> Candidates:
    """Return the nearest codes within the query's limit."""
    keys = source.nearest(request.code, count, group.clause)
    if query.max_distance is not None:
        keys = keys[distances(source, request, keys) <= query.max_distance]
    return Candidates(keys, complete=len(keys) < count)


def _cosines(features: list[Floats | None], own: Floats) -> Scores:
    """An item without such features gets -1."""
    usable = [row is not None and row.shape == own.shape for row in features]
    rows = np.array([row if ok else -own for row, ok in zip(features, usable, strict=True)], float)
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(own.astype(float))
    return (np.vecdot(rows, own) / (lengths + 1e-300)).clip(-1, 1)


def _candidates(
    source: CandidateSource,
    request: Request,
    query: Query,
    group: Group,
    count: int,
    best: Embeddings | None,
) -> list[Candidates]:
    """Search the group, and then for any good items that the score's gradient would miss."""
    if not query.rescore or query.max_distance is not None:
        return [_nearest(source, request, query, group, count)]

    def along(aim: Aim, length: int, clause: Clause) -> Candidates:
        if aim.gradient.any():
            return source.shortlist(aim, length, clause)
        return _nearest(source, request, query, group._replace(clause=clause), length)  # All tie.

    lists = [along(aim_of(request, best), count, group.clause)]
    if lists[0].complete:
        return lists
    if request.picture is not None and len(request.cosines) > 1:
        by_appearance = aim_of(replace(request, cosines={request.picture: 1.0}))
        lists.append(along(by_appearance, SHORTLIST // GROWTH, group.clause))
    carried = [word for word in request.wanted if word.carriers and group.certain]
    for word in sorted(carried, key=lambda word: word.carriers)[:RARE_WORDS]:
        lists.append(along(aim_of(request, best, word), count, Every((word.loose, group.clause))))
    return lists


def union(*keys: Ints) -> Ints:
    """Return the distinct keys, sorted. That is quicker than `np.unique`, which hashes."""
    joined = np.sort(np.concatenate(keys))
    return joined[np.diff(joined, prepend=-1) > 0]


def _among(keys: Ints, *others: Ints) -> Mask:
    """Do as `np.isin` does, in a fraction of its time for few keys."""
    if not len(listed := np.sort(np.concatenate(others))):
        return np.zeros(len(keys), bool)
    return listed.take(listed.searchsorted(keys), mode="clip") == keys
