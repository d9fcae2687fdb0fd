"""The order of hits, the same in every back end.

Items fall into groups by the query's words that they carry. Within a group, a shortlist of
candidates is scored, and its best fifth become the first hits. The next hits come in the same way
from a shortlist four times as long, and so on. None of this depends on the page that is asked for,
so there is one ranking, and pages neither repeat nor skip items.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple, Protocol, cast

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.answers import Hit
from ssmh.index.protocol import Codes, Ints, Query, Space
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request, Scores, Word, with_nearest_pictures
from ssmh.index.words import RANKED, Clause, Every, Not, Some

SHORTLIST = 1000
"""The length of the first shortlist. A longer one misses fewer good items, and the time of scoring
grows with it. docs/performance.md compares the result with an exact scan."""
GROWTH = 4  # Each shortlist is this many times the last, so a deep page needs few rounds.
CANDIDATES_PER_HIT = 5
"""Only the top of a shortlist is trusted, since better items may lie just outside it. The share was
not tuned."""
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


class Ranked(NamedTuple):
    """An item's place in a ranking. `matched` lists the wanted words that it carries."""

    key: int
    distance: int
    score: float
    matched: list[str]

    def as_hit(self, item_id: str, card: bytes | str) -> Hit:
        """Join this with the item's id and its stored `records.card`."""
        found = {"distance": self.distance, "score": self.score, "matched": self.matched}
        return cast(Hit, {"id": item_id, **found, **orjson.loads(card)})


class _Group(NamedTuple):
    """Items that rank together, such as those that carry every wanted word."""

    clause: Clause
    bonus: int  # This is added to scores from 0 to 1, so that they fall from group to group.
    # Whether a word that an item carries gets the probability 1. That would order nothing in a
    # group whose items carry them all.
    certain: bool = False


def page(source: CandidateSource, request: Request, query: Query) -> list[Ranked]:
    """Return the `query.k` hits from `query.offset` on."""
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
    """List the wanted words that each item carries. `carry_all` spares the look-up."""
    matched: list[list[str]] = [[] for _ in keys]
    for word in _wanted(request) if keys else ():
        carries = [True] * len(keys) if carry_all else source.satisfying(np.array(keys), word.loose)
        for words in compress(matched, carries):
            words.append(word.spelling)
    return matched


def _wanted(request: Request) -> list[Word]:
    return [word for word in request.words or () if word.weight > 0 and not word.is_hint]


def _groups(request: Request, query: Query) -> list[_Group]:
    """List the groups from the best to the worst. docs/search.md describes them."""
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
    """Yield the keys, distances and scores of a group's best items, a shortlist at a time."""
    given = np.empty(0, np.int64)
    breadth = 1 if source.approximate else request.breadth
    count = source.max_candidates if query.exact else SHORTLIST * breadth
    if request.picture is not None and not query.exact:
        count *= GROWTH  # A code says more about a picture's subject than about its appearance.
    while True:
        keys, sought = _candidates(source, request, query, group, count)
        last = len(keys) < sought or count >= source.max_candidates
        scores = _scores(source, request, keys, group, promote=not len(given))
        if len(given):
            fresh = ~np.isin(keys, given)
            keys, scores = keys[fresh], scores[fresh]
        trusted = len(keys) if last else sought // CANDIDATES_PER_HIT - len(given)
        room = min(trusted, needed - len(given))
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
    """Return the keys to score, and the number that was sought."""
    if query.max_distance is not None:
        keys = source.nearest(request.code, count, group.clause, exact=query.exact)
        return keys[_distances(source, request, keys) <= query.max_distance], count
    keys, sought = source.shortlist(request, count, group.clause)
    if len(keys) < sought:
        return keys, sought
    # One code stands poorly for each of several words, so rare words get their own shortlists.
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
    """Return the distinct keys. Sorting is several times quicker than `np.unique`, which hashes."""
    if len(keys) == 1:
        return keys[0]
    joined = np.sort(np.concatenate(keys))
    return joined[np.diff(joined, prepend=-1) > 0]


def _scores(
    source: CandidateSource, request: Request, keys: Ints, group: _Group, *, promote: bool
) -> Scores:
    """Score the items. With `promote`, the pictures nearest to a query's picture move up."""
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
    """Do as `_by_score` does, by Hamming distance. The score is the cosine of the two codes."""
    given = np.empty(0, np.int64)
    # What an approximate search misses must not depend on the page, so its depth is fixed.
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
