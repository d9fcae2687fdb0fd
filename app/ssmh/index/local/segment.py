"""A segment: what searches need of the items that a run of changes wrote, in immutable files.

Its manifest is kept in SQLite, so it is never mistaken for that of another store or moment. The
embeddings stay in SQLite too, and are read only for candidates.
"""

import logging
import mmap
import secrets
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.arrays import Floats, Ints
from ssmh.files import staged
from ssmh.index.local import facets, ivf
from ssmh.index.local.postings import NO_POSTINGS, Postings, as_rows
from ssmh.index.local.vectors import FRAMED, Vectors
from ssmh.index.protocol import Codes, Space
from ssmh.index.records import UNREADABLE, Embeddings
from ssmh.items import MAX_FRAMES
from ssmh.seals import seal, unseal

logger = logging.getLogger(__name__)

CACHED_TERMS = 128  # Each takes at most a bit for each row.
FEWEST_INDEXED = 1000  # Fewer rows get no inverted file. Every search scores them all.
_CODED_AT_ONCE = 8192  # Rows, which bounds the memory of a write.
_SEQS, _CODES, _MODALITIES, _TERMS, _CARRIERS = "seqs", "codes", "modalities", "terms", "carriers"
_PIVOTS, _FACETS = "pivots", "facets"
_ALL = ""  # The key of the manifests' row. Earlier releases had a row for each modality.


@dataclass(frozen=True)
class Manifest:
    """What SQLite records of a segment: its folder's name, its size and its files' checksums."""

    name: str
    position: int  # The last change that it reflects.
    size: int
    checksums: dict[str, int]


def read_manifests(db: Connection) -> list[Manifest]:
    """Read the current segments' manifests, from the oldest changes to the newest."""
    rows = db.execute("SELECT manifest FROM segments WHERE modality = ?", [_ALL])
    try:
        return [Manifest(**fields) for (packed,) in rows for fields in orjson.loads(unseal(packed))]
    except UNREADABLE:  # The segments are then rebuilt.
        return []


def save_manifests(db: Connection, manifests: list[Manifest]) -> None:
    """Make these segments current, and delete the tombstones that all the old ones had absorbed.

    Newer tombstones stay until the next time, for processes that lag behind.
    """
    horizon = min((manifest.position for manifest in read_manifests(db)), default=0)
    db.execute("DELETE FROM tombstones WHERE seq <= ?", (horizon,))
    db.execute("UPDATE state SET horizon = max(horizon, ?)", (horizon,))
    db.execute("DELETE FROM segments")
    db.execute("INSERT INTO segments VALUES (?, ?)", (_ALL, seal(orjson.dumps(manifests))))


class Segment:
    """An open segment, whose rows are numbered from 0.

    Only the inverted file is read into memory. The other files are mapped, so workers share them.
    """

    def __init__(self, space: Space, manifest: Manifest, folder: Path) -> None:
        self.manifest, self.position, self.size = manifest, manifest.position, manifest.size
        self.seqs: Ints = _mapped(folder / _SEQS, np.int64)
        self.codes: Codes = _mapped(folder / _CODES, np.uint8, padded_bytes(space))
        self.modalities = _mapped(folder / _MODALITIES, np.bool_, len(space.modalities))
        terms, rows = _mapped(folder / _TERMS, np.int64), _mapped(folder / _CARRIERS, np.uint32)
        self.carriers = lru_cache(CACHED_TERMS)(Postings(terms, rows).carriers)
        pivots = facets.unpack_pivots((folder / _PIVOTS).read_bytes())
        self.facets = facets.SortedFacets(pivots, _mapped(folder / _FACETS, np.uint32))
        self.inverted = (
            ivf.InvertedFile(folder, self.size) if ivf.FILE in manifest.checksums else None
        )


def load(
    root: Path, space: Space, manifests: list[Manifest], held: Iterable[Segment] = ()
) -> tuple[Segment, ...]:
    """Open those segments that are not `held` already.

    They end before one that is missing or damaged, and the rest will be rebuilt.
    """
    known, segments = {each.manifest.name: each for each in held}, []
    for manifest in manifests:
        folder = root / manifest.name
        try:
            segments.append(known.get(manifest.name) or _checked(space, manifest, folder))
        except (OSError, RuntimeError) as error:
            _warn_once(folder, str(error))
            break
    return tuple(segments)


