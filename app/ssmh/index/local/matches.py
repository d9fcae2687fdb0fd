"""The rows of a shard that a filter allows. Each condition is read once, then only kept up."""

from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.index.filters import Condition, Filter
from ssmh.index.local import tables
from ssmh.index.local.shard import Shard

MAX_CONDITIONS = 256
KEPT_ROWS_PER_ROW = 2  # 8 bytes for each row of the shard.


class Match(NamedTuple):
    rows: NDArray[np.int32]
    position: int


Known = dict[Condition, Match]
"""Least recently used first. Replaced, never changed, so that a search can keep the one it took."""


def allowed_rows(
    db: Connection, shard: Shard, conditions: Filter, known: Known
) -> tuple[NDArray[np.int32], Known]:
    """The rows that meet all conditions, and what is known now. `known` must not be newer than
    the shard."""
    size = shard.segment.size + shard.tail.size
    matches = {wanted: _match(db, shard, wanted, known.get(wanted)) for wanted in conditions}
    rows, *others = sorted((match.rows for match in matches.values()), key=len)
    for other in others:
        marked = np.zeros(size, bool)
        marked[other] = True
        rows = rows.compress(marked.take(rows))
    return rows, _trimmed(known, matches, KEPT_ROWS_PER_ROW * size + 100_000)


def _match(db: Connection, shard: Shard, condition: Condition, old: Match | None) -> Match:
    if old and old.position == shard.position:
        return old
    seqs = np.sort(tables.read_matches(db, condition, old.position if old else 0))
    rows = shard.rows(seqs[np.diff(seqs, prepend=0) > 0]).astype(np.int32)
    if old:  # A facet never changes under its number, and dead rows are left out later.
        rows = np.concatenate([old.rows, rows]) if len(rows) else old.rows
    return Match(rows, shard.position)


def _trimmed(known: Known, used: Known, room: int) -> Known:
    kept = known.copy()
    for condition in used:
        kept.pop(condition, None)
    kept |= used
    if used.keys() <= known.keys():
        return kept
    held = sum(len(match.rows) for match in kept.values())
    while len(kept) > len(used) and (held > room or len(kept) > MAX_CONDITIONS):
        held -= len(kept.pop(next(iter(kept))).rows)
    return kept
