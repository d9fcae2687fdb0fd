"""The pictures' sketches, and which of them are copies of each other.

All of it follows from the thumbnails. The tables are made when they are first needed, and a row
counts only while its item is there with the same thumbnail, so no write has to know of them.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from sqlite3 import Connection
from typing import NamedTuple

from ssmh.index.local.database import Database, as_json, read_state, select_in

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS sketches (
        number INTEGER PRIMARY KEY AUTOINCREMENT,  -- Another picture gets another number.
        id TEXT NOT NULL UNIQUE,
        seq INTEGER NOT NULL,       -- The item's, when it last had the thumbnail
        checksum INTEGER NOT NULL,  -- with this CRC-32.
        is_new INTEGER NOT NULL,    -- Its copies have yet to be sought.
        family INTEGER,             -- Copies share this.
        pixels INTEGER,             -- Of a copy's original, if that is known,
        bytes INTEGER,              -- and of its file.
        sketch BLOB NOT NULL
    )""",
    "CREATE INDEX IF NOT EXISTS new_sketches ON sketches (is_new) WHERE is_new",
    "CREATE INDEX IF NOT EXISTS families ON sketches (family) WHERE family IS NOT NULL",
    "CREATE TABLE IF NOT EXISTS sketched AS SELECT 0 AS head",  # The last change that was seen.
)
_PICTURE = (
    "(SELECT jpeg FROM thumbnails WHERE id = items.id AND NOT EXISTS "
    "(SELECT 1 FROM facets WHERE seq = items.seq AND key = 'kind' AND value = 'video'))"
)
_MEMBERS = (
    "SELECT family, id, pixels, bytes, checksum, "
    f"iif(items.seq = sketches.seq, NULL, ifnull({_PICTURE}, x'')) "
    "FROM sketches INDEXED BY families CROSS JOIN items USING (id) WHERE family IS NOT NULL"
)


class Sketch(NamedTuple):
    """A row of the table `sketches`."""

    number: int
    id: str
    checksum: int
    is_new: bool
    family: int | None
    sketch: bytes


class Size(NamedTuple):
    """How large an original is."""

    pixels: int | None
    bytes: int


