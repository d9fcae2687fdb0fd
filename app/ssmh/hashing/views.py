"""Check the modalities that a caller passes, and bring them to float32."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ssmh.errors import InvalidInput, brief
from ssmh.hashing.arrays import Matrix, Views, blocks, dense, present, spans

MAX_TAG_DENSITY = 0.05
"""Sparser features are taken for weighted tags or counts of words. It was not tuned."""


def read_views(views: Mapping[str, Any], widths: Mapping[str, int] | None = None) -> Views:
    """Finite float32 matrices of one height, and of the given `widths` once a model is fitted."""
    if not isinstance(views, Mapping) or not views:
        raise InvalidInput(
            "no_modality",
            "No modality was given. Pass a dict of matrices, such as {'image': X, 'text': T}, "
            "or give SSMH their widths as `modalities`.",
        )
    checked = {name: _read_matrix(name, values) for name, values in views.items()}
    if widths is not None:
        for name, matrix in checked.items():
            _check_width(name, matrix.shape[1], widths)
    heights = {name: matrix.shape[0] for name, matrix in checked.items()}
    if len(set(heights.values())) > 1:
        raise InvalidInput(
            "wrong_dimension",
            f"The modalities have different numbers of rows: {heights}. "
            "Give each one row per item, all zero where an item lacks it.",
        )
    return checked


def by_modality(views: Any, widths: Mapping[str, int] | None) -> Any:
    """Cut a matrix of modalities that lie side by side into a dict of them. A dict passes."""
    if isinstance(views, Mapping) or not widths:
        return views
    matrix = csr_array(views) if issparse(views) else np.asarray(views)
    if matrix.shape[1:] != (total := sum(widths.values()),):
        raise InvalidInput(
            "wrong_dimension",
            f"The matrix has the shape {matrix.shape}, but the modalities have {total} "
            "columns in all. Pass them side by side, in that order.",
        )
    return {name: matrix[:, own] for name, own in zip(widths, spans(widths.values()), strict=True)}


def is_tags(matrix: Matrix) -> bool:
    """Whether the values, however they are stored, are all 0 or 1, or nearly all 0.

    Items that lack the modality do not count, or a rare one would always pass for tags.
    """
    filled, binary = 0, True
    limit = MAX_TAG_DENSITY * present(matrix).sum() * matrix.shape[1]
    for rows in blocks(matrix.shape[0]):
        block = matrix[rows]
        values = block[block != 0] if isinstance(block, np.ndarray) else block.data
        filled += len(values)
        binary = binary and bool((values == 1).all())
        if not binary and filled > limit:
            return False
    return True


def as_stored(views: Views, tags: Collection[str]) -> Views:
    """The `tags` sparse and the rest dense, so that either copy of a matrix gives one result."""
    return {name: (_sparse if name in tags else dense)(matrix) for name, matrix in views.items()}


def _sparse(matrix: Any) -> csr_array:
    return matrix if isinstance(matrix, csr_array) else csr_array(matrix)


def _read_matrix(name: str, values: Any) -> Matrix:
    try:
        matrix = _as_float32(values)
    except (TypeError, ValueError) as error:
        raise InvalidInput(
            "not_numeric",
            f"Modality {brief(name)} is not a matrix of real numbers ({brief(str(error))}). "
            "Pass a NumPy array or a SciPy sparse matrix.",
        ) from error
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise InvalidInput(
            "wrong_dimension",
            f"Modality {brief(name)} has the shape {matrix.shape}, but must be (items, features). "
            "For a single item, pass x.reshape(1, -1).",
        )
    numbers = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not all(np.isfinite(numbers[rows]).all() for rows in blocks(len(numbers), 8192)):
        raise InvalidInput(
            "not_finite",
            f"Modality {brief(name)} holds NaN, infinity or a value beyond float32's 3.4e38. "
            "Replace it, or set the whole row to 0 if the item lacks this modality.",
        )
    return matrix


def _as_float32(values: Any) -> Matrix:
    if not issparse(values):
        values = np.asarray(values)
    if values.dtype.kind not in "biufO":
        raise TypeError(f"its type is {values.dtype}")
    if values.dtype != np.float32:
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
    if isinstance(values, np.ndarray):
        return values
    matrix = _sparse(values)
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _check_width(name: str, width: int, widths: Mapping[str, int]) -> None:
    if name not in widths:
        raise InvalidInput(
            "unknown_modality",
            f"The model has no modality {brief(name)}. Use one of {list(widths)}.",
        )
    if width != widths[name]:
        raise InvalidInput(
            "wrong_dimension",
            f"Modality {brief(name)} has {width} values per item, but the model takes "
            f"{widths[name]}. Pass the same features that it was trained on.",
        )
