"""The inverted file (IVF) over a segment's embeddings, which FAISS scans with PQ FastScan.

Points are projected onto their principal axes, and clustered into *cells*. What is left of a point
beside its cell's centre is kept as a product quantiser's code (Jégou et al., 2011), of four bits
for each pair of axes. A query stays in real numbers, since a text lies far from every picture.
"""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats, Ints
from ssmh.index.protocol import Space

CODE_BYTES = 112  # At most. With the row's number, a search scans up to 120 bytes of an item.
SAMPLE_PER_CELL, ROUNDS = 32, 8  # The work of clustering. Searches adapt to the cells that result.
FEWEST_SAMPLED = 8192  # The axes and the product quantiser learn from so many points.
USUAL_SPREAD = 4  # A cell's variances count the usual ones as so many more points.
LOWEST = -3  # In standard deviations. FAISS's 16-bit scores may overflow at a lower radius.
FILE, _AXES, _VARIANCES, _OWNERS = "ivf.faiss", "axes", "variances", "owners"


def cell_count(size: int) -> int:
    """The number of cells for so many rows."""
    return max(int(np.sqrt(size)), 1)


def sample_size(size: int) -> int:
    """The number of points that `write` wants to learn from."""
    return min(max(SAMPLE_PER_CELL * cell_count(size), FEWEST_SAMPLED), size)


