"""Reading the items that one state of the ledger counts, in requests of a safe size."""

from collections.abc import Iterator, Sequence

from ssmh.index.milvus import rows
from ssmh.index.milvus.connection import MAX_ROWS, REQUEST_BYTES, Connection, Row
from ssmh.index.milvus.expressions import all_of, among, carrying, not_among
from ssmh.index.milvus.ledger import State
from ssmh.index.protocol import Space
from ssmh.index.words import Clause


class Snapshot:
    """Whole only until a later write removes a row, unless it also reads `relics`."""

    def __init__(
        self, connection: Connection, state: State, *, relics: bool = False, withdrawn: bool = False
    ) -> None:
        assert state.space
        alive = "died <= 0" if withdrawn else "died == 0"
        self._connection = connection
        self.state = state
        self._opposites: dict[str, str] = {}
        self.space: Space = state.space
        self._block = max(1, min(connection.block, REQUEST_BYTES // state.largest))
        self._visible = all_of(
            [
                f"seq <= {state.head}",
                f"{alive} or died > {state.head}" if relics else alive,
                not_among("seq", state.graves),
                *(f"seq < {void.first} or seq > {void.last}" for void in state.voids),
            ]
        )
        connection.ensure(state.collection, rows.layout(state.space))

    def find(self, ids: Sequence[str], fields: Sequence[str]) -> list[Row]:
        found = self.having("handle", [rows.handle(item_id) for item_id in ids], fields)
        wanted = set(ids)
        return [row for row in found if rows.id_of(row) in wanted]

    def having(self, field: str, numbers: Sequence[int], fields: Sequence[str]) -> list[Row]:
        found = []
        for start in range(0, len(numbers), self._block):
            found += self.query(among(field, numbers[start : start + self._block]), fields)
        return found

    def by_id(
        self, where: str, fields: Sequence[str], limit: int, after: str = "", block: int = 0
    ) -> Iterator[Row]:
        """At most `limit` matching rows whose keys follow `after`, in the order of their ids."""
        while limit > 0:
            size = min(limit, block or self._block)
            part = all_of([where, after and f'key > "{after}"'])
            found = sorted(self.query(part, fields, limit=size), key=lambda row: row["key"])
            yield from found
            if len(found) < size:
                return
            limit, after = limit - size, found[-1]["key"]

    def by_age(self, after: int, fields: Sequence[str]) -> Iterator[tuple[list[Row], int]]:
        """Blocks of the rows numbered above `after`, oldest first, each with the number reached."""
        while after < self.state.head:
            last = min(after + self._block, self.state.head)
            found = self.query(f"seq > {after} and seq <= {last}", fields)
            once = {row["seq"]: row for row in found}  # A row and its relic briefly coexist.
            yield [once[seq] for seq in sorted(once)], last
            after = last

    def carrying(self, clause: Clause) -> str:
        """An expression that is true of the items that meet the clause."""
        return carrying(clause, self._opposite)

    def nearest(
        self, code: bytes, where: str, fields: Sequence[str], limit: int, *, exact: bool
    ) -> list[tuple[int, Row]]:
        name, where = self.state.collection, all_of([where, self._visible])
        return self._connection.search(name, code, where, fields, limit, exact=exact)

    def _opposite(self, where: str) -> str:
        if not self._connection.is_lite:
            return f"not ({where})"
        # Milvus Lite has no `not`, but it holds few enough rows to list.
        if where not in self._opposites:
            found = self.by_id(where, ["seq"], self.state.head, block=MAX_ROWS)
            self._opposites[where] = not_among("seq", [row["seq"] for row in found]) or "seq > 0"
        return self._opposites[where]

    def query(self, where: str, fields: Sequence[str], limit: int = MAX_ROWS) -> list[Row]:
        where = all_of([where, self._visible])
        return self._connection.query(self.state.collection, where, fields, limit)
