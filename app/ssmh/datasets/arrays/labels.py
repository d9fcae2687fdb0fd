"""Every coding of labels: class numbers, class names, one-hot, multi-hot and plus or minus 1."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ssmh.datasets.dataset import UNKNOWN_CLASS, Problem, dense, tidy_labels
from ssmh.errors import InvalidInput

LabelNames = list[tuple[str, ...]]


def decode_labels(
    where: str, parts: Sequence[Any], names: Sequence[str], problems: list[Problem]
) -> list[LabelNames]:
    """The labels of each part, (items, 1) or (items, classes). All parts share one coding.

    `names` are the classes' names in order, and are used if there is one for each class.
    """
    if any(part.dtype.kind in "SU" for part in parts):
        return [[tidy_labels(row) for row in _as_text(part).tolist()] for part in parts]
    if any(part.dtype.kind not in "biuf" for part in parts):
        raise _not_labels(where, f"values of type {parts[0].dtype}")
    if parts[0].shape[1] == 1:
        return _from_numbers(where, [dense(part).ravel() for part in parts], names, problems)
    return [_from_indicators(where, part, names) for part in parts]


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
        problems.append(
            Problem(where, "It holds only -1 and 1, so -1 was read as a class, not as unknown.")
        )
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
