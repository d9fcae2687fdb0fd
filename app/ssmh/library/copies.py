"""The pass that finds copies: it sketches new thumbnails, and checks those that look alike."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from heapq import nlargest
from math import isqrt
from pathlib import Path
from typing import NamedTuple

import faiss
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ssmh.answers import Duplicates
from ssmh.arrays import Floats
from ssmh.errors import Conflict, SSMHError
from ssmh.features.pictures import copies as pictures
from ssmh.features.pictures import decoding
from ssmh.index import LocalIndex
from ssmh.index.local.copies import Copies, Size, Sketch
from ssmh.items import Picture
from ssmh.service import Catalog
from ssmh.service.files.originals import located
from ssmh.waiting import give_way

STEP = 128  # Items. A step takes about half a second.
NEIGHBOURS = 8  # Of each view.
MAX_MISSES, PERSISTENT_COSINE = 4, 0.92
"""An item's candidates are checked until one is no copy, or a few if they are this near."""
FEW_SKETCHES, CELLS_READ = 2000, 8  # Among more, only the nearest cells are searched.
FEW_WAITING = 500  # A request leaves more than this to the process that follows the folder.


class _Candidate(NamedTuple):
    """A view of the row `original` looks like the whole of the row `copy`."""

    cosine: float
    original: int
    view: int
    copy: int


def steps(catalog: Catalog) -> Iterator[tuple[int, int]]:
    """Bring the groups of copies up to date, and yield how much is done of how much.

    Each step is stored, so the pass may be dropped at any one. On Milvus it does nothing.
    """
    if not isinstance(catalog.index, LocalIndex):
        return
    store, done = catalog.index.copy_store, 0
    written, new = store.backlog()
    total = 2 * written + new  # An item is sketched, and then its copies are sought.
    while count := store.sketch_some(pictures.sketch, STEP):
        yield min(done := done + count, total), total
    if new := store.backlog()[1]:
        for sought in _seek(catalog, store):
            yield done + sought, max(total, done + new, done + sought)


def duplicates(catalog: Catalog) -> Duplicates:
    """List the groups of copies, after doing what is left of the pass."""
    if not isinstance(catalog.index, LocalIndex):
        raise Conflict(
            "local_only",
            "Copies are found only in the local index, and this collection is in Milvus. "
            "Index the pictures without SSMH_MILVUS_URI to find them.",
        )
    store = catalog.index.copy_store
    if not catalog.settings.library or sum(store.backlog()) <= FEW_WAITING:
        for _ in steps(catalog):
            give_way()
    return {"groups": store.groups()}


def _seek(catalog: Catalog, store: Copies) -> Iterator[int]:
    """Seek the copies of the new sketches, and yield how many of those are done."""
    rows = store.sketches()
    new, old = ([n for n, row in enumerate(rows) if row.is_new == flag] for flag in (True, False))
    if not new:
        return
    # A new picture may be the crop of an old one, which only the old one's views show.
    near: defaultdict[int, list[_Candidate]] = defaultdict(list)
    for _, found in _candidates(rows, old, new, 8 * STEP):
        for each in found:
            near[each.copy] = nlargest(NEIGHBOURS, [*near[each.copy], each])
        yield 0
    families, done = DisjointSet(row.family or row.number for row in rows), 0
    for block, found in _candidates(rows, new, range(len(rows)), STEP):
        for each in found:
            near[each.original].append(each)
        pairs = [pair for n in block for pair in _checked(store, rows, near.pop(n, []), families)]
        sizes = {row.number: _size(catalog, store, row) for pair in pairs for row in pair}
        numbers = [(first.number, second.number) for first, second in pairs]
        store.join([rows[n].number for n in block], numbers, sizes)
        yield (done := done + len(block))


def _candidates(
    rows: list[Sketch], originals: Sequence[int], copies: Sequence[int], step: int
) -> Iterator[tuple[Sequence[int], list[_Candidate]]]:
    """Yield blocks of the `originals`, each with those of the `copies` that are near its views."""
    if not originals:
        return
    # One stands for all that are equal, or they would be each other's only neighbours.
    wholes = {rows[n].sketch[: pictures.WIDTH]: n for n in reversed(copies)}
    points, listed = _unit(b"".join(wholes)), list(wholes.values())
    is_large = min(len(originals), len(listed)) > FEW_SKETCHES
    kind = f"IVF{isqrt(len(listed))},Flat" if is_large else "Flat"
    index = faiss.index_factory(pictures.WIDTH, kind, faiss.METRIC_INNER_PRODUCT)
    if is_large:
        index.nprobe = CELLS_READ
    faiss.omp_set_num_threads(1)
    index.train(points)
    index.add(points)
    for start in range(0, len(originals), step):
        block = originals[start : start + step]
        found = index.search(_unit(b"".join(rows[n].sketch for n in block)), NEIGHBOURS)
        cosines, places = (each.reshape(len(block), len(pictures.VIEWS), -1) for each in found)
        near = [
            _Candidate(cosines[n, view, rank], block[n], view, listed[places[n, view, rank]])
            for n, view, rank in np.argwhere(cosines >= pictures.MIN_COSINE).tolist()
        ]
        yield block, near


def _unit(sketches: bytes) -> Floats:
    points = np.frombuffer(sketches, np.int8).reshape(-1, pictures.WIDTH).astype(np.float32)
    faiss.normalize_L2(points)
    return points


def _checked(
    store: Copies, rows: list[Sketch], candidates: list[_Candidate], families: DisjointSet
) -> Iterator[tuple[Sketch, Sketch]]:
    """Yield those of one item's candidates that are copies, and merge their `families`."""
    missed: set[frozenset[int]] = set()
    for cosine, original, view, copy in sorted(candidates, reverse=True):
        if len(missed) >= (MAX_MISSES if cosine >= PERSISTENT_COSINE else 1):
            return
        pair = rows[original], rows[copy]
        keys = [row.family or row.number for row in pair]
        if families.connected(*keys) or frozenset(keys) in missed:
            continue
        first, second = (pictures.opened(store.thumbnail(row)) for row in pair)
        if first and second and pictures.is_copy(first, second, view):
            families.merge(*keys)
            yield pair
        else:
            missed.add(frozenset(keys))


def _size(catalog: Catalog, store: Copies, row: Sketch) -> Size:
    """The size that the thumbnail records. For one of an earlier release, the file is asked."""
    image = pictures.opened(jpeg := store.thumbnail(row))
    if recorded := image and pictures.original_size(image):
        return Size(*recorded)
    stored = catalog.index.get(row.id)
    if not (file := stored and located(stored.item, catalog.settings)):
        return Size(None, len(jpeg))
    with suppress(SSMHError, OSError, SyntaxError, ValueError):
        with decoding.opened(Picture(Path(file.path))) as content:
            width, height = decoding.header(content, row.id).size
        return Size(width * height if width > 1 else None, file.size)
    return Size(None, file.size)
