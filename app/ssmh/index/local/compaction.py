"""Compaction: folding recent changes into new segments, and training their inverted files."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from sqlite3 import Connection

from ssmh.files import remove
from ssmh.index.local import facets, segment, tables
from ssmh.index.local.database import Database, read_state
from ssmh.index.local.searcher import Searcher, read_manifests
from ssmh.index.local.segment import Manifest, Segment
from ssmh.index.protocol import ModelChanged, Space
from ssmh.locks import locked

MIN_CHANGES = 1_000  # Fewer changes cost a search too little to be worth a rewrite.
MAX_CHANGES = 20_000  # A tail of this length adds about 40 µs to a search.
PAUSE_FACTOR = 3
"""After a rewrite, compaction pauses this many times as long as that took, so it uses at most a
quarter of the time."""


class Compactor:
    """Decides when a modality's segment is out of date, and writes a new one."""

    def __init__(
        self, database: Database, searcher: Searcher, root: Path, ivf_threshold: int
    ) -> None:
        self._database = database
        self._searcher = searcher
        self._root = root
        self._ivf_threshold = ivf_threshold
        self._paused_until = 0.0

    def lock(self, *, wait: bool = True) -> AbstractContextManager[bool]:
        """Take the lock of the one process that may write segments or change the model."""
        return locked(self._root.with_name("index.lock"), wait=wait)

    def run(self, *, settle: bool) -> None:
        """Rewrite the segments that are due. `settle` skips the pause and waits its turn."""
        with self._database.reading() as db:
            space = read_state(db).space
        with suppress(ModelChanged):
            for _ in range(2 if settle else 1):  # A new segment may then be due for training.
                due = [name for name in space.modalities if self._is_due(name)] if space else []
                if space and due and (settle or time.monotonic() >= self._paused_until):
                    self._rewrite(space, due, wait=settle)

    def build(self, space: Space, side: int, position: int) -> dict[str, Manifest]:
        """Write the segments of a model that is not active yet. The caller holds the lock."""
        return {
            name: self._write(space, name, side, Segment(space), position, self._ivf_threshold)
            for name in space.modalities
        }

    def sweep(self) -> None:
        """Delete the files that no manifest names. The caller holds the lock."""
        with self._database.reading() as db:
            named = {manifest.name for manifest in read_manifests(db).values()}
        for path in self._root.glob("*"):
            if path.name not in named:
                remove(path)

    def _is_due(self, modality: str) -> bool:
        """Whether a segment is missing, needs training, or is about 2% behind."""
        current = self._searcher.refresh(modality)
        with self._database.reading() as db:
            changes = read_state(db).head - current.position
        limit = min(max(current.size // 50, MIN_CHANGES), MAX_CHANGES)
        return current.manifest is None or changes >= limit or self._needs_training(current)

    def _needs_training(self, current: Segment) -> bool:
        if current.inverted is None:
            return current.size >= self._ivf_threshold
        return current.inverted.fit.outdated or current.size < self._ivf_threshold // 2

    def _rewrite(self, space: Space, modalities: list[str], *, wait: bool) -> None:
        started = time.monotonic()
        try:
            with self.lock(wait=wait) as held:
                with self._database.reading() as db:
                    state = read_state(db)
                if not held or state.space != space:
                    return
                # Another process may have done the work while this one waited.
                for name in filter(self._is_due, modalities):
                    old = self._searcher.refresh(name)
                    train_from = self._ivf_threshold if self._needs_training(old) else None
                    manifest = self._write(space, name, state.side, old, None, train_from)
                    with self._database.writing() as db:
                        save_manifests(db, {name: manifest})
                    self._searcher.refresh(name)
                self.sweep()
        finally:
            self._paused_until = time.monotonic() + PAUSE_FACTOR * (time.monotonic() - started)

    def _write(
        self,
        space: Space,
        modality: str,
        side: int,
        old: Segment,
        position: int | None,
        train_from: int | None,
    ) -> Manifest:
        with ExitStack() as snapshot:
            db = snapshot.enter_context(self._database.reading())
            head = read_state(db).head
            dead = tables.read_tombstones(db, old.position)
            new = tables.read_vectors(db, side, space, modality, old.position)

            def runs() -> Iterator[facets.Run]:
                yield from facets.runs(db)
                snapshot.close()  # An open snapshot keeps the log from shrinking during training.

            position = head if position is None else position
            return segment.write(self._root, space, old, dead, new, runs(), position, train_from)


def save_manifests(db: Connection, manifests: dict[str, Manifest]) -> None:
    """Make these segments current, and delete the tombstones that the old ones had absorbed.

    Newer tombstones stay until the next time, for processes that lag behind.
    """
    horizon = min((manifest.position for manifest in read_manifests(db).values()), default=0)
    db.execute("DELETE FROM tombstones WHERE seq <= ?", (horizon,))
    db.execute("UPDATE state SET horizon = max(horizon, ?)", (horizon,))
    db.executemany(
        "INSERT OR REPLACE INTO segments VALUES (?, ?)",
        [(modality, manifest.pack()) for modality, manifest in manifests.items()],
    )
