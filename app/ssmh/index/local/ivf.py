"""The inverted file (IVF) over a segment's embeddings, which FAISS scans with PQ FastScan.

Points are projected onto their principal axes, and clustered into *cells*. What is left of a point
beside its cell's centre is kept as a product quantiser's code (Jégou et al., 2011), of four bits
for each pair of axes. A query stays in real numbers, since a text lies far from every picture.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from ssmh.index.protocol import Floats, Ints

CODE_BYTES = 112  # At most. With the row's number, a search scans up to 120 bytes of an item.
SAMPLE_PER_CELL, ROUNDS = 32, 8  # The work of clustering. Searches adapt to the cells that result.
FEWEST_SAMPLED = 8192  # The axes and the product quantiser learn from so many points.
FIRST_CELLS = 8
FILE, _AXES = "ivf.faiss", "axes"


def cell_count(size: int) -> int:
    """The number of cells for so many rows."""
    return max(int(np.sqrt(size)), 1)


def sample_size(size: int) -> int:
    """The number of points that `write` wants to learn from."""
    return min(max(SAMPLE_PER_CELL * cell_count(size), FEWEST_SAMPLED), size)


def write(folder: Path, size: int, sample: Floats, blocks: Iterable[tuple[Ints, Floats]]) -> None:
    """Learn from the `sample` of `size` points, and code the `blocks` of rows and their points."""
    axes = _principal_axes(sample)
    projected, width = sample @ axes, axes.shape[1]
    cells = faiss.Kmeans(width, min(cell_count(size), len(sample)), niter=ROUNDS)
    cells.cp.min_points_per_centroid = 1
    cells.train(projected)
    # A point goes to the nearest centre, though a search goes by the dot product.
    metric = faiss.METRIC_INNER_PRODUCT
    index = faiss.IndexIVFPQFastScan(cells.index, width, cells.k, width // 2, 4, metric)
    index.by_residual, index.pq.cp.niter, index.pq.cp.min_points_per_centroid = True, ROUNDS, 1
    index.train(projected)
    for rows, points in blocks:
        index.add_with_ids(points @ axes, rows)
    (folder / _AXES).write_bytes(axes.astype(np.float16).data)
    # Through Python, so that a full disk raises an OSError with its number.
    with (folder / FILE).open("wb") as file:
        faiss.write_index(index, faiss.PyCallbackIOWriter(file.write))


def _principal_axes(sample: Floats) -> Floats:
    """Return `(point width, axes)`, with a long axis beside each short one, as they are stored."""
    centred = sample[:: max(len(sample) // FEWEST_SAMPLED, 1)] - sample.mean(axis=0)
    longest = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, : 4 * CODE_BYTES]
    longest = np.pad(longest, ((0, 0), (0, -longest.shape[1] % 4)))
    half = longest.shape[1] // 2
    paired = np.stack([longest[:, :half], longest[:, : half - 1 : -1]], axis=2)
    return paired.reshape(len(longest), -1).astype(np.float16).astype(np.float32)


class InvertedFile:
    """An inverted file, read into memory. Threads may search it at once."""

    def __init__(self, folder: Path) -> None:
        self._index: Any = faiss.read_index(str(folder / FILE))
        stored = np.fromfile(folder / _AXES, np.float16)
        self._axes = stored.reshape(-1, self._index.d).astype(np.float32)
        self._centres = self._index.quantizer.reconstruct_n(0, self._index.nlist)

    def search(
        self, direction: Floats, count: int, allowed: NDArray[np.bool_] | None, first: float
    ) -> Iterator[tuple[Floats, Ints]]:
        """Yield the estimated dot products and the rows of the `count` best, in ever worse cells.

        It starts with the share `first` of the cells, and each step doubles the cells read so far.
        """
        query = direction @ self._axes
        promises = self._centres @ query
        order = np.argsort(-promises)
        options = faiss.SearchParametersIVF()
        if allowed is not None:
            bits = np.packbits(allowed, bitorder="little")
            options.sel = selector = faiss.IDSelectorBitmap(len(bits), faiss.swig_ptr(bits))  # noqa: F841
        start, stop = 0, max(int(first * len(order)), FIRST_CELLS)
        while len(cells := order[start:stop]):
            scores, rows = np.empty(count, np.float32), np.empty(count, np.int64)
            options.nprobe, offsets = len(cells), promises[cells]
            arrays = map(faiss.swig_ptr, (cells, offsets, scores, rows))
            self._index.search_preassigned_c(
                1, faiss.swig_ptr(query), count, *arrays, False, options
            )
            found = rows >= 0
            yield scores[found], rows[found]
            start, stop = stop, 2 * stop
