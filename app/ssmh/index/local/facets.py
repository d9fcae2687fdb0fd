"""The first segment's rows in the order of their facets, so that a broad filter is a slice.

The values themselves stay in SQLite. Every `STEP`th one is kept here as a *pivot*, with the place
of its rows in the array. So any value that `STEP` items share is a pivot. A range consists of the
slice from its first pivot to its last, and of two short ends that are read from SQLite.
"""

from collections.abc import Iterator
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.arrays import Ints
from ssmh.index.filters import AnyOf, Range, Test, Value
from ssmh.index.local.database import read_numbers

STEP = 2048  # The facets from one pivot to the next. SQLite reads so many in about a millisecond.

_NEXT = (
    "SELECT key, value FROM facets INDEXED BY facets_by_value WHERE {} "
    "ORDER BY key, value LIMIT 1 OFFSET ?"
)


Run = tuple[str, Value | None, Ints]
"""A key, a pivot's value and the numbers of its items. With None for the value, the items are those
between two pivots."""


class Pivot(NamedTuple):
    """A facet's value, whose rows are `SortedFacets.rows[start:stop]`."""

    value: Value
    start: int
    stop: int


class SortedFacets(NamedTuple):
    """A segment's rows, sorted by facet, and the pivots that point into them."""

    pivots: dict[str, list[Pivot]]  # By key, in SQLite's order.
    rows: NDArray[np.uint32]

    def split(self, condition: Test) -> tuple[list[NDArray[np.uint32]], list[Test]]:
        """Return slices of rows that pass the test, and narrower tests for the rest."""
        if not isinstance(condition, AnyOf | Range):
            return [], [condition]
        pivots = self.pivots.get(condition.key, [])
        if isinstance(condition, AnyOf):
            wanted = set(condition.values)
            found = [pivot for pivot in pivots if pivot.value in wanted]
            rest = tuple(wanted.difference(pivot.value for pivot in found))
            return [self.rows[start:stop] for _, start, stop in found], [AnyOf(condition.key, rest)]
        inside = [pivot for pivot in pivots if pivot.value in condition]
        if not inside:
            return [], [condition]
        first, last = inside[0], inside[-1]
        lower = [bound for bound in condition.bounds if bound[0].startswith("gt")]
        upper = [bound for bound in condition.bounds if bound[0].startswith("lt")]
        ends = [(*lower, ("lt", first.value)), (("gt", last.value), *upper)]
        return [self.rows[first.start : last.stop]], [Range(condition.key, end) for end in ends]


def runs(db: Connection) -> Iterator[Run]:
    """Read the pivots and the items between them from SQLite, in the order of keys and values."""
    found = db.execute(_NEXT.format("true"), [STEP - 1]).fetchone()
    while found:
        key, value = found
        yield key, value, _seqs(db, "value = ?", key, value)
        found = db.execute(_NEXT.format("key = ? AND value > ?"), [key, value, STEP - 1]).fetchone()
        if found:
            yield key, None, _seqs(db, "value > ? AND value < ?", key, value, found[1])
        else:
            found = db.execute(_NEXT.format("key > ?"), [key, STEP - 1]).fetchone()


def pack_pivots(pivots: dict[str, list[Pivot]]) -> bytes:
    """Write pivots as JSON. A value that is held as bytes is wrapped in a list."""
    return orjson.dumps(pivots, default=lambda v: [v.decode()] if isinstance(v, bytes) else list(v))


def unpack_pivots(packed: bytes) -> dict[str, list[Pivot]]:
    """Read what `pack_pivots` wrote."""
    return {
        key: [Pivot(v[0].encode() if isinstance(v, list) else v, *ends) for v, *ends in pivots]
        for key, pivots in orjson.loads(packed).items()
    }


def _seqs(db: Connection, test: str, key: str, *values: Value) -> Ints:
    return read_numbers(db, f"facets WHERE key = ? AND {test}", [key, *values])
