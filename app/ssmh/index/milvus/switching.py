"""Changing the model: fill a new collection beside the traffic, then name it in the ledger.

Rows keep their numbers. One cursor finds what is left and what was written since, and writers
remove their dead from both collections.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from ssmh.index.milvus import rows
from ssmh.index.milvus.connection import Row
from ssmh.index.milvus.ledger import State
from ssmh.index.milvus.snapshot import Snapshot
from ssmh.index.milvus.writer import Writer
from ssmh.index.protocol import Encoded, Renewal, Space
from ssmh.items import Form, Item
from ssmh.progress import Progress

LAST_PASS = 250  # With no more than this left, writers can wait for the rest.


@dataclass
class Switch:
    writer: Writer
    prefix: str
    space: Space
    encode: Callable[[Sequence[Item]], Encoded]
    progress: Progress
    renewal: Renewal

    def run(self) -> None:
        with self.writer.turn() as state:
            if state.next_space not in (None, self.space):
                state.retired.append(state.next_collection)
                state.next_collection, state.next_space = "", None
                self.writer.ledger.write(state)
            if state.space == self.space:
                return
            self._begin(state)
        left, before = state.head - state.filled, math.inf
        while 0 < left < before:  # Writers that outpace the copying have to wait for it.
            self._fill(state, self.writer.turn)
            state = self.writer.ledger.read()
            left, before = state.head - state.filled, left
            if left <= LAST_PASS:
                break
        with self.writer.turn() as state:
            self._fill(state, lambda: nullcontext(state))
            if state.collection:
                state.retired.append(state.collection)
            state.collection, state.space = state.next_collection, self.space
            state.next_collection, state.next_space, state.relics = "", None, False
            forms: Counter[Form] = Counter()
            for form, count in state.census.forms.items():
                forms[self.renewal(form)] += count
            state.census.forms = dict(forms)
            self.writer.ledger.write(state)

    def _begin(self, state: State) -> None:
        connection, layout = self.writer.connection, rows.layout(self.space)
        if state.next_space:
            connection.ensure(state.next_collection, layout)
            connection.delete(state.next_collection, f"seq > {state.filled}")
            return
        name = f"{self.prefix}_items_{time.time_ns()}"
        state.retired.append(name)  # So that it is dropped if this is cut short.
        self.writer.ledger.write(state)
        connection.ensure(name, layout, create=True)
        state.retired.remove(name)
        state.next_collection, state.next_space, state.filled = name, self.space, 0
        self.writer.ledger.write(state)

    def _fill(self, start: State, turn: Callable[[], AbstractContextManager[State]]) -> None:
        """Copy the rows that `start` counts. Only the storing needs a turn, not the encoding."""
        if start.space is None:
            return
        snapshot = Snapshot(self.writer.connection, start, withdrawn=True)
        for block, reached in snapshot.by_age(start.filled, rows.MODEL_FREE_FIELDS):
            new = self._encode(block)
            if new or reached == start.head:
                with turn() as state:
                    self._store(state, new, reached)
            total = start.census.items
            self.progress("Encoding items", total * reached // start.head, total)

    def _encode(self, block: Sequence[Row]) -> list[Row]:
        new = rows.without_codes([row for row in block if row["died"]], self.space)
        if shown := [row for row in block if not row["died"]]:
            items = list(map(rows.item_of, shown))
            encoded = self.encode(items)
            shown = [
                row | {"inputs": rows.inputs_field(item)}
                for row, item in zip(shown, items, strict=True)
            ]
            new += rows.with_codes(shown, items, self.space, encoded)
        return new

    def _store(self, state: State, new: Sequence[Row], reached: int) -> None:
        # Some may have been deleted or replaced while they were being encoded.
        now = Snapshot(self.writer.connection, state, withdrawn=True)
        state.largest = max([state.largest, *map(rows.size, new)])
        alive = {row["seq"] for row in now.having("seq", [row["seq"] for row in new], ["seq"])}
        self.writer.insert(state, state.next_collection, [r for r in new if r["seq"] in alive])
        state.filled = reached
        self.writer.ledger.write(state)
