"""The rows of a shard that a filter allows. Each condition is read once, then only kept up."""

from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
from pyroaring import BitMap

from ssmh.index.filters import Condition, Filter
from ssmh.index.local import tables
from ssmh.index.local.postings import as_bitmap
from ssmh.index.local.shard import Shard
from ssmh.index.protocol import Ints

CACHED_CONDITIONS = 64  # Each takes at most a bit for each row of the shard.


class Match(NamedTuple):
    rows: BitMap
    position: int


MatchCache = dict[Condition, Match]
"""Least recently used first. Replaced, never changed, so that a search can keep the one it took."""


def allowed_rows(
    db: Connection, shard: Shard, conditions: Filter, cached: MatchCache
) -> tuple[BitMap, MatchCache]:
    """The rows that meet all conditions, and what is known now. `cached` must not be newer than
    the shard."""
    matches = {wanted: _match(db, shard, wanted, cached.get(wanted)) for wanted in conditions}
    others = [(condition, match) for condition, match in cached.items() if condition not in matches]
    kept = dict([*others, *matches.items()][-CACHED_CONDITIONS:])
    return shard.live.intersection(*(match.rows for match in matches.values())), kept


def _match(db: Connection, shard: Shard, condition: Condition, old: Match | None) -> Match:
    if old and old.position == shard.position:
        return old
    old = old or _in_segment(db, shard, condition)
    # A facet never changes under its number, and dead rows are left out later.
    return Match(old.rows | as_bitmap(_read(db, shard, condition, old.position)), shard.position)


def _in_segment(db: Connection, shard: Shard, condition: Condition) -> Match:
    slices, rest = shard.segment.facets.split(condition)
    if not slices:
        return Match(BitMap(), 0)
    # Through a mask, since a bitmap is made far sooner from rows in order.
    mask = np.zeros(shard.segment.size + shard.tail.size, bool)
    for rows in slices:
        mask[rows.astype(np.intp)] = True
    for each in rest:
        mask[_read(db, shard, each, 0)] = True
    return Match(as_bitmap(np.flatnonzero(mask)), shard.segment.position)


def _read(db: Connection, shard: Shard, condition: Condition, after: int) -> Ints:
    return shard.rows(np.sort(tables.read_matches(db, condition, after)))