def _checked(space: Space, manifest: Manifest, folder: Path) -> Segment:
    if any(_checksum(folder / name) != crc for name, crc in manifest.checksums.items()):
        raise OSError("a checksum differs")
    return Segment(space, manifest, folder)


@lru_cache(maxsize=64)
def _warn_once(folder: Path, cause: str) -> None:
    logger.warning("The index in %s is unusable (%s); rebuilding it from the items.", folder, cause)


def write(root: Path, db: Connection, vectors: Vectors, after: int, position: int) -> Manifest:
    """Write a segment under `root`, of the changes from `after` to `position`."""
    space, name, size, postings = vectors.space, secrets.token_hex(8), 0, [NO_POSTINGS]
    with staged(root / name) as folder:
        folder.mkdir()
        with (
            (folder / _SEQS).open("wb") as numbers,
            (folder / _CODES).open("wb") as codes,
            (folder / _MODALITIES).open("wb") as modalities,
        ):
            for block in vectors.blocks(db, after, position):
                numbers.write(block.seqs.data)
                codes.write(codes_in(space, block.vectors).data)
                modalities.write(block.modalities.data)
                postings.append(block.postings.moved(size))
                size += len(block.seqs)
        merged, seqs = Postings.merged(postings), _mapped(folder / _SEQS, np.int64)
        (folder / _TERMS).write_bytes(merged.terms.data)
        (folder / _CARRIERS).write_bytes(merged.rows.data)
        # Reading the facets in order takes a pass over them all, so only the first has them.
        _write_facets(folder, seqs, () if after else facets.runs(db))

        def points(wanted: Ints) -> tuple[Ints, Floats]:
            found, packed = vectors.packed(db, wanted)
            return rows_of(seqs, found), Embeddings.unpack(packed, space.parts).points()

        def frames(videos: Ints) -> tuple[Ints, Floats]:
            owners, _, embeddings = vectors.frames(db, seqs[videos])
            return videos[owners], embeddings.points()

        sampled = np.random.default_rng(0).choice(seqs, ivf.sample_size(size), replace=False)
        if len(sample := points(np.sort(sampled))[1]) >= FEWEST_INDEXED:
            pieces = np.array_split(seqs, -(-size // _CODED_AT_ONCE))
            videos, step = as_rows(merged.carriers(FRAMED)), _CODED_AT_ONCE // MAX_FRAMES
            some = (videos[start : start + step] for start in range(0, len(videos), step))
            ivf.write(folder, space, size, sample, map(points, pieces), map(frames, some))
        checksums = {path.name: _checksum(path) for path in folder.iterdir()}
    return Manifest(name, position, size, checksums)


def _write_facets(folder: Path, seqs: Ints, runs: Iterable[facets.Run]) -> None:
    pivots: dict[str, list[facets.Pivot]] = {}
    with (folder / _FACETS).open("wb") as file:
        end = 0
        for key, value, numbers in runs:
            rows = rows_of(seqs, np.sort(numbers)).astype(np.uint32)
            file.write(rows.data)
            end += len(rows)
            if value is not None:
                pivots.setdefault(key, []).append(facets.Pivot(value, end - len(rows), end))
    (folder / _PIVOTS).write_bytes(facets.pack_pivots(pivots))


def codes_in(space: Space, vectors: NDArray[np.uint8]) -> Codes:
    """Return the codes that rows start with, padded to a length that FAISS scans twice as fast."""
    padded = np.zeros((len(vectors), padded_bytes(space)), np.uint8)
    padded[:, : space.bits // 8] = vectors[:, : space.bits // 8]
    return padded


def padded_bytes(space: Space) -> int:
    """The length of a padded code."""
    count = space.bits // 8
    return max(4, 1 << (count - 1).bit_length()) if count <= 32 else count


def rows_of(seqs: NDArray[Any], wanted: NDArray[Any]) -> Ints:
    """Return the index in the sorted `seqs` of each of `wanted`, leaving out those not there."""
    if not len(seqs):
        return np.empty(0, np.int64)
    rows = np.searchsorted(seqs, wanted)
    return rows[seqs.take(rows, mode="clip") == wanted]


def _mapped(path: Path, dtype: type, *row: int) -> NDArray[Any]:
    """Map a file with all its pages at once, which spares a first search many page faults."""
    flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
    with path.open("rb") as file:
        content = path.stat().st_size and mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ)
    return np.frombuffer(content or b"", dtype).reshape(-1, *row)


def _checksum(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return crc
