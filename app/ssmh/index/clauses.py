"""And, or and not, over any kind of test: on the words that an item carries, or on its facets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any, TypeVar

S = TypeVar("S", bound=Any)


@dataclass(frozen=True, slots=True)
class Every:
    """A clause that holds if all of its parts do."""

    parts: tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class Some:
    """A clause that holds if any of its parts does."""

    parts: tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class Not:
    """A clause that holds if its part does not."""

    part: Any


def select_items(clause: object, passing: Callable[[Any], S], everything: S) -> S:
    """Return the items that meet a clause, in any kind of set that has &, | and ^.

    `passing(test)` gives the set of the items that pass one of its tests.
    """
    if isinstance(clause, Not):
        return everything ^ select_items(clause.part, passing, everything)
    if not isinstance(clause, Every | Some):
        return passing(clause) & everything
    parts = [select_items(part, passing, everything) for part in clause.parts]
    if isinstance(clause, Every):
        return reduce(and_, parts) if parts else everything
    return reduce(or_, parts) if parts else everything ^ everything


def tests_in(clause: object) -> Iterator[Any]:
    """Yield the tests that a clause is made of."""
    if isinstance(clause, Every | Some | Not):
        for part in (clause.part,) if isinstance(clause, Not) else clause.parts:
            yield from tests_in(part)
    else:
        yield clause
