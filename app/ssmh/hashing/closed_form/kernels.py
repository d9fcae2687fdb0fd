"""Scale a modality's features, and turn them into kernel features for a linear regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import TINY, Floats, Rows, blocks, dense, sample
from ssmh.hashing.closed_form.ridge import row_axes

KMEANS_ROUNDS, KMEANS_ROWS = 2, 6000
"""The work that goes into placing the anchors. On the validation splits, more gains nothing."""
NARROW_SHARE = 0.7
"""The narrow Gaussian's weight in the kernel. It gains little, but stored models depend on it."""
POLE_DISTANCE = 0.5
"""The constant that `Scaler` adds to rows of length about 1. Tuned; stored models depend on it."""
OUTLIER_FACTOR = 100.0
"""A row that is this many times larger than the median does not count towards the scale."""
WHITENINGS = ((1 / 2, 1e-7), (1 / 2, 1e-4), (1 / 3, 1e-5), (1 / 4, 1e-5))
"""An axis with the share v of the variance is scaled by (v + floor) ** -power,
for a (power, floor) of these. Tuned on CUB's training items and on planted data."""
MAX_WHITENED_AXES = 1024
"""Wider features are whitened within the span of at most this many rows, which bounds the time."""


@dataclass(frozen=True)
class Scaler:
    """Centres dense features and sets them on the unit sphere, whatever their magnitude.

    A constant coordinate joins them first, so that the distance from the centre is not lost.
    `scale` is a factor for each feature, or a (features, axes) matrix that whitens them.
    """

    root: bool
    centre: Floats
    scale: Floats

    @classmethod
    def fit(cls, rows: Floats, *, root: bool, standardise: bool) -> "Scaler":
        """Learn the centre and scale from `rows`, (items, features).

        `root` takes square roots first, and `standardise` gives every column the same variance.
        """
        values = _without_outliers(_rooted(rows, root))
        centre, spread = values.mean(axis=0), values.std(axis=0)
        # The floor keeps a nearly constant column from being blown up into noise.
        floor = 0.05 * np.median(spread[spread > 0]) if spread.any() else np.abs(centre).max()
        scale = 1 / np.maximum(spread, floor) if standardise else np.ones_like(spread)
        length = np.linalg.norm(spread * scale) or np.linalg.norm(centre * scale)
        return cls(root, centre, scale / length)

    def whitened(self, rows: Floats) -> Iterator["Scaler"]:
        """This scaler under each of WHITENINGS, which lift the axes along which `rows` vary little.

        A distance is blind to those axes, though they may be all that tells the classes apart.
        """
        values = (_without_outliers(_rooted(rows, self.root)) - self.centre) * self.scale
        if values.shape[1] > MAX_WHITENED_AXES:
            values = values[:: 1 + len(values) // MAX_WHITENED_AXES]
        variances, axes = row_axes(values / np.sqrt(len(values)), least=1e-10)
        for power, floor in WHITENINGS if len(variances) > 1 else ():
            gains = (variances + floor) ** -power
            gains /= np.sqrt(variances @ gains**2)
            yield replace(self, scale=self.scale[:, None] * axes * gains)

    def __call__(self, rows: Any) -> Floats:
        # In float64, where no square of a float32 overflows.
        centred = _rooted(rows, self.root) - self.centre
        values = np.empty((len(rows), self.scale.shape[-1] + 1))
        values[:, :-1] = centred @ self.scale if self.scale.ndim == 2 else centred * self.scale
        values[:, -1] = POLE_DISTANCE
        values /= np.sqrt(np.vecdot(values, values))[:, None]
        return values.astype(np.float32)


@dataclass(frozen=True)
class TfIdf:
    """Weighs tags by their rarity, and scales each row to length 1."""

    idf: Floats

    @classmethod
    def fit(cls, rows: csr_array) -> "TfIdf":
        """Count the uses of each tag in `rows`, (items, tags)."""
        uses = np.bincount(rows.indices, minlength=rows.shape[1])
        return cls((1 + np.log((1 + rows.shape[0]) / (1 + uses))).astype(np.float32))

    def __call__(self, rows: Any) -> csr_array:
        return csr_array((self.values(rows), rows.indices, rows.indptr), shape=rows.shape)

    def values(self, rows: csr_array) -> Floats:
        """The result's stored values, in the order of those in `rows`."""
        values = rows.data.astype(np.float64) * self.idf[rows.indices]
        owners = row_numbers(rows)
        return (values / np.sqrt(np.bincount(owners, values * values))[owners]).astype(np.float32)


@dataclass(frozen=True)
class Kernel:
    """Similarity of unit rows to anchors: a wide Gaussian plus a narrow one.

    The wide one is exp(x · `slopes` + `offsets`), and the narrow one is its fourth power.
    """

    slopes: Floats
    offsets: Floats

    def __call__(self, rows: Any) -> Floats:
        return self.from_products(rows @ self.slopes)

    def from_products(self, products: Floats) -> Floats:
        """The similarities, given the rows times `slopes`, which it overwrites."""
        products += self.offsets
        # Further out, the fourth power would be a denormal number, and those are very slow.
        return _two_scales(np.exp(np.maximum(products, -15, out=products), out=products))


def fit_kernel(
    rows: Any, has: Mask, count: int, rng: np.random.Generator, widening: float = 1
) -> tuple[Kernel, Floats]:
    """A kernel on k-means anchors, and the matrix that turns its values into Nyström features.

    Ridge regression on those features is kernel ridge regression, confined to the anchors.
    """
    rows = dense(rows[sample(np.flatnonzero(has), KMEANS_ROWS, rng)])
    width = widening * kernel_width(rows)
    anchors = _kmeans(rows, count, rng)
    gram = kernel_matrix(anchors.astype(np.float64), width)
    gram[np.diag_indices_from(gram)] += 1e-3
    whitener, _ = lapack.dtrtri(cholesky(gram, check_finite=False))
    # With these, the wide Gaussian of a unit row at the distance d is exp(-d² / width).
    slopes = np.ascontiguousarray(anchors.T) * np.float32(2 / width)
    offsets = -(1 + np.vecdot(anchors, anchors)) / np.float32(width)
    return Kernel(slopes, offsets), whitener.astype(np.float32)


def kernel_width(rows: Floats) -> float:
    """The mean squared distance between rows."""
    return max(2 * float(rows.var(axis=0).sum()), 0.01)


def kernel_matrix(rows: Floats, width: float) -> Floats:
    """The kernel between every two of the rows, as (rows, rows)."""
    squares = np.vecdot(rows, rows)
    distances = squares[:, None] + squares - 2 * rows @ rows.T
    return _two_scales(np.exp(-(distances / width).clip(0, 15)))


def row_numbers(rows: csr_array) -> Rows:
    """The row of each stored value."""
    return np.arange(rows.shape[0]).repeat(rows.indptr[1:] - rows.indptr[:-1])


def _two_scales(wide: Floats) -> Floats:
    mixed = wide * wide
    mixed *= wide
    mixed *= NARROW_SHARE
    mixed += 1 - NARROW_SHARE
    mixed *= wide
    return mixed


def _kmeans(rows: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` centres, by a few of Lloyd's rounds from random distinct rows."""
    _, distinct = np.unique(rows @ rng.standard_normal(rows.shape[1]), return_index=True)
    centres = rows[sample(np.sort(distinct), count, rng)]
    for _ in range(KMEANS_ROUNDS if len(distinct) > count else 0):
        halves = np.vecdot(centres, centres) / 2
        nearest = np.concatenate(
            [(rows[part] @ centres.T - halves).argmax(axis=1) for part in blocks(len(rows))]
        )
        members = csr_array((np.ones(len(rows), np.float32), (nearest, np.arange(len(rows)))))
        sizes = members.sum(axis=1)
        centres = (members @ rows / (sizes[:, None] + TINY))[sizes > 0]
    return centres


def _without_outliers(rows: Floats) -> Floats:
    sizes = np.abs(rows).max(axis=1).astype(np.float64)
    return rows[sizes <= OUTLIER_FACTOR * np.median(sizes)].astype(np.float64)


def _rooted(rows: Floats, root: bool) -> Floats:
    return np.copysign(np.sqrt(np.abs(rows)), rows) if root else rows
