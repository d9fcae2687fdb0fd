"""A segment: one modality's codes, embeddings and words up to some change, in immutable files.

Its manifest is kept in SQLite, so it is never mistaken for that of another store or moment.
"""

import logging
import mmap
import secrets
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.files import staged
from ssmh.index.local import facets, ivf
from ssmh.index.local.postings import Postings
from ssmh.index.local.tables import VectorBlock
from ssmh.index.protocol import Codes, Floats, Ints, Space, spread_evenly
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request
from ssmh.index.shortlists import SCORED_AT_ONCE

logger = logging.getLogger(__name__)

MEAN_ROWS = 64  # A cell's mean embedding is taken over this many rows, to keep rewrites quick.
CACHED_TERMS = 128  # Each takes at most a bit for each row.
CACHED_REQUESTS = 512  # Each takes 2 bytes for each cell.
_COPIED_AT_ONCE = 16384  # Rows, which bounds the memory of a rewrite.
_CELL_NUMBERS, _CELL_MASK = np.arange(ivf.MAX_CELLS, dtype=np.uint32), np.uint32(ivf.MAX_CELLS - 1)
_FLAT, _IVF, _CELLS, _SEQS, _EMBEDDINGS = "flat.faiss", "ivf.faiss", "cells", "seqs", "embeddings"
_TERMS, _CARRIERS, _MEANS, _PIVOTS, _FACETS = "terms", "carriers", "means", "pivots", "facets"


@dataclass(frozen=True)
class Manifest:
    """What SQLite records of a segment: its folder's name, its sizes and its files' checksums."""

    name: str
    position: int  # The last change that it reflects.
    size: int
    checksums: dict[str, int]
    fit: ivf.Fit | None
    postings: int

    def pack(self) -> bytes:
        """Write the stored form, which is JSON."""
        fields = {
            "name": self.name,
            "position": self.position,
            "size": self.size,
            "checksums": self.checksums,
            "fit": self.fit and self.fit.to_json(),
            "postings": self.postings,
        }
        return orjson.dumps(fields)

    @classmethod
    def unpack(cls, packed: bytes) -> "Manifest":
        """Read what `pack` wrote."""
        fields = orjson.loads(packed)
        fit = fields["fit"] and ivf.Fit.from_json(fields["fit"])
        name, position, size = fields["name"], fields["position"], fields["size"]
        return cls(name, position, size, fields["checksums"], fit, fields["postings"])


class Segment:
    """An open segment, or an empty one if there is no manifest.

    Only the inverted file is read into memory. The other files are mapped, so workers share them.
    """

    def __init__(
        self, space: Space, manifest: Manifest | None = None, folder: Path = Path()
    ) -> None:
        self.manifest = manifest
        self.position = manifest.position if manifest else 0
        self.size = manifest.size if manifest else 0
        self.flat = (
            _read_index(folder / _FLAT, faiss.IO_FLAG_MMAP_IFC) if manifest else _flat_index(space)
        )
        self.codes = _codes_in(self.flat)
        self.seqs: Ints = _mapped(folder / _SEQS, np.int64, self.size)
        self.embeddings = _mapped(folder / _EMBEDDINGS, np.uint8, self.size, space.packed_bytes)
        count = manifest.postings if manifest else 0
        self.postings = Postings(
            _mapped(folder / _TERMS, np.int64, count), _mapped(folder / _CARRIERS, np.uint32, count)
        )
        self.carriers = lru_cache(CACHED_TERMS)(self.postings.carriers)
        self.facets = facets.SortedFacets({}, np.empty(0, np.uint32))
        if manifest and _PIVOTS in manifest.checksums:  # An earlier release wrote none.
            pivots = facets.unpack_pivots((folder / _PIVOTS).read_bytes())
            count = max((each[-1].stop for each in pivots.values()), default=0)
            self.facets = facets.SortedFacets(pivots, _mapped(folder / _FACETS, np.uint32, count))
        self.inverted: ivf.InvertedFile | None = None
        if manifest and manifest.fit:
            cells = _mapped(folder / _CELLS, np.int32, self.size)
            self.inverted = ivf.InvertedFile(_read_index(folder / _IVF), cells, manifest.fit)
            # Means are stored by column, so that a query reads only the parts that it uses.
            means = _mapped(folder / _MEANS, np.float32, space.width, self.inverted.index.nlist).T
            scales = np.ones((len(means), len(space.parts)), np.float32)
            ranked = partial(_best_cells, Embeddings(means, scales, space.parts))
            self.best_cells = lru_cache(CACHED_REQUESTS)(ranked)


