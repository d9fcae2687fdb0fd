"""Filters in SQL, and the rows of a shard that one allows, which are read once and then kept."""

from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
from pyroaring import BitMap

from ssmh.arrays import Ints
from ssmh.index.clauses import Every, Not, Some, select_items, tests_in
from ssmh.index.filters import BOUNDS, AnyOf, Condition, Exists, Filter, Ids, Test, Value
from ssmh.index.local.database import read_numbers
from ssmh.index.local.postings import as_bitmap
from ssmh.index.local.shard import Shard

CACHED_TESTS = 64  # Each takes at most a bit for each row of the shard.
FEW_CHANGES = 20_000  # Going through the facets of so many takes a few milliseconds.


class Match(NamedTuple):
    """The rows that pass a test, as of the change with the number `position`."""

    rows: BitMap
    position: int


MatchCache = dict[Test, Match]
"""The least recently used test comes first. A cache is replaced and never changed, so a search can
keep the one that it took."""


def allowed_rows(
    db: Connection, shard: Shard, live: BitMap, conditions: Filter, cached: MatchCache
) -> tuple[BitMap, MatchCache]:
    """Return the `live` rows that meet all conditions, and the updated cache.

    `cached` must not be newer than the shard.
    """
    whole = Every(conditions)
    matches = {test: _match(db, shard, test, cached.get(test)) for test in tests_in(whole)}
    others = [pair for pair in cached.items() if pair[0] not in matches]
    used = [pair for pair in matches.items() if not isinstance(pair[0], Ids)]  # Those seldom recur.
    kept = dict([*others, *used][-CACHED_TESTS:])
    return select_items(whole, lambda test: matches[test].rows, live), kept


def as_sql(condition: Condition) -> tuple[str, list[Value]]:
    """Return SQL that is true of the `seq` of the items that meet a condition, and its values."""
    match condition:
        case Not(part):
            sql, values = as_sql(part)
            return f"NOT {sql}", values
        case Every(parts) | Some(parts):
            neutral, word = ("true", " AND ") if isinstance(condition, Every) else ("false", " OR ")
            found = list(map(as_sql, parts))
            joined = word.join([sql for sql, _ in found] or [neutral])
            return f"({joined})", [value for _, own in found for value in own]
    rows, values = _passing(condition)
    return f"seq IN (SELECT seq FROM {rows})", values


def _passing(test: Test, key: str = "key") -> tuple[str, list[Value]]:
    """Return a table with a WHERE clause, whose rows belong to the items that pass the test."""
    match test:
        case Ids(ids):
            return f"items WHERE id IN ({','.join('?' * len(ids))})", list(ids)
        case Exists(name):  # "/" comes right after ".".
            where = f"({key} = ? OR {key} >= ? AND {key} < ?)"
            return f"facets WHERE {where}", [name, f"{name}.", f"{name}/"]
        case AnyOf(name, values):
            where = f"value IN ({','.join('?' * len(values))})"
            return f"facets WHERE {key} = ? AND {where}", [name, *values]
    ends = [value for _, value in test.bounds]
    # SQLite sorts numbers before text before blobs, so this keeps to the bounds' own type.
    fence = "+value >= '' AND +value < x''" if isinstance(ends[0], str) else "+value < ''"
    bounds = " AND ".join(f"value {BOUNDS[name]} ?" for name, _ in test.bounds)
    return f"facets WHERE {key} = ? AND {bounds} AND {fence}", [test.key, *ends]


def _match(db: Connection, shard: Shard, test: Test, old: Match | None) -> Match:
    if old and old.position == shard.position:
        return old
    old = old or _in_segment(db, shard, test)
    # A changed item gets a new row, so old matches stay true. Dead rows are left out later.
    return Match(old.rows | as_bitmap(_read(db, shard, test, old.position)), shard.position)


def _in_segment(db: Connection, shard: Shard, test: Test) -> Match:
    slices, rest = shard.segments[0].facets.split(test) if shard.segments else ([], [])
    if not slices:
        return Match(BitMap(), 0)
    # A mask puts the rows in order, and a bitmap is built far sooner from sorted rows.
    mask = np.zeros(shard.size, bool)
    for rows in slices:
        mask[rows.astype(np.intp)] = True
    for each in rest:
        mask[_read(db, shard, each, 0)] = True
    return Match(as_bitmap(np.flatnonzero(mask)), shard.segments[0].position)


def _read(db: Connection, shard: Shard, test: Test, after: int) -> Ints:
    """Read the rows newer than `after` that pass a test. Some may repeat."""
    # A + shuns an index. So this goes through all items with such values, or else the newer ones.
    by_value = not after or shard.position - after > FEW_CHANGES
    key, seq = ("key", "+seq") if by_value else ("+key", "seq")
    rows, values = _passing(test, key)
    return shard.rows(np.sort(read_numbers(db, f"{rows} AND {seq} > ?", [*values, after])))
