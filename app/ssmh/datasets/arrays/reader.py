"""An array file, or a folder with a file for each key, as a data set."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse, product
from pathlib import Path

from ssmh.datasets.arrays.formats import StoredArray
from ssmh.datasets.arrays.keys import WHOLE, Assignment, assign_roles, gather_arrays, list_keys
from ssmh.datasets.arrays.stacking import stack_features, stack_labels
from ssmh.datasets.class_names import listed_classes
from ssmh.datasets.dataset import (
    DATABASE,
    TEST,
    TRAIN,
    VALIDATION,
    Column,
    Dataset,
    Problem,
    ReadOptions,
    dense,
    row_blocks,
    split_of,
)
from ssmh.datasets.decoding import file_name
from ssmh.errors import InvalidInput

_PART_ORDER = (TRAIN, DATABASE, WHOLE, VALIDATION, TEST)


def read_arrays(path: Path, files: Sequence[Path], options: ReadOptions) -> Dataset:
    """Read `files` as one data set, which is named after `path`: the file, or their folder."""
    source, problems = file_name(path), list[Problem]()
    arrays = gather_arrays(path, files)
    assignment = assign_roles(source, arrays, options)
    counts = _orient(source, assignment, _filled_parts(source, assignment), problems)
    _orient_squares(assignment, problems)
    problems += (Problem(source, gap) for gap in _gaps(assignment, counts, arrays, options))
    stem = source if path.is_dir() else Path(source).stem
    ids, splits = list[str](), list[str]()
    for part, count in counts.items():
        prefix = stem if part == WHOLE else f"{stem}-{part}"
        ids += [f"{prefix}-{row}" for row in range(count)]
        splits += [split_of(part) or ""] * count
    columns: dict[str, Column] = {
        name: stack_features(role, counts, problems) for name, role in assignment.modalities.items()
    }
    classes = listed_classes(path, options.encoding, problems)
    labels = stack_labels(assignment.labels, counts, classes, problems)
    dataset = Dataset(ids, columns, labels, [{} for _ in ids], splits, problems, layout="arrays")
    return _without_repeats(source, dataset)


def _filled_parts(source: str, assignment: Assignment) -> list[str]:
    """The parts that have features. Empty arrays, and labels with no features, leave the layout."""
    for role in assignment.roles:
        for part in [part for part, stored in role.items() if 0 in stored.matrix_shape]:
            del role[part]
    assignment.modalities = {name: role for name, role in assignment.modalities.items() if role}
    parts = [part for part in _PART_ORDER if any(part in r for r in assignment.modalities.values())]
    if not parts:
        raise InvalidInput("no_items", f"The arrays of {source} are empty. Save it again.")
    if all(TRAIN in role or DATABASE in role for role in assignment.modalities.values()):
        parts = [part for part in parts if part != WHOLE]  # The splits hold the same items again.
    for role in assignment.roles:
        for part in set(role) - set(parts):
            del role[part]
    return parts


def _orient(
    source: str, assignment: Assignment, parts: Sequence[str], problems: list[Problem]
) -> dict[str, int]:
    """Work out from the shapes each part's number of items, and mark the arrays `by_column`.

    The arrays of one part must agree on the number of items, and those of one role on the width.
    """
    roles, shapes = assignment.roles, list_keys(assignment.arrays)

    def fits(counts: dict[str, int]) -> bool:
        return all(len({role[part].width(counts[part]) for part in role}) <= 1 for role in roles)

    def in_columns(counts: dict[str, int]) -> list[StoredArray]:
        pairs = (pair for role in roles for pair in role.items())
        return [stored for part, stored in pairs if stored.matrix_shape[0] != counts[part]]

    choices = [
        sorted(set.intersection(*(set(role[part].matrix_shape) for role in roles if part in role)))
        for part in parts
    ]
    readings = list(filter(fits, (dict(zip(parts, c, strict=True)) for c in product(*choices))))
    if not readings:
        raise InvalidInput(
            "wrong_dimension",
            f"The arrays of {source} do not fit together: {shapes}. Those of one "
            "split need the same number of items, and those of one modality the same width.",
        )
    counts = min(readings, key=lambda counts: len(in_columns(counts)))
    if len(readings) > 1:
        message = (
            f"The shapes do not tell rows from columns ({shapes}). They were read "
            f"as {sum(counts.values()):,} items. If that is wrong, save them transposed."
        )
        problems.append(Problem(source, message))
    for stored in in_columns(counts):
        stored.by_column = True
    return counts


def _orient_squares(assignment: Assignment, problems: list[Problem]) -> None:
    """A square array is oriented like its role's other splits, or else like other features."""
    features = [stored for role in assignment.modalities.values() for stored in role.values()]
    for role in assignment.roles:
        siblings = list(filterfalse(_is_square, role.values()))
        witnesses = siblings or list(filterfalse(_is_square, features))
        by_column = bool(witnesses) and all(stored.by_column for stored in witnesses)
        for square in filter(_is_square, role.values()):
            square.by_column = by_column
            if not siblings:
                read = f"was read with an item in each {'column' if by_column else 'row'}"
                message = f"It is square, and {read}. If that is wrong, save it transposed."
                problems.append(Problem(square.where, message))


def _is_square(stored: StoredArray) -> bool:
    return stored.matrix_shape[0] == stored.matrix_shape[1] > 1


def _gaps(
    assignment: Assignment,
    parts: Iterable[str],
    arrays: dict[str, StoredArray],
    options: ReadOptions,
) -> Iterator[str]:
    """Say which arrays seem to be missing."""
    for (name, role), part in product(assignment.modalities.items(), parts):
        if part not in role:
            lack = f"There is no {name} array for the part '{part}'"
            yield f"{lack}, so its items lack that modality."
    if len(assignment.modalities) == 1:
        yield (
            f"Only {next(iter(assignment.modalities))} features were found, and training needs two "
            "modalities. Add the other array, or name it with --image-key or --text-key."
        )
    used = assignment.arrays
    unused = {key: stored for key, stored in arrays.items() if key not in used}
    if unused and not (assignment.labels or options.without_labels):
        yield f"No labels were found. If they are in {list_keys(unused)}, use --label-key."


def _without_repeats(source: str, dataset: Dataset) -> Dataset:
    """Drop database rows that repeat training rows, which are often sampled from them."""
    if not {TRAIN, DATABASE} <= set(dataset.splits):
        return dataset
    digests = [b""] * len(dataset)
    for column in dataset.columns.values():
        for rows in row_blocks(column):
            for row, values in enumerate(dense(column[rows]), rows.start):
                digests[row] = hashlib.sha256(digests[row] + values.tobytes()).digest()
    unmatched = Counter(digests[row] for row, split in enumerate(dataset.splits) if split == TRAIN)
    kept = []
    for row, (digest, split) in enumerate(zip(digests, dataset.splits, strict=True)):
        if split == DATABASE and unmatched[digest] > 0:
            unmatched[digest] -= 1
        else:
            kept.append(row)
    if repeats := len(dataset) - len(kept):
        message = f"Database rows that repeat training rows are kept once: {repeats:,}."
        dataset.problems.append(Problem(source, message))
    return dataset.take(kept) if repeats else dataset