class Copies:
    """The part of a local store that knows its copies. Processes may fill it at the same time."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def any(self) -> bool:
        """Whether any copies have been found."""
        with self._database.reading(snapshot=False) as db:
            statement = "SELECT 1 FROM sketches WHERE family IS NOT NULL LIMIT 1"
            return self._is_made(db) and bool(db.execute(statement).fetchall())

    def groups(self, ids: Sequence[str] | None = None) -> list[list[str]]:
        """List all groups of copies, or those that have one of these items. The best is first."""
        among = (
            "AND family IN (SELECT family FROM json_each(?) AS asked "
            "CROSS JOIN sketches ON sketches.id = asked.value)"
        )
        families: defaultdict[int, dict[str, Size]] = defaultdict(dict)
        with self._database.reading() as db:
            if not self._is_made(db):
                return []
            listed = [] if ids is None else [as_json(ids)]
            rows = db.execute(f"{_MEMBERS} {among * len(listed)}", listed)
            for family, item_id, pixels, size, checksum, jpeg in rows:
                if jpeg is None or zlib.crc32(jpeg) == checksum:
                    families[family][item_id] = Size(pixels, size)
        return sorted(_best_first(sizes) for sizes in families.values() if len(sizes) > 1)

    def backlog(self) -> tuple[int, int]:
        """Count the items that were written since they were sketched, and the new sketches."""
        with self._database.reading() as db:
            [(items,)] = db.execute("SELECT count(*) FROM items WHERE seq > ?", [self._head(db)])
            new = "SELECT count(*) FROM sketches WHERE is_new"
            return items, db.execute(new).fetchone()[0] if self._is_made(db) else 0

    def sketch_some(self, draw: Callable[[bytes], bytes], limit: int) -> int:
        """Go through the next `limit` written items, sketch their new thumbnails, and count them.

        After the last, the sketches of deleted items are dropped.
        """
        with self._database.reading() as db:
            if (seen := self._head(db)) == (head := read_state(db).head):
                return 0
            statement = f"SELECT seq, id, {_PICTURE} FROM items WHERE seq > ? ORDER BY seq LIMIT ?"
            items = db.execute(statement, (seen, limit)).fetchall()
            known, gone = {}, []
            if self._is_made(db):
                ids = [item_id for _, item_id, _ in items]
                known = dict(select_in(db, "SELECT id, checksum FROM sketches WHERE id", ids))
                if len(items) < limit:
                    orphans = "SELECT id FROM sketches WHERE id NOT IN (SELECT id FROM items)"
                    gone = [item_id for (item_id,) in db.execute(orphans)]
        kept, drawn = [], []
        for seq, item_id, jpeg in items:
            if known.get(item_id) == (checksum := zlib.crc32(jpeg or b"")):
                kept.append((seq, item_id))
            elif jpeg and (sketch := draw(jpeg)):
                drawn.append((item_id, seq, checksum, sketch))
            else:
                gone.append(item_id)
        with self._database.writing() as db:
            for statement in _SCHEMA:
                db.execute(statement)
            moved = "UPDATE sketched SET head = ? WHERE head = ?"
            # If another process has got ahead, what was read here may be out of date.
            if db.execute(moved, (items[-1][0] if len(items) == limit else head, seen)).rowcount:
                select_in(db, "DELETE FROM sketches WHERE id", gone)
                db.executemany("UPDATE sketches SET seq = ? WHERE id = ?", kept)
                columns = "sketches (id, seq, checksum, sketch, is_new)"
                db.executemany(f"REPLACE INTO {columns} VALUES (?, ?, ?, ?, 1)", drawn)
        return len(items)

    def sketches(self) -> list[Sketch]:
        """Read all the sketches."""
        with self._database.reading() as db:
            rows = db.execute(f"SELECT {', '.join(Sketch._fields)} FROM sketches")
            return list(map(Sketch._make, rows))

    def thumbnail(self, sketch: Sketch) -> bytes:
        """Return the thumbnail that a sketch was made of, or no bytes if that is gone."""
        with self._database.reading(snapshot=False) as db:
            rows = db.execute("SELECT jpeg FROM thumbnails WHERE id = ?", [sketch.id]).fetchall()
        return rows[0][0] if rows and zlib.crc32(rows[0][0]) == sketch.checksum else b""

    def join(
        self, sought: Sequence[int], pairs: Sequence[tuple[int, int]], sizes: Mapping[int, Size]
    ) -> None:
        """Record which sketches had their copies sought, and the pairs found, all by number."""
        with self._database.writing() as db:
            select_in(db, "UPDATE sketches SET is_new = 0 WHERE number", sought)
            db.executemany(
                "UPDATE sketches SET family = ifnull(family, number), pixels = ?, bytes = ? "
                "WHERE number = ?",
                [(*size, number) for number, size in sizes.items()],
            )
            for pair in pairs:
                if found := select_in(db, "SELECT family FROM sketches WHERE number", pair):
                    merge = "UPDATE sketches SET family = ? WHERE family = ?"
                    db.execute(merge, (*min(found), *max(found)))
            if pairs:  # It counts as a change, so that no answer from before is kept.
                db.execute("UPDATE state SET head = head + 1")

    def _head(self, db: Connection) -> int:
        return db.execute("SELECT head FROM sketched").fetchone()[0] if self._is_made(db) else 0

    def _is_made(self, db: Connection) -> bool:
        return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = 'sketched'").fetchall())


def _best_first(sizes: Mapping[str, Size]) -> list[str]:
    """Order by pixels and then by bytes. If any one's pixels are not known, go by bytes alone."""
    by_pixels = all(size.pixels for size in sizes.values())
    return sorted(sorted(sizes), key=lambda key: sizes[key][0 if by_pixels else 1 :], reverse=True)
