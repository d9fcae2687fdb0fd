"""Loading the parts of one role: features as a float32 matrix, and labels as names.

Labels may be class numbers, class names, one-hot, multi-hot, or plus and minus 1.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ssmh.datasets.arrays.formats import StoredArray, parsing
from ssmh.datasets.arrays.keys import Parts
from ssmh.datasets.dataset import UNKNOWN_CLASS, Problem, dense, row_blocks, tidy_labels
from ssmh.errors import InvalidInput
from ssmh.features import Matrix

# Below this share of non-zero values, CSR is smaller than even the file's own bytes of 0 and 1.
_SPARSE_BELOW = 0.1

LabelNames = list[tuple[str, ...]]


def stack_features(role: Parts, counts: dict[str, int], problems: list[Problem]) -> Matrix:
    """Load one modality as (items, features), which is sparse if it is mostly zero.

    `counts` are the items in each part. The rows of a part that lacks this modality stay zero.
    """
    width = next(stored.width(counts[part]) for part, stored in role.items())
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    pieces = {part: sparse.csr_array((n, width), dtype=np.float32) for part, n in counts.items()}
    stacked = None
    for position, part in enumerate(part for part in counts if part in role):
        stored = role[part]
        values = stored.load()
        if values.dtype.kind not in "biuf":
            raise InvalidInput(
                "unreadable_array",
                f"{stored.where} holds values of type {values.dtype}, but features are real "
                "numbers. Name another array, or list tags and picture files in a manifest.",
            )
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


def stack_labels(
    role: Parts, counts: dict[str, int], names: Sequence[str], problems: list[Problem]
) -> LabelNames:
    """Load every item's labels, from (items, 1) or (items, classes). All parts share one coding.

    `names` are the classes' names in order, and are used if there is one for each class.
    """
    parts = [stored.load() for stored in role.values()]
    where = next((stored.where for stored in role.values()), "")
    if any(part.dtype.kind in "SU" for part in parts):
        labels = [[tidy_labels(row) for row in _as_text(part).tolist()] for part in parts]
    elif any(part.dtype.kind not in "biuf" for part in parts):
        raise _not_labels(where, f"values of type {parts[0].dtype}")
    elif parts and parts[0].shape[1] == 1:
        labels = _from_numbers(where, [dense(part).ravel() for part in parts], names, problems)
    else:
        labels = [_from_indicators(where, part, names) for part in parts]
    by_part = dict(zip(role, labels, strict=True))
    return [row for part, count in counts.items() for row in by_part.get(part, [()] * count)]


def _as_text(part: Any) -> Any:
    return np.char.decode(part, "utf-8", "replace") if part.dtype.kind == "S" else part.astype(str)


def _from_numbers(
    where: str, parts: list[Any], names: Sequence[str], problems: list[Problem]
) -> list[LabelNames]:
    values = np.unique(np.concatenate(parts))
    values = values[values == values]  # NaN is an unknown class.
    if odd := [value for value in values.tolist() if not float(value).is_integer()]:
        raise _not_labels(where, f"the value {odd[0]:g}, which is no class number")
    numbers = [int(value) for value in values.tolist()]
    if numbers == [-1, 1]:
        message = "It holds only -1 and 1, so -1 was read as a class, not as unknown."
        problems.append(Problem(where, message))
    elif UNKNOWN_CLASS in numbers:
        numbers.remove(UNKNOWN_CLASS)
    spelled = names if len(names) == len(numbers) else map(str, numbers)
    classes = {number: (name,) for number, name in zip(numbers, spelled, strict=True)}
    return [[classes.get(value, ()) for value in part.tolist()] for part in parts]


def _from_indicators(where: str, part: Any, names: Sequence[str]) -> LabelNames:
    """A positive entry is a label. Columns count from 1, as MATLAB's class numbers do."""
    marked = sparse.csr_array(part > 0)
    levels = np.unique(part.data[part.data > 0] if sparse.issparse(part) else part[part > 0])
    if len(levels) > 1:
        raise _not_labels(where, f"both {levels[0]:g} and {levels[-1]:g} in a matrix")
    marked.sort_indices()
    width = part.shape[1]
    classes = names if len(names) == width else [str(column + 1) for column in range(width)]
    columns, starts = marked.indices.tolist(), marked.indptr.tolist()
    shared: dict[tuple[str, ...], tuple[str, ...]] = {}
    rows = (
        tuple([classes[column] for column in columns[start:stop]])
        for start, stop in pairwise(starts)
    )
    return [shared.setdefault(row, row) for row in rows]


def _not_labels(where: str, found: str) -> InvalidInput:
    return InvalidInput(
        "invalid_labels",
        f"{where} holds {found}. Labels are a whole number or a name for each item, or a matrix "
        "of 0 and 1 or of -1 and 1. Name another array with --label-key, or use --label-key none.",
    )