def _best_cells(means: Embeddings, request: Request) -> NDArray[np.uint16]:
    """Order the cells from the best score to the worst.

    Each score gets its cell's number in its low bits, so that a plain sort does this in a tenth of
    `argsort`'s time.
    """
    scores = request.rough_score(means)
    # Floats that are not negative sort as their bits do, and their sign bit can be shifted out.
    keys = (scores.max() - scores).astype(np.float32, copy=False).view(np.uint32) << 1
    keys &= ~_CELL_MASK
    keys |= _CELL_NUMBERS[: len(keys)]
    keys.sort()
    return (keys & _CELL_MASK).astype(np.uint16)


def load(root: Path, space: Space, manifest: Manifest | None) -> Segment:
    """Open a segment. If it is missing or damaged, return an empty one, which will be rebuilt."""
    if manifest is None:
        return Segment(space)
    folder = root / manifest.name
    try:
        if all(_checksum(folder / name) == crc for name, crc in manifest.checksums.items()):
            return Segment(space, manifest, folder)
        cause = "a checksum differs"
    except (OSError, RuntimeError) as error:
        cause = str(error)
    _warn_once(folder, cause)
    return Segment(space)


@lru_cache(maxsize=64)
def _warn_once(folder: Path, cause: str) -> None:
    logger.warning("The index in %s is unusable (%s); rebuilding it from the items.", folder, cause)


def write(
    root: Path,
    space: Space,
    old: Segment,
    dead: Ints,
    new: Iterable[VectorBlock],
    runs: Iterable[facets.Run],
    position: int,
    train_from: int | None,
) -> Manifest:
    """Write a new segment under `root`, and return its manifest.

    It holds the rows of `old` except those whose numbers are `dead`, then the `new` blocks, and the
    facets' `runs`. With `train_from`, it gets a newly trained inverted file if it has at least that
    many rows. With None, it keeps the cells of `old`.
    """
    name = secrets.token_hex(8)
    kept = np.ones(old.size, bool)
    kept[rows_of(old.seqs, dead)] = False
    flat, postings = _flat_index(space), [old.postings.among(kept)]
    with staged(root / name) as folder:
        folder.mkdir()
        with (folder / _SEQS).open("wb") as seqs, (folder / _EMBEDDINGS).open("wb") as embeddings:

            def append(numbers: Ints, codes: Codes, packed: NDArray[np.uint8]) -> None:
                seqs.write(numbers.tobytes())
                flat.add(codes)
                embeddings.write(packed.tobytes())

            for start in range(0, old.size, _COPIED_AT_ONCE):
                rows = start + np.flatnonzero(kept[start : start + _COPIED_AT_ONCE])
                append(old.seqs[rows], old.codes.take(rows, 0), old.embeddings.take(rows, 0))
            for block in new:
                postings.append(block.postings.moved(flat.ntotal))
                append(block.seqs, *split_vectors(space, block.vectors))
        _write_facets(folder, _mapped(folder / _SEQS, np.int64, flat.ntotal), runs)
        merged = Postings.merged(postings)
        (folder / _TERMS).write_bytes(merged.terms.data)
        (folder / _CARRIERS).write_bytes(merged.rows.data)
        packed = _mapped(folder / _EMBEDDINGS, np.uint8, flat.ntotal, space.packed_bytes)
        inverted = None
        if train_from is not None and flat.ntotal >= train_from:
            inverted = ivf.train(flat, _codes_in(flat), _longest_first(space, packed))
        elif train_from is None and old.inverted and flat.ntotal:
            inverted = ivf.refill(
                old.inverted, kept, flat, _codes_in(flat), _longest_first(space, packed)
            )
        _write_index(folder / _FLAT, flat)
        if inverted:
            _write_index(folder / _IVF, inverted.index)
            (folder / _CELLS).write_bytes(inverted.cells.data)
            (folder / _MEANS).write_bytes(_cell_means(space, inverted, packed).T.tobytes())
        checksums = {path.name: _checksum(path) for path in folder.iterdir()}
    fit = inverted.fit if inverted else None
    return Manifest(name, position, flat.ntotal, checksums, fit, len(merged.terms))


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


