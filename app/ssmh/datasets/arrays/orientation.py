"""Whether an array's items lie in its rows or in its columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from ssmh.datasets.arrays.keys import Assignment, Parts, list_keys
from ssmh.datasets.arrays.stored import StoredArray
from ssmh.datasets.dataset import Problem
from ssmh.errors import InvalidInput


@dataclass
class Orientation:
    """How many items each part has, and which arrays must be transposed."""

    counts: dict[str, int]  # Items in each part.
    by_column: set[str]  # Keys of the arrays whose items lie in columns.


def orient(
    source: str, assignment: Assignment, parts: Sequence[str], problems: list[Problem]
) -> Orientation:
    """Work out from the shapes whether each array has an item per row or per column.

    The arrays of one part must agree on the number of items, and those of one role on the width.
    """
    roles = [*assignment.modalities.values(), assignment.labels]
    arrays = {stored.key: stored for role in roles for stored in role.values()}
    choices = [
        sorted(set.intersection(*(set(role[part].matrix_shape) for role in roles if part in role)))
        for part in parts
    ]
    readings = [dict(zip(parts, counts, strict=True)) for counts in product(*choices)]
    readings = [counts for counts in readings if all(_one_width(role, counts) for role in roles)]
    if not readings:
        raise InvalidInput(
            "wrong_dimension",
            f"The arrays of {source} do not fit together: {list_keys(arrays)}. Those of one "
            "split need the same number of items, and those of one modality the same width.",
        )
    counts = min(readings, key=lambda counts: len(_in_columns(roles, counts)))
    if len(readings) > 1:
        problems.append(
            Problem(
                source,
                f"The shapes do not tell rows from columns ({list_keys(arrays)}). They were read "
                f"as {sum(counts.values()):,} items. If that is wrong, save them transposed.",
            )
        )
    by_column = _in_columns(roles, counts)
    for role in roles:
        for stored in filter(_is_square, role.values()):
            if _square_is_by_column(stored, role, assignment, by_column, problems):
                by_column.add(stored.key)
    return Orientation(counts, by_column)


def width_of(stored: StoredArray, count: int) -> int:
    """The length of an array's other axis, given that one axis has `count` items."""
    return sum(stored.matrix_shape) - count


def _one_width(role: Parts, counts: dict[str, int]) -> bool:
    return len({width_of(stored, counts[part]) for part, stored in role.items()}) <= 1


def _in_columns(roles: list[Parts], counts: dict[str, int]) -> set[str]:
    pairs = (pair for role in roles for pair in role.items())
    return {stored.key for part, stored in pairs if stored.matrix_shape[0] != counts[part]}


def _is_square(stored: StoredArray) -> bool:
    return stored.matrix_shape[0] == stored.matrix_shape[1] > 1


def _square_is_by_column(
    square: StoredArray,
    role: Parts,
    assignment: Assignment,
    by_column: set[str],
    problems: list[Problem],
) -> bool:
    """A square array is oriented like its role's other splits, or else like other features."""
    siblings = [stored for stored in role.values() if not _is_square(stored)]
    features = [stored for parts in assignment.modalities.values() for stored in parts.values()]
    witnesses = siblings or [stored for stored in features if not _is_square(stored)]
    flipped = bool(witnesses) and all(stored.key in by_column for stored in witnesses)
    if not siblings:
        problems.append(
            Problem(
                square.where,
                f"It is square, and was read with an item in each {'column' if flipped else 'row'}"
                ". If that is wrong, save it transposed.",
            )
        )
    return flipped
