"""Which items are what a query asks for, and not merely the nearest to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Mask
from ssmh.index.words import Clause

Reals = NDArray[np.floating]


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
        margins = self.margins(passed - np.float32(0.5), carries)
        return (margins > 0) & (similarity >= self.least)

    def margins(self, beyond: Reals, carries: Callable[[Clause], Mask | np.bool_]) -> Reals:
        """How clearly each item has what it needs, given how far it lies `beyond` each threshold.

        The margin is negative for one that has not.
        """
        never = np.full(len(beyond), -inf, np.float32)

        def margin(need: Need) -> Reals:
            columns = [beyond[:, self.thresholds.index(each)] for each in need.thresholds]
            shown = reduce(np.minimum, columns) if columns else never
            return shown if need.carried is None else np.where(carries(need.carried), inf, shown)

        found = never
        for needs, share in self.ways:
            own = list(map(margin, needs))
            if share < 1 and own:
                found = np.maximum(found, _quantile(own, [need.weight for need in needs], share))
            else:
                found = np.maximum(found, reduce(np.minimum, own, -never))
        return reduce(np.minimum, (-margin(need) for need in self.denied), found)


def _quantile(columns: list[Reals], weights: list[float], share: float) -> Reals:
    """For each row, the largest value that columns with this `share` of the weight reach."""
    values, needed = np.array(columns), share * sum(weights) - 1e-9
    is_reached = [np.array(weights) @ (values >= own) >= needed for own in values]
    return np.where(is_reached, values, -inf).max(axis=0)
