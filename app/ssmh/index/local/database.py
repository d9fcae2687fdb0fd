"""The SQLite file: its schema, its connections, and statements on many rows."""

import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from ssmh.arrays import Ints
from ssmh.errors import Conflict, SSMHError, Unavailable
from ssmh.files import check_format, disk_full, remove, staged
from ssmh.index.protocol import ModelChanged, Space
from ssmh.index.records import UNREADABLE
from ssmh.locks import locked

DATABASE_NAME = "items.sqlite"
FORMAT_VERSION = 4
LOCK_WAIT_SECONDS = 120  # Long, so that a writer outwaits another's large batch.
IDLE_READERS = 8  # Connections kept open for reuse. A burst of reads opens and closes more.
PAGE_BYTES = 32768  # A smaller page holds so few rows of features that a fifth of it stays empty.
LOG_BYTES = 32 << 20  # The write-ahead log is folded into the file at this size.
OLDEST_SQLITE = (3, 32)  # Earlier ones take only 999 values in a statement.
_GARBLED = ("Could not decode", "no such column", "no such index")  # Errors that damage causes.
_FAULTS = (sqlite3.DatabaseError, *UNREADABLE)
ROWS_PER_BLOCK = 8192  # Rows are read in blocks to bound the memory.
_PER_STATEMENT = 500  # Ids or rows. Their values stay far below SQLite's limit of 32,766.
AMONG = "IN (SELECT value FROM json_each(?))"  # Of a list that comes `as_json`.

WORDS_SCHEMA = (
    """CREATE TABLE vocabulary (
        key TEXT PRIMARY KEY,
        spelling TEXT NOT NULL,
        items INTEGER NOT NULL,
        written INTEGER NOT NULL,
        tagged INTEGER NOT NULL,
        changed INTEGER NOT NULL
    ) WITHOUT ROWID""",
    "CREATE INDEX written_words ON vocabulary (key, written) WHERE written > 0",
    "CREATE INDEX recent_tags ON vocabulary (changed DESC) WHERE tagged > 0",
)
LIBRARY_SCHEMA = (
    # Derived from the items, so that a sync can list a folder's without reading them.
    """CREATE TABLE originals (
        id TEXT PRIMARY KEY,
        folder BLOB NOT NULL,
        stamp TEXT NOT NULL,
        digest TEXT NOT NULL,
        size INTEGER NOT NULL,
        state TEXT NOT NULL
    ) WITHOUT ROWID""",
    "CREATE TABLE withdrawn (id TEXT PRIMARY KEY, card BLOB NOT NULL, inputs BLOB NOT NULL)",
    # The inputs that items will have once the model that is being switched to is active.
    "CREATE TABLE next_inputs (seq INTEGER PRIMARY KEY, inputs BLOB NOT NULL)",
)
_CODES = (
    "seq INTEGER PRIMARY KEY, modalities TEXT NOT NULL, vector BLOB NOT NULL, terms BLOB NOT NULL"
)

# Every change takes the next number, `seq`, and a changed item is written again under it. So any
# process finds what happened since change n by two range reads, on the codes and on the tombstones.
_SCHEMA = f"""
BEGIN;
CREATE TABLE state (
    head INTEGER NOT NULL,     -- The last change.
    horizon INTEGER NOT NULL,  -- Tombstones up to here are forgotten.
    side INTEGER NOT NULL,     -- The codes table of the active model.
    space TEXT,                -- The active model.
    next_space TEXT,           -- The model that is filling the other codes table,
    filled INTEGER NOT NULL    -- and the change that it has reached.
);
INSERT INTO state VALUES (0, 0, 0, NULL, NULL, 0);
CREATE TABLE items (
    seq INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    labelled INTEGER NOT NULL,
    card BLOB NOT NULL,
    inputs BLOB NOT NULL
);
CREATE INDEX items_by_labelled ON items (labelled);
CREATE TABLE thumbnails (id TEXT PRIMARY KEY, jpeg BLOB NOT NULL);
CREATE TABLE facets (seq INTEGER, key TEXT, value, PRIMARY KEY (seq, key, value)) WITHOUT ROWID;
CREATE INDEX facets_by_value ON facets (key, value);
-- `modalities` has a character per modality of the model: 1 where the item is to be found under it.
-- `vector` is the code, then the packed embedding. `terms` stand for the words that it carries.
CREATE TABLE codes_0 ({_CODES});
CREATE TABLE codes_1 ({_CODES});
CREATE TABLE tombstones (seq INTEGER PRIMARY KEY, dead INTEGER NOT NULL);
CREATE TABLE counts (name BLOB PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE segments (modality TEXT PRIMARY KEY, manifest BLOB NOT NULL);
{";".join(WORDS_SCHEMA + LIBRARY_SCHEMA)};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class State(NamedTuple):
    """The row of the table `state`, whose schema explains the fields."""

    head: int
    horizon: int
    side: int
    space: Space | None

    def space_of(self, model: str) -> Space:
        """Return the active space if it is this model's. Raises ModelChanged otherwise."""
        if self.space is None or self.space.model != model:
            raise ModelChanged
        return self.space


