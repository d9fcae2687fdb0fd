"""Changing the model: fill the idle codes table while the service runs, then flip one row.

A write gives its item a new number, so one cursor finds both what is left and what has changed.
"""

import time
from dataclasses import dataclass
from sqlite3 import Connection

from ssmh.features.words.carried import indexed_words
from ssmh.index import records
from ssmh.index.local import tables
from ssmh.index.local.compaction import Compactor
from ssmh.index.local.database import Database, format_space, read_state
from ssmh.index.local.segment import Manifest, save_manifests
from ssmh.index.local.vectors import Vectors
from ssmh.index.protocol import Encode, Encoded, Renewal, Space
from ssmh.items import Item
from ssmh.progress import Progress

BATCH = 2000  # Items to a transaction: few enough not to hold up other writers.
LAST_PASS, LAST_SECONDS = 16, 2.0
"""Writers wait while so many items are encoded, or as many as are known to take this long."""


@dataclass
class Switch:
    """One change of model. The caller holds the lock on switching."""

    database: Database
    compactor: Compactor
    space: Space
    encode: Encode
    progress: Progress
    renewal: Renewal

    def run(self) -> None:
        """Encode all items, build their segment and activate the model. It can resume."""
        with self.database.writing() as db:
            state = read_state(db)
            if state.space == self.space:
                return
            side = 1 - state.side
            [(unfinished,)] = db.execute("SELECT next_space FROM state")
            if unfinished != format_space(self.space):
                db.execute(f"DELETE FROM codes_{side}")
                db.execute("DELETE FROM next_inputs")
                db.execute(
                    "UPDATE state SET next_space = ?, filled = 0", (format_space(self.space),)
                )
        self._fill(side)
        with self.compactor.lock():
            position = self._fill(side)
            self.progress("Building the index", 0, 1)
            manifest = self.compactor.write(Vectors(self.space, side), 0, position)
            self._fill(side)
            most = LAST_PASS
            while late := self._activate(side, manifest, most):
                started = time.monotonic()
                self._fill(side)
                most = max(LAST_PASS, int(late * LAST_SECONDS / (time.monotonic() - started)))
            self.compactor.sweep()
            self.progress("Building the index", 1, 1)

    def _activate(self, side: int, manifest: Manifest, most: int) -> int:
        """Encode the last items and switch. If more than `most` are left, return how many."""
        with self.database.writing() as db:
            [(late,)] = db.execute(
                "SELECT count(*) FROM items WHERE seq > (SELECT filled FROM state)"
            )
            if late > most:
                return late
            while batch := _next_batch(db):
                self._store(db, side, batch, *self._encode(batch))
            tables.renew_inputs(db, self.renewal)
            db.execute("UPDATE state SET side = ?, space = next_space, next_space = NULL", (side,))
            db.execute(f"DELETE FROM codes_{1 - side}")
            db.execute("DELETE FROM segments")
            save_manifests(db, [manifest])
        return 0

    def _fill(self, side: int) -> int:
        """Encode until caught up, and return the change that was reached."""
        with self.database.reading() as db:
            [(done,)] = db.execute(f"SELECT count(*) FROM codes_{side}")
            total = tables.read_counts(db).items
        while True:
            with self.database.reading() as db:
                head = read_state(db).head
                batch = _next_batch(db)
            if batch:
                encoded, renewed = self._encode(batch)
                with self.database.writing() as db:
                    self._store(db, side, batch, encoded, renewed)
                done += len(batch)
                self.progress("Encoding items", min(done, total), total)
            if len(batch) < BATCH:
                return head

    def _encode(self, batch: dict[int, Item]) -> tuple[Encoded, list[int]]:
        """Return the codes, and the numbers of the items that were given new features."""
        renewed = [
            seq
            for seq, item in batch.items()
            if any(self.renewal(form) != form for form in item.forms())
        ]
        return self.encode(list(batch.values())), renewed

    def _store(
        self,
        db: Connection,
        side: int,
        batch: dict[int, Item],
        encoded: Encoded,
        renewed: list[int],
    ) -> None:
        seqs, items = list(batch), list(batch.values())
        tables.insert_codes(db, side, self.space, seqs, items, map(indexed_words, items), encoded)
        inputs = [(seq, records.pack_inputs(batch[seq])) for seq in renewed]
        db.executemany("INSERT INTO next_inputs VALUES (?, ?)", inputs)
        for table in (f"codes_{side}", "next_inputs"):
            db.execute(  # Some may have been deleted or replaced while they were being encoded.
                f"DELETE FROM {table} AS made WHERE seq >= ? "
                "AND NOT EXISTS (SELECT 1 FROM items WHERE items.seq = made.seq)",
                (seqs[0],),
            )
        db.execute("UPDATE state SET filled = ?", (seqs[-1],))


def _next_batch(db: Connection) -> dict[int, Item]:
    rows = db.execute(
        "SELECT seq, id, card, inputs FROM items WHERE seq > (SELECT filled FROM state) "
        "ORDER BY seq LIMIT ?",
        (BATCH,),
    )
    return {row[0]: records.unpack_item(*row[1:])[0] for row in rows}
