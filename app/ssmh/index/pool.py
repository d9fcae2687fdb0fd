"""The candidates that were scored for a search, from which its hits are taken in turn."""

from dataclasses import dataclass

import numpy as np

from ssmh.arrays import Ints, Mask
from ssmh.index.candidates import NO_KEYS, Search, among
from ssmh.index.scoring import Scores, with_nearest_pictures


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
