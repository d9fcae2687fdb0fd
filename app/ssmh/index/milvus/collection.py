"""One model's collection: reading its rows at the right consistency level, and writing them."""

import time
from collections.abc import Iterable, Iterator, Sequence

from ssmh.arrays import Floats
from ssmh.index import words
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.connection import (
    MAX_ROWS,
    NO_WAIT,
    REQUEST_BYTES,
    STRONG,
    Connection,
    Row,
)
from ssmh.index.protocol import Space, already_seen

ITEMS, ALL_ITEMS = f"kind == {rows.VISIBLE}", f"kind <= {rows.WITHDRAWN}"
SIZE_SECONDS = 60  # The size only chooses the kind of search, so a count may be this old.


class Collection:
    """The Milvus collection of one model. Each `where` is a Milvus filter expression."""

    def __init__(self, connection: Connection, name: str, space: Space, level: str) -> None:
        self.connection, self.name, self.space = connection, name, space
        self._level = level
        self._size = (0, -float("inf"))

    def query(self, where: str, fields: Sequence[str], limit: int = MAX_ROWS) -> list[Row]:
        """Return the first matching rows in the order of their keys. Large fields need `load`."""
        return self.connection.query(self.name, where, fields, self._next_level(), limit)

    def count(self, where: str) -> int:
        """Have Milvus count the matching rows."""
        [row] = self.connection.query(self.name, where, ["count(*)"], self._next_level())
        return row["count(*)"]

    def search(
        self, vector: Floats, where: str, limit: int, probes: int
    ) -> list[tuple[float, str, str]]:
        """Return the dot product with `point`, the key and the field `vector` of the best rows."""
        level = self._next_level()
        return self.connection.search(self.name, vector, where, "vector", level, limit, probes)

    def listing(self, where: str, fields: Sequence[str] = rows.LISTED) -> Iterator[Row]:
        """Yield every matching row, in the order of their keys."""
        for block in self.connection.iterate(self.name, where, fields, self._next_level()):
            yield from block

    def catch_up(self) -> None:
        """Let the next reads see every write so far, whatever the setting and the request."""
        self.connection.query(self.name, 'key == "0"', ["seq"], STRONG)
        already_seen().add(self.name)

    def find(self, keys: Sequence[str], fields: Sequence[str], where: str = ALL_ITEMS) -> list[Row]:
        """Return those of these rows that exist, in the order given."""
        if len(keys) * rows.MAX_ROW_BYTES <= REQUEST_BYTES:
            return self.find_small(keys, fields, where)
        return list(self.load(self.find_small(keys, rows.LISTED, where), fields, where))

    def load(
        self, listed: Iterable[Row], fields: Sequence[str], where: str = ALL_ITEMS
    ) -> Iterator[Row]:
        """Read more fields of rows that have their `size`, in requests that Milvus accepts."""
        for block in in_requests(listed, self.connection.block):
            yield from self.find_small([row["key"] for row in block], fields, where)

    def find_small(self, keys: Sequence[str], fields: Sequence[str], where: str) -> list[Row]:
        """Do as `find` does, for fields so small that the answer's size needs no check."""
        found: dict[str, Row] = {}
        for start in range(0, len(keys), MAX_ROWS):
            listed = expressions.among("key", keys[start : start + MAX_ROWS])
            found |= {row["key"]: row for row in self.query(f"{listed} and ({where})", fields)}
        return [found[key] for key in keys if key in found]

    def write(self, entries: Sequence[rows.ItemRow], removed: Sequence[str] = ()) -> None:
        """Upsert items with the rows of their names, and then delete the `removed` keys."""
        names = {row["key"]: names for row, names in entries}
        for block in in_requests((row for row, _ in entries), self.connection.block):
            spellings: dict[str, str] = {}
            for row in reversed(block):
                spellings |= names[row["key"]]
            self._upsert(block, spellings)
        if removed:
            self.connection.delete(self.name, removed)
            self._upsert([], {})
        already_seen().discard(self.name)

    def size(self) -> int:
        """Return the number of items, which may be a minute old."""
        if time.monotonic() > self._size[1] + SIZE_SECONDS:
            self._size = (self.count(ITEMS), time.monotonic())
        return self._size[0]

    def carrying(self, clause: words.Clause) -> str:
        """Return an expression that is true of the items that meet the clause."""
        return expressions.carrying(clause, self.opposite)

    def opposite(self, where: str) -> str:
        """Return an expression that is true of the items of which this one is not."""
        if not self.connection.is_lite:
            return f"not ({where})"
        # Milvus Lite has no `not`, but it holds few enough rows to list.
        seqs = [row["seq"] for row in self.listing(f"{ITEMS} and ({where})", ["seq"])]
        return f"seq not in {seqs}" if seqs else "seq > 0"

    def _upsert(self, block: list[Row], spellings: dict[str, str]) -> None:
        [seq] = rows.next_seqs(1)
        names = rows.name_rows(self.space, spellings | {rows.LAST_WRITE: ""}, seq)
        # Names go first, so that no item is ever there without them.
        for request in in_requests(names + block, MAX_ROWS, 3 * REQUEST_BYTES // 2):
            self.connection.upsert(self.name, request)

    def _next_level(self) -> str:
        """Choose the consistency level. Only a request's first read waits for recent writes."""
        seen = already_seen()
        if self.name in seen:
            return NO_WAIT
        seen.add(self.name)
        return self._level


def in_requests(
    listed: Iterable[Row], count: int, size: int = REQUEST_BYTES
) -> Iterator[list[Row]]:
    """Group rows into blocks of at most `count` rows and `size` bytes."""
    block: list[Row] = []
    room = size
    for row in listed:
        if block and (len(block) == count or row["size"] > room):
            yield block
            block, room = [], size
        block.append(row)
        room -= row["size"]
    if block:
        yield block
