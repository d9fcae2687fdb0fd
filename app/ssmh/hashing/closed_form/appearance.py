"""A compact copy of an item's features, by which pictures resemble each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr

from ssmh.hashing.arrays import TINY, Floats, Matrix, Views, count_items, present, sample, unit_rows
from ssmh.hashing.closed_form.kernels import TfIdf

WIDTH = 192
"""On Corel5k and Flickr8k, 128 values lose .005 of a new word's MAP, and 256 gain nothing."""
ALL_WIDTH = 384
MAX_ROWS = 4000
RADIUS = 0.25
POWER_ROUNDS, SPARE_AXES = 2, 16


@dataclass(frozen=True)
class Components:
    """Principal components, scaled so that a typical row has length 1."""

    axes: Floats
    offset: Floats

    @classmethod
    def fit(cls, rows: Any, width: int, rng: np.random.Generator) -> "Components":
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

    Whatever the result is scaled by, the constant tells, so the plain cosine between two items'
    features can be read back from it.
    """

    name: str
    components: Components

    @classmethod
    def fit(cls, name: str, matrix: Matrix, width: int, rng: np.random.Generator) -> "Appearance":
        rows = matrix[sample(np.flatnonzero(present(matrix)), MAX_ROWS, rng)]
        return cls(name, Components.fit(_unit_length(rows), width - 1, rng))

    @property
    def width(self) -> int:
        return len(self.components.offset) + 1

    def __call__(self, views: Views) -> Floats:
        """Rows of length 1, and of zeros for items without this modality."""
        values = np.zeros((count_items(views), self.width), np.float32)
        if self.name not in views:
            return values
        values[:, :-1], values[:, -1] = self.components(_unit_length(views[self.name])), RADIUS
        return unit_rows(values) * present(views[self.name])[:, None]


def fit_appearances(views: Views, rng: np.random.Generator) -> list[Appearance]:
    width = max(min(WIDTH, ALL_WIDTH // len(views)), 4)
    return [Appearance.fit(name, matrix, width, rng) for name, matrix in views.items()]


def appearance_of(appearances: list[Appearance], views: Views) -> Floats:
    """All the modalities' appearances side by side."""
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


def _unit_length(matrix: Matrix) -> Matrix:
    if not isinstance(matrix, np.ndarray):
        return TfIdf(np.ones(matrix.shape[1], np.float32))(matrix)
    values = matrix.astype(np.float64)  # In which no square of a float32 overflows or vanishes.
    return (values / np.sqrt(np.vecdot(values, values) + 1e-300)[:, None]).astype(np.float32)
