"""One modality's arrays, stacked into a single float32 matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from ssmh.datasets.arrays.keys import Parts
from ssmh.datasets.arrays.orientation import Orientation, width_of
from ssmh.datasets.arrays.stored import StoredArray, parsing
from ssmh.datasets.dataset import Problem, dense, row_blocks
from ssmh.errors import InvalidInput
from ssmh.features import Matrix

# Below this share of non-zero values, CSR is smaller than even the file's own bytes of 0 and 1.
_SPARSE_BELOW = 0.1


def stack_features(role: Parts, orientation: Orientation, problems: list[Problem]) -> Matrix:
    """Load one modality as (items, features), which is sparse if it is mostly zero.

    The rows of a part that lacks this modality stay zero.
    """
    counts = orientation.counts
    width = next(width_of(stored, counts[part]) for part, stored in role.items())
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    pieces = {part: sparse.csr_array((n, width), dtype=np.float32) for part, n in counts.items()}
    stacked = None
    for position, part in enumerate(part for part in counts if part in role):
        stored = role[part]
        values = _load_numbers(stored, stored.key in orientation.by_column)
        if position == 0 and not _is_mostly_zero(values):
            with parsing(stored.file):
                stacked = np.zeros((sum(counts.values()), width), np.float32)
        blocks, absent = [], 0
        for rows in row_blocks(values):
            block, blank = _checked(stored, values[rows], rows.start)
            absent += blank
            if stacked is None:
                blocks.append(sparse.csr_array(block))
            else:
                stacked[starts[part] :][rows] = dense(block)
        if blocks:
            pieces[part] = sparse.vstack(blocks, format="csr")
        if absent:
            message = f"Items whose every value is NaN were read as lacking it: {absent:,}."
            problems.append(Problem(stored.where, message))
        del values
    return sparse.vstack(list(pieces.values()), format="csr") if stacked is None else stacked


def _load_numbers(stored: StoredArray, transposed: bool) -> Any:
    values = stored.load(transposed=transposed)
    if values.dtype.kind not in "biuf":
        raise InvalidInput(
            "unreadable_array",
            f"{stored.where} holds values of type {values.dtype}, but features are real numbers. "
            "Name another array, or list tags and picture files in a manifest.",
        )
    return values


def _is_mostly_zero(values: Any) -> bool:
    filled = values.count_nonzero() if sparse.issparse(values) else np.count_nonzero(values)
    return filled < _SPARSE_BELOW * values.shape[0] * values.shape[1]


def _checked(stored: StoredArray, block: Any, first_row: int) -> tuple[Any, int]:
    """A finite float32 block, and the number of rows that were all NaN and are now zero."""
    with np.errstate(over="ignore"):
        block = block.astype(np.float32)
    if np.isfinite(block.data if sparse.issparse(block) else block).all():
        return block, 0
    block = dense(block)
    absent = np.isnan(block).all(axis=1)
    block[absent] = 0
    for row, column in np.argwhere(~np.isfinite(block))[:1]:
        raise InvalidInput(
            "not_finite",
            f"{stored.where} holds {'NaN' if np.isnan(block[row, column]) else 'infinity'} at "
            f"item {first_row + row}, value {column} (counted from 0). Features must be finite as "
            "32-bit floats. Correct the value, or make the item's whole row NaN to leave it out.",
        )
    return block, int(absent.sum())
