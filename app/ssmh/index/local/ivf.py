"""The inverted file (IVF) over a segment's codes.

Codes are clustered into *cells*, and a search reads only the few nearest cells, its *probes*.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from ssmh.index.protocol import Codes, Ints

MAX_CELLS = 8192  # A power of two, since `segment` keeps a cell's number in a score's low bits.
POINTS_PER_CELL = 32  # The size of the training sample. Training time grows with it.
ROUNDS = 5  # Clustering can be rough, since the probes are calibrated on whatever cells result.
CALIBRATION_QUERIES = 256  # Enough for the recall at 10 to be measured on 2,560 hits.
TARGET_RECALL = {10: 0.997, 200: 0.97}
"""By the number of neighbours. A hit is right if it is no farther than the true last one."""
PROBES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 1024)  # The counts to try.
WORTHWHILE_SHARE = 0.3  # Past this share of the codes, a flat scan is as quick.


@dataclass(frozen=True)
class Fit:
    """How well the cells suit the codes now, and how well they did when they were trained."""

    probes: int
    share: float  # The share of the codes that a search reads.
    trained_share: float
    trained_size: int
    added: int = 0

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Fit":
        """Read what `to_json` wrote."""
        trained = fields["trained_share"], fields["trained_size"]
        return cls(fields["probes"], fields["share"], *trained, fields["added"])

    def to_json(self) -> dict[str, Any]:
        """Return the stored form, which is part of a segment's manifest."""
        return {
            "probes": self.probes,
            "share": self.share,
            "trained_share": self.trained_share,
            "trained_size": self.trained_size,
            "added": self.added,
        }

    @property
    def is_worthwhile(self) -> bool:
        """Whether searching the cells is quicker than scanning all codes."""
        return self.share < WORTHWHILE_SHARE

    @property
    def outdated(self) -> bool:
        """Whether most codes are new since training, or searches have come to cost double."""
        return self.added > self.trained_size or self.share > 2 * self.trained_share


@dataclass(frozen=True)
class InvertedFile:
    """A trained inverted file, with each row's cell."""

    index: Any  # faiss.IndexBinaryIVF, whose ids are rows of the segment.
    cells: NDArray[np.int32]  # Shaped (rows,).
    fit: Fit
    _lists: dict[int, Ints] = field(default_factory=dict)

    def rows_in(self, cell: int) -> Ints:
        """Return a cell's rows in the order they were added, without copying them."""
        if cell not in self._lists:
            lists = self.index.invlists
            size, ids = lists.list_size(cell), lists.get_ids(cell)
            self._lists[cell] = faiss.rev_swig_ptr(ids, size) if size else np.empty(0, np.int64)
        return self._lists[cell]


def train(flat: Any, codes: Codes, order: Ints) -> InvertedFile:
    """Cluster `codes`, `(rows, bytes)`, into about 3√rows cells, and calibrate the probes.

    `flat` is an exact index of the same codes. Each cell lists its rows as they come in `order`.
    """
    cell_count = min(2 ** round(np.log2(3 * np.sqrt(len(codes)))), MAX_CELLS)
    index = _empty_index(_centroids(codes, cell_count))
    cells = _assign(index, codes)
    probes, share = _fill(index, flat, codes, cells, order)
    return InvertedFile(index, cells, Fit(probes, share, share, len(codes)))


def refill(
    old: InvertedFile, kept: NDArray[np.bool_], flat: Any, codes: Codes, order: Ints
) -> InvertedFile:
    """Fill the old cells again. `codes` holds the `kept` old rows, and then the new ones."""
    index = _empty_index(old.index.quantizer.reconstruct_n(0, old.index.nlist))
    new = codes[np.count_nonzero(kept) :]
    cells = np.concatenate([old.cells[kept], _assign(index, new)])
    probes, share = _fill(index, flat, codes, cells, order)
    fit = replace(old.fit, probes=probes, share=share, added=old.fit.added + len(new))
    return InvertedFile(index, cells, fit)


def _centroids(codes: Codes, count: int) -> Codes:
    """Cluster by k-majority. FAISS's k-means takes ten times as long for equal recall."""
    sample = _sample(codes, POINTS_PER_CELL * count, np.random.default_rng(0))
    centroids = sample[:count]
    for _ in range(ROUNDS):
        cells = faiss.knn_hamming(sample, centroids, 1)[1][:, 0]
        bits = np.unpackbits(centroids, axis=1)
        # The old centroid has half a vote, which breaks ties and keeps an empty cell in place.
        half = (np.bincount(cells, minlength=count) + 0.5) / 2
        for bit in range(bits.shape[1]):
            ones = np.bincount(cells, sample[:, bit // 8] >> (7 - bit % 8) & 1, count)
            bits[:, bit] = ones + bits[:, bit] / 2 > half
        centroids = np.packbits(bits, axis=1)
    # Equal codes give equal centroids, of which all but one would waste a probe.
    return np.unique(centroids, axis=0)


def _empty_index(centroids: Codes) -> Any:
    quantizer = faiss.IndexBinaryFlat(8 * centroids.shape[1])
    quantizer.add(centroids)
    return faiss.IndexBinaryIVF(quantizer, quantizer.d, len(centroids))


def _assign(index: Any, codes: Codes) -> NDArray[np.int32]:
    if not len(codes):
        return np.empty(0, np.int32)
    return index.quantizer.search(codes, 1)[1][:, 0].astype(np.int32)


def _fill(
    index: Any, flat: Any, codes: Codes, cells: NDArray[np.int32], order: Ints
) -> tuple[int, float]:
    """Add the codes. Return the fewest probes that reach the recall, and the share they read."""
    added = codes[order], order, cells[order].astype(np.int64)
    index.add_core(len(codes), *map(faiss.swig_ptr, added))
    queries = _likely_queries(codes)
    depth = min(max(TARGET_RECALL), len(codes))
    truth = flat.search(queries, depth)[0]
    # The calibration is only a sample, and this many probes cost next to nothing.
    fewest = min(index.nlist // 100, 32)
    for probes in (*(count for count in PROBES if fewest <= count < index.nlist), index.nlist):
        index.nprobe = probes
        found = index.search(queries, depth)[0]
        if all(
            np.mean(found[:, :k] <= truth[:, :k][:, -1:]) >= target
            for k, target in TARGET_RECALL.items()
        ):
            break
    visited = index.quantizer.search(queries, probes)[1]
    read = np.bincount(cells, minlength=index.nlist)[visited].sum(axis=1).mean()
    return probes, float(read / len(codes))


def _likely_queries(codes: Codes) -> Codes:
    """Imitate queries by stored codes that take a quarter of their bits from another code.

    A query says less than an item does. It falls between the clusters, where it needs more probes.
    """
    rng = np.random.default_rng(1)
    own, other = (_sample(codes, CALIBRATION_QUERIES, rng) for _ in range(2))
    borrowed = np.packbits(rng.random((len(own), 8 * codes.shape[1])) < 0.25, axis=1)
    return own & ~borrowed | other & borrowed


def _sample(codes: Codes, count: int, rng: np.random.Generator) -> Codes:
    return codes[rng.choice(len(codes), min(count, len(codes)), replace=False)]
