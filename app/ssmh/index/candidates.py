"""Asking a back end for the candidates in a group of items, and scoring them in full."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats, Ints, Mask
from ssmh.index.aims import Aim
from ssmh.index.clauses import Every
from ssmh.index.filters import Value
from ssmh.index.groups import Group
from ssmh.index.protocol import Codes, Query, Space
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request, Scores, Word, with_nearest_pictures
from ssmh.index.words import Clause
from ssmh.waiting import Wait, may_block

MATCHING_CODES = 0.5
"""Without re-scoring, an item matches if the codes have this cosine: three bits in four agree."""
RARE_WORDS = 4
"""In a query of several words, the carriers of this many of the rarest get shortlists of their own.
Each costs another search."""
SCORED_AT_ONCE = 256
"""So few rows are scored at a time that their floats stay in the processor's cache."""
SAMPLE = 512  # Many matches are estimated from so many items.
SURE_SAMPLED, SURE_DEVIATIONS = 4, 3  # The fewest matches, and standard deviations, that convince.
QUICK_ROWS = 3000  # Scoring so many takes about 10 ms, which is enough for the event loop.
QUICK_FEATURES = 500  # Reading their features takes about as long.
NO_KEYS: Ints = np.empty(0, np.int64)


class Candidates(NamedTuple):
    """Keys of items to score, each once. If they are `complete`, no other item meets the clause."""

    ranked: Ints  # By an estimate of the score, from the best.
    unranked: Ints = NO_KEYS  # Those for which the back end has no estimate.
    complete: bool = False


class Moments(NamedTuple):
    """The frames of the videos among some items. Each video's frames stand together."""

    owners: Ints  # The place of each frame's video among the items, ascending.
    at: Scores  # Each frame's second.
    embeddings: Embeddings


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

    def values(self, keys: Ints, name: str) -> list[list[Value]]:
        """Return each of these items' values under a filter's key."""

    def features(self, keys: Ints) -> list[Floats | None]:
        """Return these items' stored features, with None for one that has none."""

    def moments(self, keys: Ints) -> Moments | None:
        """Return the frames of these items, or None if none has any that can be searched."""

    def frame_features(self, keys: Ints) -> list[Floats | None]:
        """Return the features of the frames that `moments` gave, by the keys of their `owners`."""


class Scored(NamedTuple):
    """Some items' scores, matches and distances from the query's picture."""

    scores: Scores
    matches: Mask
    apart: Scores


class Sample(NamedTuple):
    """The matches among some of a group's items, each of which stands for `weight` items."""

    matches: Ints
    weight: float

    @property
    def estimate(self) -> int:
        """The number of matches in the group."""
        return round(len(self.matches) * self.weight)

    def exceeds(self, count: int) -> bool:
        """Whether the group surely has more than so many matches."""
        usual = count / self.weight
        return len(self.matches) >= max(usual + SURE_DEVIATIONS * usual**0.5 + 1, SURE_SAMPLED)


