"""Compaction: writing recent changes as a segment, which takes in the smaller ones before it."""

import time
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from pyroaring import BitMap

from ssmh.files import remove
from ssmh.index.local import segment
from ssmh.index.local.database import Database
from ssmh.index.local.searcher import Searcher
from ssmh.index.local.segment import Manifest, read_manifests, save_manifests
from ssmh.index.local.shard import Shard
from ssmh.index.local.vectors import Vectors
from ssmh.index.protocol import ModelChanged
from ssmh.locks import locked

MIN_CHANGES = 1_000  # Every search scores the rows that are in no segment, so they are kept few.
MERGE_RATIO = 1.5
"""A segment stays while it is this many times as large as all that follows. So segments are few,
and a row is rewritten only about once for each doubling of the collection."""
DEAD_SHARE = 0.25  # A segment is rewritten when so many of its rows are dead.
PAUSE_FACTOR, LONGEST_PAUSE = 3, 20.0
"""After a write, compaction pauses this many times as long as that took, up to so many seconds."""


class Compactor:
    """Decides when the segments are out of date, and writes a new one."""

    def __init__(self, database: Database, searcher: Searcher, root: Path) -> None:
        self._database = database
        self._searcher = searcher
        self._root = root
        self._paused_until = 0.0

    def lock(self, *, wait: bool = True) -> AbstractContextManager[bool]:
        """Take the lock of the one process that may write segments or change the model."""
        return locked(self._root.with_name("index.lock"), wait=wait)

    def run(self, *, settle: bool) -> None:
        """Write a segment if one is due. `settle` skips the pause and waits its turn."""
        with suppress(ModelChanged):
            if self._plan() and (settle or time.monotonic() >= self._paused_until):
                started = time.monotonic()
                try:
                    self._compact(wait=settle)
                finally:
                    pause = min(PAUSE_FACTOR * (time.monotonic() - started), LONGEST_PAUSE)
                    self._paused_until = time.monotonic() + pause

    def write(self, vectors: Vectors, after: int, position: int) -> Manifest:
        """Write a segment of the changes from `after` to `position`. The caller holds the lock.

        It holds no snapshot, which would keep the log from shrinking. None is needed, since an item
        is never changed under its number, and one that goes meanwhile leaves a tombstone.
        """
        with self._database.reading(snapshot=False) as db:
            return segment.write(self._root, db, vectors, after, position)

    def sweep(self) -> None:
        """Delete the files that no manifest names. The caller holds the lock."""
        with self._database.reading() as db:
            named = {manifest.name for manifest in read_manifests(db)}
        for path in self._root.glob("*"):
            if path.name not in named:
                remove(path)

    def _compact(self, *, wait: bool) -> None:
        with self.lock(wait=wait) as held:
            # Another process may have done the work while this one waited.
            if not held or not (plan := self._plan()):
                return
            shard, kept = plan
            after = kept[-1].position if kept else 0
            manifest = self.write(shard.vectors, after, shard.position)
            with self._database.writing() as db:
                save_manifests(db, [*kept, manifest])
            self._searcher.refresh()
            self.sweep()

    def _plan(self) -> tuple[Shard, list[Manifest]] | None:
        """Return the shard, and the segments that the next leaves as they are, if one is due."""
        shard = self._searcher.refresh()
        kept = [each.manifest for each in shard.segments]
        with self._database.reading() as db:
            is_due = not kept or kept != read_manifests(db)
        live, starts = BitMap().union(*shard.live.values()), shard.starts
        for number, each in enumerate(kept):
            if live.range_cardinality(*starts[number : number + 2]) < (1 - DEAD_SHARE) * each.size:
                kept, is_due = kept[:number], True
                break
        if not is_due and shard.position - kept[-1].position < MIN_CHANGES:
            return None
        while kept:
            later = live.range_cardinality(starts[len(kept)], shard.size)
            if kept[-1].size >= max(MERGE_RATIO * later, segment.FEWEST_INDEXED):
                break
            kept.pop()
        return shard, kept
