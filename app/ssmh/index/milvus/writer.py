"""Writing: reserve numbers, add rows, commit in the ledger, and only then remove what died.

Cut short at any point, this leaves rows that the ledger does not count, and nothing worse.
"""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from ssmh.errors import Unavailable
from ssmh.features.words.carried import carried_words
from ssmh.index.milvus import rows
from ssmh.index.milvus.connection import REQUEST_BYTES, Connection, Row
from ssmh.index.milvus.expressions import among
from ssmh.index.milvus.ledger import Ledger, State, Void
from ssmh.index.milvus.snapshot import Snapshot
from ssmh.index.milvus.vocabulary import Vocabulary
from ssmh.index.protocol import Census
from ssmh.index.words import count_words
from ssmh.items import Item
from ssmh.locks import locked

K = TypeVar("K")

INSERT_ROWS = 250  # Milvus Lite answers nothing else during an insert.
VOID_SECONDS = 600  # Longer than any request can still be on its way.


class Writer:
    def __init__(
        self, connection: Connection, ledger: Ledger, vocabulary: Vocabulary, locks: Path
    ) -> None:
        self.connection = connection
        self.ledger = ledger
        self.vocabulary = vocabulary
        self.write_lock = locks / "write.lock"
        self.switch_lock = locks / "switch.lock"
        self.scan_lock = locks / "scan.lock"  # Held shared by each open scan.

    @contextmanager
    def turn(self) -> Iterator[State]:
        """Be the only writer of all replicas. What the last one left undone is done first."""
        with locked(self.write_lock):
            state = self.ledger.read()
            self._remove_dead(state)
            revision = state.revision
            yield state
            if state.revision != revision:
                with suppress(Unavailable):  # The write stands, and the next turn will tidy up.
                    self._remove_dead(state)
                    self.ledger.trim(state)

    def replace(
        self, state: State, old: Sequence[Row], new: Sequence[Row], items: Sequence[Item]
    ) -> None:
        """Commit, as one change, the death of `old` and the birth of `new`, which hold `items`
        and any withdrawn ones."""
        if state.reserved > state.head:
            first = state.head + 1
            state.voids = [void for void in state.voids if void.first != first]
            state.voids.append(Void(first, state.reserved, time.time()))
        first = state.reserved + 1
        state.reserved += max(len(new), 1)
        dead = [item for item in map(rows.item_of, old) if not item.withdrawn]
        words = count_words(map(carried_words, items), map(carried_words, dead))
        if new or words:
            state.largest = max([state.largest, *map(rows.size, new)])
            state.crowded |= any(row["crowded"] for row in new)
            self.ledger.write(state)
            self.insert(state, state.collection, [*map(rows.numbered, new, range(first, 1 << 63))])
            self.vocabulary.add(state, words, state.reserved)
        state.head = state.reserved
        if old:
            state.graves, state.last_death = [row["seq"] for row in old], state.head
        _tally(state.census, dead, -1)
        _tally(state.census, items, 1)
        self.ledger.write(state)
        with suppress(Unavailable):  # The write stands, and older counts are never read.
            self.vocabulary.trim(words, state.head)

    def insert(self, state: State, collection: str, new: Sequence[Row]) -> None:
        step = max(1, min(INSERT_ROWS, REQUEST_BYTES // state.largest))
        for start in range(0, len(new), step):
            self.connection.insert(collection, new[start : start + step])

    def tidy(self) -> None:
        """Remove whatever nobody can need any more. Costs one small read if there is nothing."""
        state = self.ledger.read(census=False)
        if not (state.graves or state.relics or state.retired or _expired(state)):
            return
        # A switch in progress lists its collection as retired until that is fully made.
        with locked(self.switch_lock, wait=False) as no_switch, self.turn() as state:
            if self._scanning():
                return
            for void in _expired(state):
                where = f"seq >= {void.first} and seq <= {void.last}"
                self.connection.delete(state.collection, where)
                self.vocabulary.remove(void)
                state.voids.remove(void)
            if state.relics:
                self.connection.delete(state.collection, "died > 0")
                state.relics = False
            while no_switch and state.retired:
                self.connection.drop(state.retired.pop())
            self.ledger.write(state)

    def _remove_dead(self, state: State) -> None:
        if not state.graves:
            return
        if self._scanning():
            self._keep_relics(state)
        where = f"{among('seq', state.graves)} and died <= 0"
        self.connection.delete(state.collection, where)
        if state.next_space:
            self.connection.ensure(state.next_collection, rows.layout(state.next_space))
            self.connection.delete(state.next_collection, where)
        state.graves = []
        self.ledger.write(state)

    def _keep_relics(self, state: State) -> None:
        if not state.relics:
            state.relics = True
            self.ledger.write(state)
        unburied = dataclasses.replace(state, graves=[])
        dead = Snapshot(self.connection, unburied, withdrawn=True).having(
            "seq", state.graves, ["*"]
        )
        relics = [
            row | {"key": f"{row['key']}-", "died": state.last_death, "code": rows.code_of(row)}
            for row in dead
        ]
        self.insert(state, state.collection, relics)

    def _scanning(self) -> bool:
        with locked(self.scan_lock, wait=False) as free:
            return not free


def _expired(state: State) -> list[Void]:
    return [void for void in state.voids if time.time() - void.noticed > VOID_SECONDS]


def _tally(census: Census, items: Sequence[Item], sign: int) -> None:
    for item in items:
        census.items += sign
        census.labelled += sign * bool(item.labels)
        _count(census.labels, item.labels, sign)
        _count(census.forms, item.forms(), sign)


def _count(counts: dict[K, int], keys: Sequence[K], sign: int) -> None:
    for key in keys:
        counts[key] = counts.get(key, 0) + sign
        if not counts[key]:
            del counts[key]