def read_state(db: sqlite3.Connection) -> State:
    """Read the last change's number and the active model."""
    [(head, horizon, side, space)] = db.execute("SELECT head, horizon, side, space FROM state")
    return State(head, horizon, side, _parse_space(space) if space else None)


def format_space(space: Space) -> str:
    """Write a model's description as the table `state` holds it."""
    return orjson.dumps(space.to_json()).decode()


@lru_cache(maxsize=8)
def _parse_space(text: str) -> Space:
    return Space.from_json(orjson.loads(text))


class Database:
    """One process's connections to the file: one for writing, and a pool for reading.

    The file is created if it is missing. When something fails oddly, `check` is asked whether
    damage explains it, and raises if so.
    """

    def __init__(
        self, path: Path, check: Callable[[sqlite3.Connection], object] = read_state
    ) -> None:
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            raise Conflict(
                "old_sqlite",
                f"This Python has SQLite {sqlite3.sqlite_version}, and ssmh needs 3.32 or later. "
                "Use a newer system, or a Python from conda-forge.",
            )
        self.path, self._write_lock_file = path, path.with_name("write.lock")
        self._readers: list[sqlite3.Connection] = []
        self._write_lock = threading.Lock()
        self._changes_seen, self._check = 0, check
        with self._explaining():
            with locked(path.with_name("create.lock")):
                self._write_lock_file.touch()  # A full disk may not allow this later.
                if not path.exists():
                    self._create()
                if not path.stat().st_size:  # SQLite would take it for new, and drop its log.
                    raise self._damaged("it is empty")
                self._writer = self._connect()
                [(version,)] = self._writer.execute("PRAGMA user_version")
                check_format(f"The item store {path}", version, FORMAT_VERSION)
                if version < 1:
                    raise self._damaged("it has no format")
                self._writer.execute("PRAGMA journal_mode = WAL")
                [(page_bytes,)] = self._writer.execute("PRAGMA page_size")
                self.version: int = version  # Before any upgrade.
            # FULL, so that a commit outlives a power cut as well as a crash.
            self._writer.executescript(
                "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -32768;"
                f"PRAGMA wal_autocheckpoint = {LOG_BYTES // page_bytes};"
                f"PRAGMA journal_size_limit = {2 * LOG_BYTES};"
            )

    @contextmanager
    def reading(self, *, snapshot: bool = True) -> Iterator[sqlite3.Connection]:
        """Lend a connection. With `snapshot`, it sees the store as it is at its first statement."""
        with self._explaining():
            try:
                db = self._readers.pop()
            except IndexError:
                db = self._connect()
                # Mapped pages cost no system call, and no memory of this process's own.
                db.execute(f"PRAGMA mmap_size = {1 << 40}")
            try:
                if snapshot:
                    db.execute("BEGIN")
                yield db
            finally:
                db.rollback()
                if len(self._readers) < IDLE_READERS:
                    self._readers.append(db)
                else:
                    db.close()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Run the block as one transaction, with every other writer shut out."""
        with self._write_lock, self._explaining(), ExitStack() as stack, self._writer:
            self._writer.execute("BEGIN IMMEDIATE")
            # Before 3.51.3, a write during another's checkpoint can lose commits (SQLite's
            # "WAL-reset bug"). A commit runs its checkpoint, so hold this until it returns.
            stack.enter_context(locked(self._write_lock_file))
            yield self._writer

    def release_cache(self) -> None:
        """Free the writer's page cache, if nothing was written since the last call."""
        if self._write_lock.acquire(blocking=False):
            try:
                if self._writer.total_changes == self._changes_seen:
                    self._writer.execute("PRAGMA shrink_memory")
                self._changes_seen = self._writer.total_changes
            finally:
                self._write_lock.release()

    def close(self) -> None:
        """Close the writer and the idle readers."""
        with self._write_lock:
            while self._readers:
                self._readers.pop().close()
            self._writer.close()

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(
            self.path, LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
        )

    def _create(self) -> None:
        """The file appears whole, so one without tables is known to be damaged."""
        remove_log(self.path)
        with staged(self.path) as staging, closing(sqlite3.connect(staging)) as db:
            db.executescript(f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA synchronous = OFF;{_SCHEMA}")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except SSMHError:
            raise
        except _FAULTS as error:
            if explained := self._explain(error):
                raise explained from error
            raise

    def _damaged(self, cause: object) -> Conflict:
        message = f"{self.path} is damaged ({cause}). Restore it from a backup."
        return Conflict("damaged_store", message)

    def _explain(self, error: Exception) -> SSMHError | None:
        name = getattr(error, "sqlite_errorname", "")
        # A quota or a file size limit shows as a failed write, not as SQLITE_FULL.
        if name in ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE"):
            return disk_full(self.path.parent)
        if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")) or str(error).startswith(_GARBLED):
            return self._damaged(error)
        if name.startswith(("SQLITE_BUSY", "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")):
            return Unavailable(
                "store_unavailable",
                f"{self.path} cannot be used ({error}). Check the folder's permissions and that "
                "no other program holds the file, then try again.",
            )
        try:
            with closing(self._connect()) as db:
                self._check(db)
        except _FAULTS as fault:
            return self._damaged(fault)
        return None


def remove_log(path: Path) -> None:
    """Delete a closed database's write-ahead log, which must never be applied to another file."""
    for suffix in ("-wal", "-shm"):
        remove(path.with_name(path.name + suffix))


def as_json(values: Iterable[Any]) -> str:
    """Write values as one parameter, which `json_each` takes apart."""
    return orjson.dumps(list(values)).decode()


def select_in(db: sqlite3.Connection, statement: str, values: Sequence[Any]) -> list[Any]:
    """Run `statement IN (values)` in pieces that SQLite accepts, and return all rows."""
    rows = []
    for start in range(0, len(values), _PER_STATEMENT):
        part = values[start : start + _PER_STATEMENT]
        rows += db.execute(f"{statement} IN ({','.join('?' * len(part))})", part).fetchall()
    return rows


def read_numbers(
    db: sqlite3.Connection, rows: str, values: Sequence[Any], column: str = "seq"
) -> Ints:
    """Read a column of `FROM rows` as one text, five times faster than by a tuple per row."""
    [(text,)] = db.execute(f"SELECT group_concat({column}) FROM {rows}", values)
    return np.fromstring(text, np.int64, sep=",") if text else np.empty(0, np.int64)


def insert_many(db: sqlite3.Connection, table: str, cells: Sequence[Any], width: int) -> None:
    """Insert rows of `width` cells, many to a statement, since each waits for the GIL."""
    row = f"({','.join('?' * width)})"
    for start in range(0, len(cells), _PER_STATEMENT * width):
        part = cells[start : start + _PER_STATEMENT * width]
        if len(part) == _PER_STATEMENT * width:
            db.execute(f"INSERT INTO {table} VALUES {','.join([row] * _PER_STATEMENT)}", part)
        else:  # Statements of every length would crowd the statement cache.
            db.executemany(
                f"INSERT INTO {table} VALUES {row}",
                [part[at : at + width] for at in range(0, len(part), width)],
            )
