"""The rows of a shard that a filter allows. Each condition is read once, then kept up to date."""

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
FEW_CHANGES = 20_000  # Going through the facets of so many takes a few milliseconds.


class Match(NamedTuple):
    """The rows that meet a condition, as of the change with the number `position`."""

    rows: BitMap
    position: int


MatchCache = dict[Condition, Match]
"""The least recently used condition comes first. A cache is replaced and never changed, so a search
can keep the one that it took."""


def allowed_rows(
    db: Connection, shard: Shard, live: BitMap, conditions: Filter, cached: MatchCache
) -> tuple[BitMap, MatchCache]:
    """Return the `live` rows that meet all conditions, and the updated cache.

    `cached` must not be newer than the shard.
    """
    matches = {wanted: _match(db, shard, wanted, cached.get(wanted)) for wanted in conditions}
    others = [(condition, match) for condition, match in cached.items() if condition not in matches]
    kept = dict([*others, *matches.items()][-CACHED_CONDITIONS:])
    return live.intersection(*(match.rows for match in matches.values())), kept


def _match(db: Connection, shard: Shard, condition: Condition, old: Match | None) -> Match:
    if old and old.position == shard.position:
        return old
    old = old or _in_segment(db, shard, condition)
    # A changed item gets a new row, so old matches stay true. Dead rows are left out later.
    return Match(old.rows | as_bitmap(_read(db, shard, condition, old.position)), shard.position)


def _in_segment(db: Connection, shard: Shard, condition: Condition) -> Match:
    slices, rest = shard.segments[0].facets.split(condition) if shard.segments else ([], [])
    if not slices:
        return Match(BitMap(), 0)
    # A mask puts the rows in order, and a bitmap is built far sooner from sorted rows.
    mask = np.zeros(shard.size, bool)
    for rows in slices:
        mask[rows.astype(np.intp)] = True
    for each in rest:
        mask[_read(db, shard, each, 0)] = True
    return Match(as_bitmap(np.flatnonzero(mask)), shard.segments[0].position)


def _read(db: Connection, shard: Shard, condition: Condition, after: int) -> Ints:
    by_value = not after or shard.position - after > FEW_CHANGES
    return shard.rows(np.sort(tables.read_matches(db, condition, after, by_value=by_value)))
