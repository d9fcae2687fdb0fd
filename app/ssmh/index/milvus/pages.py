"""Listing items: by id, by capture time, or in the order of their writing."""

import heapq
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

from ssmh.index import records
from ssmh.index.filters import Filter, holds
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.collection import ITEMS, Collection
from ssmh.index.milvus.connection import MAX_ROWS, Row


def by_id(items: Collection, after: str | None, limit: int, conditions: Filter) -> list[Row]:
    """List the rows of the matching items whose ids come after `after`."""
    found: list[Row] = []
    key, where = expressions.key_of(after or ""), _possible(items, conditions)
    while len(found) < limit:
        size = min(limit, MAX_ROWS)
        listed = items.query(f'{where} and key > "{key}"', rows.LISTED, size)
        found += _matching(items, listed, rows.STORED, conditions)
        if len(listed) < size:
            break
        key = listed[-1]["key"]
    return found[:limit]


def newest(
    items: Collection, after: tuple[str, str] | None, limit: int, conditions: Filter
) -> list[Row]:
    """List matching rows by capture time. Milvus cannot sort, so this reads them all."""
    listed = items.listing(_possible(items, conditions))
    dated = (
        (records.taken_of(rows.card_of(row)["metadata"]), row)
        for row in _matching(items, listed, ["card"], conditions)
    )
    if after:
        time, item_id = after
        dated = (
            (t, row) for t, row in dated if t < time or (t == time and rows.id_of(row) > item_id)
        )
    # Rows come in the order of their ids, which ties keep.
    first = heapq.nlargest(limit, dated, key=lambda pair: pair[0])
    return items.find([row["key"] for _, row in first], rows.STORED, ITEMS)


class WritingOrder:
    """Sorts keys by their time of writing, in SQLite, so that they need not fit in memory."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.execute("CREATE TABLE listed (key TEXT PRIMARY KEY, seq, size, given DEFAULT 0)")

    def add(self, listed: Iterable[Row]) -> None:
        """Add rows that have `key`, `seq` and `size`. A key that was added before is ignored."""
        values = ((row["key"], row["seq"], row["size"]) for row in listed)
        self._db.executemany("INSERT OR IGNORE INTO listed VALUES (?, ?, ?, 0)", values)

    def listing(self) -> Iterator[Row]:
        """Yield the rows that were added since the last call, oldest first."""
        statement = "SELECT key, size FROM listed WHERE NOT given ORDER BY seq"
        with closing(self._db.execute(statement)) as found:
            yield from ({"key": key, "size": size} for key, size in found)
        self._db.execute("UPDATE listed SET given = 1")

    def close(self) -> None:
        """Delete the temporary database."""
        self._db.close()


def _possible(items: Collection, conditions: Filter) -> str:
    if not conditions:
        return ITEMS
    possible, _ = expressions.translate(conditions, items.opposite, crowded=True)
    return expressions.all_of([ITEMS, possible])


def _matching(
    items: Collection, listed: Iterable[Row], fields: Sequence[str], conditions: Filter
) -> Iterator[Row]:
    for row in items.load(listed, fields, ITEMS):
        if not conditions or holds(conditions, rows.id_of(row), rows.card_of(row)):
            yield row
