"""Array types, and the few row-wise operations that dense and sparse matrices share."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse

from ssmh.arrays import Mask

Floats: TypeAlias = NDArray[np.floating[Any]]
Rows: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = NDArray[np.float32] | csr_array
Views: TypeAlias = dict[str, Matrix]

TINY = 1e-12
"""Keeps a divisor above zero."""
BLOCK_ROWS = 1024
"""Enough rows to keep BLAS busy, and few enough for temporaries of a few megabytes."""


def blocks(count: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Cut `count` rows into slices, so that temporaries stay small."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def spans(widths: Iterable[int]) -> list[slice]:
    """The columns of parts of these widths that lie side by side."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(widths)])]


def dense(matrix: Any) -> Floats:
    """The matrix as a NumPy array, copied only if it is sparse."""
    return matrix.toarray() if issparse(matrix) else np.asarray(matrix)


def present(matrix: Matrix) -> Mask:
    """Which items have this modality. An all-zero row stands for one that lacks it."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix.any(axis=1))
    return matrix.indptr[1:] > matrix.indptr[:-1]


def unit_rows(matrix: Floats) -> Floats:
    """Scale each row to length 1, but leave short a prediction that is only rounding error."""
    return matrix / np.sqrt(np.vecdot(matrix, matrix) + TINY)[:, None]


def capped_rows(matrix: Floats, length: float = 1) -> Floats:
    """Each row divided by `length`, or by its own if that is more."""
    return matrix / np.sqrt(np.maximum(np.vecdot(matrix, matrix), length**2))[:, None]


def sample(rows: Rows, limit: int, rng: np.random.Generator) -> Rows:
    """At most `limit` of the rows, in their order."""
    return rows if len(rows) <= limit else np.sort(rng.choice(rows, limit, replace=False))


def first_by_rank(chosen: Mask, limit: int, ranks: Rows) -> Rows:
    """At most `limit` of the chosen rows, lowest rank first."""
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(ranks[rows], kind="stable")[:limit]]


def take(views: Views, rows: Rows | slice) -> Views:
    """The same rows of every modality."""
    return {name: matrix[rows] for name, matrix in views.items()}


def count_items(views: Views) -> int:
    """The number of rows that each modality has."""
    return int(next(iter(views.values())).shape[0])