def _longest_first(space: Space, packed: NDArray[np.uint8]) -> Ints:
    """Order the rows by their embeddings' lengths, since long ones win most dot products."""
    squares = np.zeros(len(packed), np.float32)
    for start in range(0, len(packed), SCORED_AT_ONCE):
        rows = slice(start, start + SCORED_AT_ONCE)
        block = Embeddings.unpack(packed[rows], space.parts)
        for levels, scales in map(block.part, range(len(space.parts))):
            squares[rows] += np.vecdot(levels, levels) * scales**2
    return np.argsort(-squares, kind="stable")


def _cell_means(space: Space, inverted: ivf.InvertedFile, packed: NDArray[np.uint8]) -> Floats:
    means = np.zeros((inverted.index.nlist, space.width), np.float32)
    for cell, mean in enumerate(means):
        if len(rows := inverted.rows_in(cell)):
            rows = rows[spread_evenly(len(rows), MEAN_ROWS)]
            mean[:] = Embeddings.unpack(packed[rows], space.parts).floats().mean(axis=0)
    return means


def split_vectors(space: Space, vectors: NDArray[np.uint8]) -> tuple[Codes, NDArray[np.uint8]]:
    """Split stored vectors, a row per item, into padded codes and packed embeddings."""
    return pad(vectors[:, : space.bits // 8]), vectors[:, space.bits // 8 :]


def pad(codes: Codes) -> Codes:
    """Pad `(items, bytes)` codes with zeros to a power of two, which FAISS scans twice as fast."""
    padded = np.zeros((len(codes), _padded_bytes(codes.shape[1])), np.uint8)
    padded[:, : codes.shape[1]] = codes
    return padded


def rows_of(seqs: NDArray[Any], wanted: NDArray[Any]) -> Ints:
    """Return the index in the sorted `seqs` of each of `wanted`, leaving out those not there."""
    if not len(seqs):
        return np.empty(0, np.int64)
    rows = np.searchsorted(seqs, wanted)
    return rows[seqs.take(rows, mode="clip") == wanted]


def _padded_bytes(count: int) -> int:
    return max(4, 1 << (count - 1).bit_length()) if count <= 32 else count


def _flat_index(space: Space) -> Any:
    return faiss.IndexBinaryFlat(8 * _padded_bytes(space.bits // 8))


def _codes_in(flat: Any) -> Codes:
    """View the index's own memory. The view is valid while the index lives and does not grow."""
    if not flat.ntotal:
        return np.empty((0, flat.code_size), np.uint8)
    return faiss.rev_swig_ptr(flat.xb.data(), flat.xb.size()).reshape(flat.ntotal, -1)


def _mapped(path: Path, dtype: type, *shape: int) -> NDArray[Any]:
    """Map a file with all its pages at once, which spares a first search many page faults."""
    if not shape[0]:
        return np.empty(shape, dtype)
    flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
    with path.open("rb") as file:
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ))


def _read_index(path: Path, flags: int = 0) -> Any:
    return faiss.read_index_binary(str(path), flags)


def _write_index(path: Path, index: Any) -> None:
    # Through Python, so that a full disk raises an OSError with its number.
    path.write_bytes(faiss.serialize_index_binary(index).data)


def _checksum(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return crc