def write(
    folder: Path,
    space: Space,
    size: int,
    sample: Floats,
    blocks: Iterable[tuple[Ints, Floats]],
    frames: Iterable[tuple[Ints, Floats]] = (),
) -> None:
    """Learn from the `sample` of `size` points, and code the `blocks` of rows and their points.

    The `frames` are further points of some rows. They are numbered on from `size`.
    """
    scales = _scales(space, sample).astype(np.float16)
    stored = np.vstack([scales, _mean_and_axes(sample * scales)]).astype(np.float16)
    mean, axes = stored[1].astype(np.float32), stored[2:].T.astype(np.float32)
    projected, width = (sample * scales - mean) @ axes, axes.shape[1]
    cells = faiss.Kmeans(width, cell_count(size), niter=ROUNDS, min_points_per_centroid=1)
    cells.train(projected)
    # A point goes to the nearest centre, though a search goes by the dot product.
    metric = faiss.METRIC_INNER_PRODUCT
    index = faiss.IndexIVFPQFastScan(cells.index, width, cells.k, width // 2, 4, metric)
    index.by_residual, index.pq.cp.niter, index.pq.cp.min_points_per_centroid = True, ROUNDS, 1
    index.train(projected)
    for rows, points in blocks:
        index.add_with_ids((points * scales - mean) @ axes, rows)
    owners = np.empty(0, np.int64)
    for rows, points in frames:
        numbers = size + len(owners) + np.arange(len(rows))
        index.add_with_ids((points * scales - mean) @ axes, numbers)
        owners = np.append(owners, rows)
    if len(owners):
        (folder / _OWNERS).write_bytes(np.append(np.arange(size), owners).data)
    index.quantizer = by_product = faiss.IndexFlatIP(width)
    by_product.add(cells.centroids)
    # Through Python, so that a full disk raises an OSError with its number.
    with (folder / FILE).open("wb") as file:
        faiss.write_index(index, faiss.PyCallbackIOWriter(file.write))
    (folder / _AXES).write_bytes(stored.data)
    (folder / _VARIANCES).write_bytes(_variances(cells, projected).data)


def _scales(space: Space, sample: Floats) -> Floats:
    """Return a factor for each value that evens out the parts, whose sizes say nothing of worth."""
    variances, scales = sample.var(axis=0), np.zeros(space.point_width, np.float32)
    for number, part in enumerate(space.parts):
        spread = np.sqrt(variances[part].sum() / np.sqrt(part.stop - part.start))
        scales[part] = scales[space.width + number] = spread
    scales[-1] = scales.max()
    least = 1e-3 * scales[-1] + 1e-30
    return least / np.maximum(scales, least)


def _mean_and_axes(sample: Floats) -> Floats:
    """Return the mean and then the principal axes, as rows. Each long axis pairs a short one."""
    mean = sample.mean(axis=0)
    centred = sample[:: max(len(sample) // FEWEST_SAMPLED, 1)] - mean
    axes = np.linalg.eigh(centred.T @ centred)[1].T[::-1][: 4 * CODE_BYTES]
    longer, shorter = np.split(np.pad(axes, ((0, -len(axes) % 4), (0, 0))), 2)
    return np.vstack([mean, np.stack([longer, shorter[::-1]], axis=1).reshape(-1, len(mean))])


def _variances(cells: Any, projected: Floats) -> Floats:
    """Return how each cell's points vary along each axis, as `(cells, axes)`."""
    own = cells.assign(projected)[1]
    squares = np.square(projected - cells.centroids[own])
    sums = np.tile(USUAL_SPREAD * squares.mean(axis=0), (cells.k, 1))
    np.add.at(sums, own, squares)
    return (sums / (np.bincount(own, minlength=cells.k)[:, None] + USUAL_SPREAD - 1)).astype("f4")


class InvertedFile:
    """An inverted file, read into memory. Threads may search it at once."""

    def __init__(self, folder: Path, size: int) -> None:
        has_frames = (folder / _OWNERS).exists()
        self.owners = np.fromfile(folder / _OWNERS, np.int64) if has_frames else None  # By point.
        self.size = size if self.owners is None else len(self.owners)
        self.index: Any = faiss.read_index(str(folder / FILE))
        self.centres = self.index.quantizer.reconstruct_n(0, self.index.nlist)
        self.variances = np.fromfile(folder / _VARIANCES, np.float32).reshape(self.centres.shape)
        stored = np.fromfile(folder / _AXES, np.float16).astype(np.float32)
        stored = stored.reshape(self.index.d + 2, -1)
        self.mean_and_axes = stored[1:] / stored[0]


class Scan:
    """Estimates the dot products of some `directions` with the `allowed` rows of an inverted file.

    `means` and `spreads` are their means and standard deviations, as `(cells, directions)`. If it
    `has_frames`, a row is found once for each of its points.
    """

    def __init__(
        self, inverted: InvertedFile, directions: Floats, allowed: NDArray[np.bool_] | None
    ) -> None:
        projected = directions @ inverted.mean_and_axes.T
        self._offsets, self._queries = projected[:, 0], np.ascontiguousarray(projected[:, 1:])
        self.means = inverted.centres @ self._queries.T + self._offsets
        self.spreads = np.sqrt(inverted.variances @ np.square(self._queries.T))
        self._owners, self.has_frames = inverted.owners, inverted.owners is not None
        if self.has_frames and allowed is not None:
            allowed = allowed[self._owners]
        self._index, self._size, self._allowed = inverted.index, inverted.size, _selector(allowed)

    def best(self, cells: Ints, count: int) -> tuple[Ints, Floats]:
        """Return these cells' best rows along the only direction, and their products."""
        fetched = count
        while True:
            points, products = self._best_points(cells, fetched)
            rows = self._rows(points)
            if not self.has_frames or len(rows) < fetched or len(np.unique(rows)) >= count:
                return rows, products
            fetched *= 4

    def _best_points(self, cells: Ints, count: int) -> tuple[Ints, Floats]:
        scores, rows = np.empty(count, np.float32), np.empty(count, np.int64)
        options, means = faiss.SearchParametersIVF(), self.means[cells, 0]
        options.nprobe, options.sel = len(cells), self._allowed
        query, *arrays = map(faiss.swig_ptr, (self._queries, cells, means, scores, rows))
        self._index.search_preassigned_c(1, query, count, *arrays, False, options)
        return rows[rows >= 0], scores[rows >= 0, None]

    def above(self, cells: Ints, least: Floats) -> tuple[Ints, Floats]:
        """Return these cells' rows that reach `least` in every direction, and their products.

        Listing a row costs ten times what scanning it does, so the strictest direction goes first.
        """
        strictness = ((least - self.means[cells]) / (self.spreads[cells] + 1e-30)).max(axis=0)
        radii = np.where(strictness > LOWEST, least - self._offsets, -1e30)
        chosen = faiss.SearchParameters(sel=faiss.IDSelectorBatch(cells))
        options, selector = faiss.SearchParametersIVF(), self._allowed
        options.nprobe, options.quantizer_params = len(cells), chosen
        rows, columns = np.empty(0, np.int64), dict[int, Floats]()
        # FAISS finds nothing along a direction of zeros.
        for number in filter(lambda each: self._queries[each].any(), np.argsort(-strictness)):
            if columns and strictness.max() > LOWEST:
                selector = _selector(self._marked(rows))
            options.sel, query = selector, self._queries[number, None]
            _, along, found = self._index.range_search(query, float(radii[number]), params=options)
            if not len(found):
                return found, np.empty((0, len(least)), np.float32)
            if columns:  # Each direction has its own order of cells.
                self._places[rows] = np.arange(len(rows), dtype=np.int32)
                places = self._places.take(found)
                columns = {each: column.take(places) for each, column in columns.items()}
            rows, columns[number] = found, along
        products = np.zeros((len(least), len(rows)), np.float32)
        products[list(columns)] = list(columns.values())
        return self._rows(rows), products.T + self._offsets

    def _rows(self, points: Ints) -> Ints:
        return points if self._owners is None else self._owners[points]

    def _marked(self, rows: Ints) -> NDArray[np.bool_]:
        mask = np.zeros(self._size, bool)
        mask[rows] = True
        return mask

    @cached_property
    def _places(self) -> NDArray[np.int32]:
        return np.empty(self._size, np.int32)


def _selector(mask: NDArray[np.bool_] | None) -> Any:
    return None if mask is None else faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little"))
