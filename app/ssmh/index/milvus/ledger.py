"""The ledger: one small row in Milvus that says which item rows count.

Milvus has no transactions, and Milvus Lite's upsert is a delete and then an insert. So item rows
are only ever added, under new numbers, and a write takes effect when a new ledger row is added.
"""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from ssmh.files import check_format
from ssmh.index.milvus.connection import Connection, Layout
from ssmh.index.milvus.rows import split
from ssmh.index.protocol import Census, Space
from ssmh.items import Form

FORMAT_VERSION = 3
READ_SECONDS = 5  # Every call begins with this read, so it is what notices a Milvus that hangs.

# The key is minus the revision, so that the newest row comes first.
_LAYOUT = Layout({"age": "INT64", "state": "VARCHAR[]", "census": "VARCHAR[]"}, bits=8)


class Void(NamedTuple):
    """The numbers of a write that was cut short. Its rows may exist, or still be on their way."""

    first: int
    last: int
    noticed: float


@dataclass
class State:
    format_version: int = FORMAT_VERSION
    revision: int = 0
    collection: str = ""
    space: Space | None = None
    head: int = 0  # The last number that counts.
    reserved: int = 0  # The last number given out.
    voids: list[Void] = field(default_factory=list)
    graves: list[int] = field(default_factory=list)  # Dead rows that are not yet removed.
    last_death: int = 0  # The head when a row last died.
    relics: bool = False  # Whether there are copies of dead rows, kept for a scan.
    largest: int = 1  # No row has more bytes.
    crowded: bool = False  # Whether some row had too many facets to store.
    next_collection: str = ""  # A switch has filled it up to the number `filled`.
    next_space: Space | None = None
    filled: int = 0
    retired: list[str] = field(default_factory=list)  # Collections to drop.
    census: Census = field(default_factory=Census)


class Ledger:
    def __init__(self, connection: Connection, prefix: str) -> None:
        self._connection = connection
        self._name = f"{prefix}_ledger"

    def read(self, *, census: bool = True) -> State:
        """The newest state. Searches leave out the census, which grows with the labels."""
        self._connection.ensure(self._name, _LAYOUT, create=True)
        fields = ["state", "census"] if census else ["state"]
        rows = self._connection.query(self._name, "age < 0", fields, 4, READ_SECONDS)
        if not rows:
            return State()
        row = min(rows, key=lambda row: row["age"])
        stored = orjson.loads("".join(row["state"]))
        check_format(f"The collection {self._name}", stored["format_version"], FORMAT_VERSION)
        state = State(**stored)
        state.space, state.next_space = _space(state.space), _space(state.next_space)
        state.voids = [Void(*void) for void in state.voids]
        if census:
            counts = orjson.loads("".join(row["census"]))
            counts["forms"] = {Form(*form): count for form, count in counts["forms"]}
            state.census = Census(**counts)
        return state

    def write(self, state: State) -> None:
        """Commit a state that was read, with its census, under the same write lock."""
        # By the clock, so that a killed writer's row that arrives late loses to its successor's.
        state.revision = max(state.revision + 1, time.time_ns())
        stored: dict[str, Any] = vars(state).copy()
        if state.format_version == 1 and state.space:  # Until its upgrade ends, it stays as it was.
            stored["space"] = state.space[:4]
        census = vars(stored.pop("census")) | {"forms": list(state.census.forms.items())}
        row = {"age": -state.revision, "state": _pack(stored), "census": _pack(census)}
        self._connection.insert(self._name, [row | {"code": b"\0"}])

    def trim(self, state: State) -> None:
        self._connection.delete(self._name, f"age > {-state.revision}")


def _pack(value: dict[str, Any]) -> list[str]:
    return split(orjson.dumps(value, default=list).decode())


def _space(stored: Any) -> Space | None:
    return stored and Space(stored[0], stored[1], stored[2], *map(tuple, stored[3:]))
