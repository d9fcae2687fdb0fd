"""Features of picture files and of training words, kept by content for a quick second run."""

import hashlib
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from ssmh.arrays import Floats
from ssmh.features.words.encoders import TextEncoder
from ssmh.items import Frames, Vector
from ssmh.progress import Progress

MAX_BYTES = 4 << 30  # Beyond this size, the oldest entries are removed.
_WORDS_AT_ONCE = 64  # Words embedded between two reports of progress.

_SCHEMA = """
CREATE TABLE IF NOT EXISTS entries (
    key BLOB NOT NULL UNIQUE, features BLOB NOT NULL, thumbnail BLOB NOT NULL, crc INTEGER NOT NULL
)
"""
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class FeatureCache:
    """One extractor's view of a SQLite file that all extractors, threads and processes share.

    It only ever saves time: whatever goes wrong with it counts as a miss.
    """

    def __init__(self, folder: Path, signature: str, max_bytes: int = MAX_BYTES) -> None:
        self._path = folder / "features-1.sqlite"
        self._signature = signature
        self._max_bytes = max_bytes

    def get(self, digests: Sequence[bytes]) -> dict[bytes, Vector]:
        """The vectors that are known, by the digest of their file."""
        found = {}
        with self._ignoring_errors(), closing(self._connect()) as db:
            for digest in digests:
                key = self._key(digest)
                row = db.execute(
                    "SELECT CAST(features AS BLOB), CAST(thumbnail AS BLOB), crc "
                    "FROM entries WHERE key = ?",
                    (key,),
                ).fetchone()
                if row and None not in row and row[2] == zlib.crc32(key + row[0] + row[1]):
                    found[digest] = self._unpacked(row[0], row[1])
        return found

    def put(self, vectors: Mapping[bytes, Vector]) -> None:
        """Store vectors by the digest of their file, and make room if the cache is full."""
        rows = []
        for digest, vector in vectors.items():
            row = self._key(digest), _packed(vector), vector.thumbnail or b""
            rows.append((*row, zlib.crc32(b"".join(row))))
        with self._ignoring_errors(), closing(self._connect()) as db, db:
            db.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
            if _used_bytes(db) > self._max_bytes:
                # The oldest go. Twice as many as came in, so that the file soon fits again.
                db.execute(
                    "DELETE FROM entries WHERE rowid IN "
                    "(SELECT rowid FROM entries ORDER BY rowid LIMIT ?)",
                    (2 * len(rows),),
                )

    def forget(self, digests: Sequence[bytes]) -> None:
        """Remove what any extractor made of these files."""
        if digests and self._path.exists():
            with self._ignoring_errors(), closing(self._connect()) as db, db:
                db.execute("PRAGMA secure_delete = ON")
                ranges = [(digest, digest + b"\xff") for digest in digests]
                db.executemany("DELETE FROM entries WHERE key >= ? AND key < ?", ranges)

    def _unpacked(self, packed: bytes, thumbnail: bytes) -> Vector:
        if not (count := len(packed) % 4 and packed[-1]):
            return Vector(np.frombuffer(packed, "<f4").copy(), self._signature, thumbnail)
        at = tuple(np.frombuffer(packed, "<f8", count).tolist())
        rows = np.frombuffer(packed[8 * count : -1], "<f4").reshape(count, -1)
        return Vector(rows[0], self._signature, thumbnail, Frames(at, rows))

    def _key(self, digest: bytes) -> bytes:
        return digest + self._signature.encode()

    def _connect(self) -> sqlite3.Connection:
        # The thumbnails show users' photos, so a new folder is private.
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        db = sqlite3.connect(self._path, timeout=2)
        try:
            db.execute("PRAGMA synchronous = OFF")
            db.execute(_SCHEMA)
        except sqlite3.Error:
            db.close()
            raise
        return db

    @contextmanager
    def _ignoring_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, UnicodeError, sqlite3.Error) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGED or isinstance(error, UnicodeError):
                with suppress(OSError):
                    self._path.unlink()


def encode_words(
    encoder: TextEncoder, words: Sequence[str], folder: Path, progress: Progress
) -> Floats:
    """Embed words as `encoder.encode_many` does, through the cache in `folder`."""
    cache = FeatureCache(folder, f"{encoder.signature}/words")
    vectors = np.empty((len(words), encoder.width), np.float32)
    for start in range(0, len(words), _WORDS_AT_ONCE):
        progress("Reading words", start, len(words))
        block = words[start : start + _WORDS_AT_ONCE]
        digests = [hashlib.sha256(word.encode(errors="replace")).digest() for word in block]
        found = cache.get(digests)
        missing = {key: word for key, word in zip(digests, block, strict=True) if key not in found}
        made = map(Vector, encoder.encode_many(list(missing.values())))
        cache.put(fresh := dict(zip(missing, made, strict=True)))
        found |= fresh
        vectors[start : start + len(block)] = [found[key].values for key in digests]
        progress("Reading words", start + len(block), len(words))
    return vectors


def _packed(vector: Vector) -> bytes:
    """A video's has its seconds, its frames' features, and one odd byte with their number."""
    if not (frames := vector.frames):
        return vector.values.astype("<f4").tobytes()
    at, values = np.array(frames.at, "<f8"), frames.values.astype("<f4")
    return at.tobytes() + values.tobytes() + bytes([len(at)])


def _used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        db.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size
