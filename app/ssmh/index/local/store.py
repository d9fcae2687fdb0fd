"""The local back end: `ItemIndex` on SQLite and FAISS."""

import logging
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from sqlite3 import Connection

from ssmh.arrays import Floats
from ssmh.errors import Conflict, SSMHError
from ssmh.files import flush_to_disk, remove
from ssmh.index import records
from ssmh.index.local import audit, tables
from ssmh.index.local.compaction import Compactor
from ssmh.index.local.copies import Copies
from ssmh.index.local.database import DATABASE_NAME, Database, read_state, remove_log, select_in
from ssmh.index.local.pages import Listing
from ssmh.index.local.searcher import Searcher
from ssmh.index.local.switching import Switch
from ssmh.index.local.upgrade import upgrade
from ssmh.index.local.vocabulary import Vocabulary
from ssmh.index.protocol import (
    Codes,
    Counts,
    Encode,
    Encoded,
    ItemIndex,
    ModelChanged,
    OriginalRow,
    Page,
    Query,
    Renewal,
    Rewritten,
    Space,
    Stored,
    same_form,
    the_one,
)
from ssmh.index.scoring import Request
from ssmh.index.words import Clause
from ssmh.items import Item
from ssmh.locks import locked
from ssmh.progress import Progress

logger = logging.getLogger(__name__)

CHECKED_BYTES = 64 << 20  # A larger file is checked only by a backup, so that it opens quickly.
_IN_USE = "in-use.lock"
_SEGMENTS = "index"
_FILED = "SELECT id, stamp, digest, size, state FROM originals WHERE"


