"""A compact copy of an item's features, by which pictures resemble each other."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr

from ssmh.hashing.arrays import (
    TINY,
    Floats,
    Matrix,
    Views,
    capped_rows,
    count_items,
    present,
    sample,
    unit_rows,
)
from ssmh.hashing.closed_form.kernels import TfIdf

WIDTH, ALL_WIDTH = 192, 384
"""The most values for one modality, and for all. On validation splits of Corel5k and Flickr8k,
128 for one lose .005 of a new word's MAP, and 256 gain nothing."""
PAIRED_WIDTH = 1280
"""A word may point any way among a picture-and-text model's features, so up to this many stay."""
PAIRED_RADIUS = 2.0
"""Such features keep their proportions up to this distance from the centre, twice a typical
picture's. Stored embeddings depend on it."""
CONSTANT_COORDINATE = 0.25
"""Any value above 0 lets the cosine be read back. Stored embeddings depend on this one."""
FEWEST_FITTED = 8  # Fewer rows say too little of how far the others will lie from their centre.
PCA_ROWS, POWER_ROUNDS, SPARE_AXES = 4000, 2, 16
"""The work that goes into finding principal components. These bound the time."""


@dataclass(frozen=True)
class Components:
    """Principal components, scaled so that a typical row has length 1."""

    axes: Floats
    offset: Floats

    @classmethod
    def fit(cls, rows: Any, width: int, rng: np.random.Generator) -> "Components":
        """Find up to `width` components of `rows`, (items, features), dense or sparse."""
        mean = np.asarray(rows.mean(axis=0), np.float32)
        axes = leading_eigenvectors(lambda v: rows.T @ (rows @ v - mean @ v), len(mean), width, rng)
        length = np.sqrt(np.square(rows @ axes - mean @ axes).sum() / rows.shape[0])
        # Rows that are all alike differ only by rounding, which must not be magnified.
        axes /= length if length > 1e-4 else 1
        return cls(axes, mean @ axes)

    def __call__(self, rows: Any) -> Floats:
        return rows @ self.axes - self.offset


@dataclass(frozen=True)
class Appearance:
    """One modality's features at unit length, as principal components and one constant.

    The constant shows how much a row was scaled, so the plain cosine between two items' features
    can be read back. If the features are `paired` with words by a picture-and-text model, all items
    are scaled alike, so that a word's direction orders them exactly as its cosine does.
    """

    name: str
    components: Components
    paired: bool = False

    @classmethod
    def fit(
        cls, name: str, matrix: Matrix, width: int, rng: np.random.Generator, *, paired: bool
    ) -> "Appearance":
        """Fit to a sample of `matrix`, (items, features). `width` includes the constant."""
        rows = matrix[sample(np.flatnonzero(present(matrix)), PCA_ROWS, rng)]
        count = PAIRED_WIDTH if paired else width - 1
        return cls(name, Components.fit(unit_length(rows), count, rng), paired)

    @classmethod
    def unfitted(cls, name: str, features: int) -> "Appearance":
        """Keep the features as they are, for a modality that few or no items have yet."""
        axes = np.eye(features, min(features, PAIRED_WIDTH), dtype=np.float32)
        return cls(name, Components(axes, np.zeros(axes.shape[1], np.float32)), paired=True)

    @property
    def width(self) -> int:
        """The number of values for an item."""
        return len(self.components.offset) + 1

    def __call__(self, views: Views) -> Floats:
        """Rows of length 1, or less if `paired`; zeros for items without this modality."""
        values = np.zeros((count_items(views), self.width), np.float32)
        if self.name not in views:
            return values
        values[:, :-1] = self.components(unit_length(views[self.name]))
        values[:, -1] = CONSTANT_COORDINATE
        scaled = capped_rows(values, PAIRED_RADIUS) if self.paired else unit_rows(values)
        return scaled * present(views[self.name])[:, None]

    def cosine(self, meanings: Floats) -> tuple[Floats, Floats]:
        """Directions, (words, width), and offsets that give the paired features' dot products.

        `meanings` is (words, features), and the items' features count as of unit length.
        """
        axes, offset = self.components.axes, self.components.offset
        along = meanings @ axes / np.vecdot(axes[:, 0], axes[:, 0])
        return np.pad(along * PAIRED_RADIUS, ((0, 0), (0, 1))), along @ offset

    def directions(self, meanings: Floats) -> Floats:
        """Places among the features, (words, features), as unit directions, (words, width)."""
        return np.pad(unit_rows(meanings @ self.components.axes), ((0, 0), (0, 1)))


def fit_appearances(
    views: Views, paired: str | None, rng: np.random.Generator, whole: Collection[str] = ()
) -> list[Appearance]:
    """An appearance for each modality. `paired` names that of a picture-and-text model.

    Those that are `whole` are kept as that one is, since queries may point any way among them too.
    """
    width = max(min(WIDTH, ALL_WIDTH // len(views)), 4)
    return [
        Appearance.unfitted(name, matrix.shape[1])
        if name in whole and present(matrix).sum() < FEWEST_FITTED
        else Appearance.fit(name, matrix, width, rng, paired=name in (paired, *whole))
        for name, matrix in views.items()
    ]


def directions_of(appearances: list[Appearance], meanings: Floats) -> Floats:
    """Words' directions in `appearance_of`, from their places among the paired features."""
    parts = [
        each.directions(meanings) if each.paired else np.zeros((len(meanings), each.width), "f4")
        for each in appearances
    ]
    return np.hstack(parts)


def appearance_of(appearances: list[Appearance], views: Views) -> Floats:
    """All the modalities' appearances side by side, as (items, their widths together)."""
    parts = [appearance(views) for appearance in appearances]
    return np.hstack(parts) if parts else np.zeros((count_items(views), 0), np.float32)


def leading_eigenvectors(
    times: Callable[[Floats], Floats], size: int, count: int, rng: np.random.Generator
) -> Floats:
    """Up to `count` eigenvectors of the positive matrix that `times` multiplies by, largest first.

    This is subspace iteration (Halko, Martinsson and Tropp, 2011). Past the matrix's rank come
    random directions, so that a model of few items still tells later ones apart.
    """
    basis = _orthonormal(rng.standard_normal((size, min(size, count + SPARE_AXES)), np.float32))
    for _ in range(POWER_ROUNDS if basis.shape[1] < size else 0):
        grown = times(basis)
        basis = _orthonormal(grown + np.float32(1e-5 * np.abs(grown).max() + TINY) * basis)
    _, rotation = np.linalg.eigh(basis.T @ times(basis))
    return basis @ rotation[:, ::-1][:, :count]


def _orthonormal(columns: Floats) -> Floats:
    return qr(columns, mode="economic", check_finite=False)[0]


def unit_length(matrix: Matrix) -> Matrix:
    """Each row at length 1, however large or small its values are. A zero row stays zero."""
    if not isinstance(matrix, np.ndarray):
        return TfIdf(np.ones(matrix.shape[1], np.float32))(matrix)
    values = matrix.astype(np.float64)  # In which no square of a float32 overflows or vanishes.
    values /= np.sqrt(np.vecdot(values, values) + 1e-300)[:, None]
    return values.astype(np.float32)