@dataclass(frozen=True)
class Search:
    """One request, put to one group of a back end's items."""

    source: CandidateSource
    request: Request
    query: Query
    group: Group

    def candidates(self, aim: Callable[[Word | None], Aim], count: int) -> list[Candidates]:
        """Search the group, and then the carriers of each rare word, who need not show it."""
        clause = self.group.clause
        lists = [self.along(aim(None), count, clause)]
        if self.group.certain and not lists[0].complete:
            carried = [word for word in self.request.wanted if word.carriers]
            for word in sorted(carried, key=lambda word: word.carriers)[:RARE_WORDS]:
                lists.append(self.along(aim(word), count, Every((word.loose, clause))))
        return lists

    def along(self, aim: Aim, count: int, clause: Clause) -> Candidates:
        """Ask for the best items. Where scores tie or codes count, those have the nearest codes."""
        if self.is_aimed and aim.gradient.any():
            return self.source.shortlist(aim, count, clause)
        keys = self._near_enough(self.source.nearest(self.request.code, count, clause))
        return Candidates(keys, complete=len(keys) < count)

    @property
    def is_aimed(self) -> bool:
        """Whether candidates are found by their embeddings, and not by their codes."""
        return self.query.rescore and self.query.max_distance is None

    @cached_property
    def sample(self) -> Sample:
        """The matches in the usual sample of the group."""
        return self.sampled(SAMPLE)

    def sampled(self, count: int) -> Sample:
        """Judge an even sample of about so many of the group's items."""
        keys = self.source.sample(self.group.clause, count)
        is_sure = self.group.all_match and self.query.rescore
        matches = self._near_enough(keys if is_sure else keys[self.score(keys).matches])
        return Sample(matches, max(self.source.count(self.group.clause) / max(len(keys), 1), 1))

    def distances(self, keys: Ints) -> Ints:
        """Return the Hamming distance of each item's code from the request's."""
        code = self.request.code
        differences = self.source.codes(keys)[:, : len(code)] ^ code
        return np.bitwise_count(differences).sum(axis=1, dtype=np.int64)

    def _near_enough(self, keys: Ints) -> Ints:
        limit = self.query.max_distance
        return keys if limit is None else keys[self.distances(keys) <= limit]

    def score(self, keys: Ints, *, with_apart: bool = False) -> Scored:
        """Score the items, and mark the matches. `apart` is all 0 unless it is asked for.

        A video counts as its best frame.
        """
        scores, apart = np.zeros((2, len(keys)))
        if not self.query.rescore:
            scores = 1 - 2 * self.distances(keys) / self.source.space.bits
            return Scored(scores, scores >= MATCHING_CODES, apart)
        self._announce(len(keys))
        matches = np.ones(len(keys), bool)
        for start in range(0, len(keys), SCORED_AT_ONCE):
            some = keys[rows := slice(start, start + SCORED_AT_ONCE)]
            scores[rows], matches[rows], apart[rows] = self._judge(some, None, with_apart)
            if moments := self.source.moments(some):
                frames = self._judge(some[moments.owners], moments.embeddings, with_apart)
                best = _best_frames(moments.owners, frames.scores, frames.matches)
                videos = start + moments.owners[best]
                scores[videos], matches[videos] = frames.scores[best], frames.matches[best]
                np.minimum.at(apart, start + moments.owners, frames.apart)
        return Scored(scores, matches, apart)

    def seconds(self, keys: Ints) -> dict[int, float]:
        """Return the second of each video's best frame, by its key."""
        if not (moments := self.source.moments(keys)):
            return {}
        owners, has_picture = keys[moments.owners], self.request.picture is not None
        scores, matches, apart = self._judge(owners, moments.embeddings, has_picture)
        if has_picture:
            scores, matches = with_nearest_pictures(scores, apart), matches & False
        best = _best_frames(moments.owners, scores, matches)
        return dict(zip(owners[best].tolist(), moments.at[best].tolist(), strict=True))

    def _announce(self, rows: int) -> None:
        if rows > (QUICK_ROWS if self.request.features is None else QUICK_FEATURES):
            may_block(Wait.STORE)

    def _judge(self, keys: Ints, frames: Embeddings | None, with_apart: bool) -> Scored:
        """Score the items' own embeddings, or else `frames`, each of which has its item's key."""
        source, request, group = self.source, self.request, self.group
        matches, apart = np.ones(len(keys), bool), np.zeros(len(keys))
        self._announce(len(keys))
        if request.features is not None:
            features = source.features(keys) if frames is None else source.frame_features(keys)
            scores = _cosines(features, request.features)
            if request.beside is not None:
                floats = (source.embeddings(keys) if frames is None else frames).floats()
                scores += np.vecdot(floats, request.beside.astype(float))
            return Scored(scores, scores >= request.matching.least, apart)
        embeddings = source.embeddings(keys) if frames is None else frames
        if group.all_match:
            scores = request.score(embeddings)
        else:
            carries = cache(partial(source.satisfying, keys))
            scores, matches = request.judge(embeddings, carries, certain=group.certain)
        return Scored(scores, matches, request.distances_apart(embeddings) if with_apart else apart)


def _best_frames(owners: Ints, scores: Scores, matches: Mask) -> Ints:
    """Return the place of each video's best frame: a match if it has one, and the first of ties."""
    order = np.lexsort((-scores, ~matches, owners))
    return order[np.diff(owners[order], prepend=-1) > 0]


def _cosines(features: list[Floats | None], own: Floats) -> Scores:
    """An item without such features gets -1."""
    usable = [row is not None and row.shape == own.shape for row in features]
    rows = np.array([row if ok else -own for row, ok in zip(features, usable, strict=True)], float)
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(own.astype(float))
    return (np.vecdot(rows, own) / (lengths + 1e-300)).clip(-1, 1)


def among(keys: Ints, listed: Ints) -> Mask:
    """Do as `np.isin` does, in a fraction of its time for few keys. `listed` is sorted."""
    if not len(listed):
        return np.zeros(len(keys), bool)
    return listed.take(listed.searchsorted(keys), mode="clip") == keys