class LocalIndex(Listing, Vocabulary, ItemIndex):
    """An `ItemIndex` in a folder, which any number of processes may open at once."""

    remote = False

    def __init__(self, folder: Path, *, ivf_threshold: int = 20_000) -> None:
        self._folder = folder
        with ExitStack() as resources:
            resources.enter_context(locked(folder / _IN_USE, shared=True))
            self._database = Database(folder / DATABASE_NAME, audit.check_structure)
            resources.callback(self._database.close)
            upgrade(self._database)
            self._resources = resources.pop_all()
        self._searcher = Searcher(self._database, folder / _SEGMENTS, ivf_threshold)
        self._compactor = Compactor(self._database, self._searcher, folder / _SEGMENTS)
        self.copy_store = Copies(self._database)

    def model(self) -> str | None:
        with self._database.reading(snapshot=False) as db:
            space = read_state(db).space
        return space.model if space else None

    def space(self, model: str) -> Space:
        with self._database.reading(snapshot=False) as db:
            return read_state(db).space_of(model)

    def revision(self) -> Hashable:
        return self._searcher.revision()

    def upsert(self, model: str, items: Sequence[Item], encoded: Encoded) -> None:
        rows = tables.Rows(items)
        with self._writing() as db:
            read_state(db).space_of(model)
            tables.insert(db, rows, encoded)
            tables.set_thumbnails(db, items)

    def find(self, item_ids: Sequence[str], *, damaged: bool = False) -> dict[str, Item]:
        with self._database.reading() as db:
            return tables.find(db, item_ids, damaged=damaged)

    def rewrite(
        self, item_ids: Sequence[str], change: Callable[[dict[str, Item], str], Rewritten]
    ) -> None:
        with self._writing() as db:
            if not (space := read_state(db).space):
                return
            found = tables.find(db, item_ids)
            jpegs = {key: records.thumbnail_of(item) for key, item in found.items()}
            items, encoded, withdrawn, removed = change(found, space.model)
            tables.delete(db, removed)
            tables.withdraw(db, withdrawn)
            if items and encoded is None:
                tables.renumber(db, tables.Rows(items, with_words=False))
            elif items and encoded:
                tables.insert(db, tables.Rows(items), encoded)
            jpegs |= dict.fromkeys([*removed, *(item.id for item in withdrawn)])
            renewed = [e for e in items if records.thumbnail_of(e) != (jpegs.get(e.id) or b"")]
            tables.set_thumbnails(db, [*renewed, *withdrawn])

    def filed(self, folder: str) -> Iterable[OriginalRow]:
        with self._database.reading(snapshot=False) as db:
            return db.execute(f"{_FILED} folder = ?", [os.fsencode(folder)]).fetchall()

    def copies(self, digests: Collection[str]) -> Iterable[OriginalRow]:
        with self._database.reading() as db:
            return select_in(db, f"{_FILED} digest", list(digests))

    def get(self, item_id: str) -> Stored | None:
        with self._database.reading() as db:
            return the_one(tables.select_stored(db, "WHERE id = ?", [item_id]))

    def thumbnail(self, item_id: str) -> bytes | None:
        with self._database.reading() as db:
            statement = "SELECT jpeg FROM thumbnails JOIN items USING (id) WHERE id = ?"
            rows = db.execute(statement, (item_id,)).fetchall()
        return records.unpack_thumbnail(item_id, rows[0][0]) if rows else None

    def scan(
        self, *, thumbnails: bool = False, withdrawn: bool = False, damaged: bool = False
    ) -> Iterator[Item]:
        with self._database.reading() as db:
            found = tables.scan(db, thumbnails=thumbnails, withdrawn=withdrawn)
            with closing(found):
                yield from records.intact(found, or_damaged=damaged)

    def counts(self) -> Counts:
        with self._database.reading() as db:
            return tables.read_counts(db)

    def answer(self, model: str, requests: Sequence[Request], query: Query) -> list[Page]:
        return self._searcher.answer(model, requests, query)

    def examples(
        self, model: str, modality: str, key: str | Clause, limit: int
    ) -> tuple[Codes, Floats]:
        return self._searcher.examples(model, modality, key, limit)

    def switch(
        self, space: Space, encode: Encode, progress: Progress, renewal: Renewal = same_form
    ) -> None:
        with locked(self._folder / "switch.lock"):
            Switch(self._database, self._compactor, space, encode, progress, renewal).run()

    def load(self) -> None:
        if self._database.path.stat().st_size <= CHECKED_BYTES:
            try:
                self._mend()
            except SSMHError as error:  # Whatever can still be read is served.
                logger.error("%s", error)
        with suppress(ModelChanged):
            self._searcher.refresh()

    def maintain(self, *, settle: bool = False) -> None:
        self._compactor.run(settle=settle)
        self._database.release_cache()

    def save_as(self, folder: Path) -> None:
        """Copy the items as of one moment into a new store, without holding up writers.

        Raises Conflict if any is damaged. What is derived from them is worked out again.
        """
        self._mend()
        self.verify()
        folder.mkdir(parents=True, exist_ok=True)
        with self._database.reading(snapshot=False) as db:
            db.execute("VACUUM INTO ?", (str(folder / DATABASE_NAME),))
        copy = Database(folder / DATABASE_NAME)
        with copy.writing() as db:
            db.execute("DELETE FROM segments")
            audit.recount(db)
        copy.close()

    def verify(self) -> None:
        """Check the whole file and every item. Raises Conflict if anything is damaged."""
        with self._database.reading() as db:
            audit.check_structure(db)
            if spoilt := audit.damaged_ids(db):
                raise records.damaged(*spoilt)

    def close(self) -> None:
        self._resources.close()

    def _mend(self) -> None:
        """Repair damage that lies only in what follows from the items, such as an index."""
        with suppress(Conflict), self._database.reading() as db:
            audit.check_structure(db)
            return
        with self._database.writing() as db:
            audit.repair(db)
        logger.warning("%s was damaged, and is repaired. No item is lost.", self._database.path)

    @contextmanager
    def _writing(self) -> Iterator[Connection]:
        with self._database.writing() as db:
            yield db
            if tables.read_count(db, "damaged"):  # Nothing tells what that item had counted for.
                audit.recount(db)


@contextmanager
def replace_store(folder: Path, replacement: Path) -> Iterator[None]:
    """Keep `folder` closed during the block, then move the closed store `replacement` into it."""
    with locked(folder / _IN_USE, wait=False) as held:
        if not held:
            raise Conflict(
                "store_in_use", f"A running ssmh is using {folder}. Stop it, then try again."
            )
        yield
        target = folder / DATABASE_NAME
        if target.exists():
            # Opening applies a crashed process's log first, so a crash here loses nothing.
            with suppress(SSMHError):
                Database(target).close()
        remove_log(target)
        flush_to_disk(replacement / DATABASE_NAME)
        (replacement / DATABASE_NAME).replace(target)
        flush_to_disk(folder)
        remove(folder / _SEGMENTS)
