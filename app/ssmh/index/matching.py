"""Which items are what a query asks for, and not merely the nearest to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.index.words import Clause

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Threshold:
    """An item passes if `direction @ embedding` is at least `cut`.

    Where the word only qualifies an example, `slack` less is enough.
    """

    direction: NDArray[np.float32]
    cut: float
    slack: float = 0.0


class Need(NamedTuple):
    """A word of a query. An item has it by carrying it, or by passing all its `thresholds`.

    With no thresholds, no picture is taken to show the word.
    """

    carried: Clause | None
    thresholds: tuple[Threshold, ...]
    weight: float = 1.0


class Way(NamedTuple):
    """One way to match: to have this `share` of the needs, by weight."""

    needs: tuple[Need, ...]
    share: float = 1.0


@dataclass(frozen=True)
class Matching:
    """An item matches in any of the `ways`, if it has nothing `denied` and is `least` similar."""

    ways: tuple[Way, ...] = ()
    denied: tuple[Need, ...] = ()
    least: float = -inf

    @classmethod
    def from_similarity(cls, least: float) -> "Matching":
        """Match every item that is at least this similar to the query."""
        return cls((Way(()),), least=least)

    @cached_property
    def thresholds(self) -> list[Threshold]:
        """Those of all its needs, each once."""
        needs = [*(need for way in self.ways for need in way.needs), *self.denied]
        return list(dict.fromkeys(each for need in needs for each in need.thresholds))

    def matches(
        self, similarity: NDArray[np.float64], passed: Mask, carries: Callable[[Clause], Mask]
    ) -> Mask:
        """Judge items, given which of the `thresholds` each has `passed`, (items, thresholds)."""

        def has(need: Need) -> Mask:
            columns = list(map(self.thresholds.index, need.thresholds))
            shown = np.asarray(passed[:, columns].all(axis=1)) & bool(columns)
            return shown if need.carried is None else shown | carries(need.carried)

        found = np.zeros(len(similarity), bool)
        for needs, share in self.ways:
            had = sum(need.weight * has(need) for need in needs)
            found |= had >= share * sum(need.weight for need in needs) - 1e-9
        for need in self.denied:
            found &= ~has(need)
        return found & (similarity >= self.least)
