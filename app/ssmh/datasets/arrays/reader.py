"""An array file, or a folder with a file for each key, as a data set."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ssmh.datasets.arrays.features import stack_features
from ssmh.datasets.arrays.formats import list_arrays
from ssmh.datasets.arrays.keys import WHOLE, Assignment, assign_roles, is_known, list_keys
from ssmh.datasets.arrays.labels import LabelNames, decode_labels
from ssmh.datasets.arrays.orientation import Orientation, orient
from ssmh.datasets.arrays.shards import join_shards
from ssmh.datasets.arrays.stored import StoredArray
from ssmh.datasets.class_names import listed_classes
from ssmh.datasets.dataset import (
    DATABASE,
    TEST,
    TRAIN,
    Dataset,
    Problem,
    dense,
    row_blocks,
)
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.splits import VALIDATION, split_of
from ssmh.datasets.text.decoding import file_name
from ssmh.errors import InvalidInput

_PART_ORDER = (TRAIN, DATABASE, WHOLE, VALIDATION, TEST)


def read_arrays(path: Path, files: Sequence[Path], options: ReadOptions) -> Dataset:
    """Read `files` as one data set, which is named after `path`: the file, or their folder."""
    source, problems = file_name(path), list[Problem]()
    arrays = _gather(path, files)
    assignment = assign_roles(source, arrays, options)
    parts = _filled_parts(source, assignment)
    orientation = orient(source, assignment, parts, problems)
    _note_gaps(source, assignment, parts, arrays, options, problems)
    name = source if path.is_dir() else Path(source).stem
    ids, splits = list[str](), list[str]()
    for part, count in orientation.counts.items():
        prefix = name if part == WHOLE else f"{name}-{part}"
        ids += [f"{prefix}-{row}" for row in range(count)]
        splits += [split_of(part) or ""] * count
    dataset = Dataset(
        ids,
        {
            name: stack_features(role, orientation, problems)
            for name, role in assignment.modalities.items()
        },
        _labels(
            assignment, orientation, listed_classes(path, options.encoding, problems), problems
        ),
        [{} for _ in ids],
        splits,
        problems,
    )
    return _without_repeats(source, dataset)


def _gather(path: Path, files: Sequence[Path]) -> dict[str, StoredArray]:
    joined, single = join_shards(path, files) if path.is_dir() else ([], files)
    arrays = {stored.key: stored for stored in joined}
    for file in single:
        entries = list_arrays(file)
        # A lone array is often called `data` or `arr_0`, and the file's name is its real key.
        if len(files) > 1 and len(entries) == 1:
            key = entries[0].key
            if is_known(file.stem) or not is_known(key):
                tail = file.stem.rpartition("-")[2]
                entries = [replace(entries[0], key=tail if is_known(tail) else file.stem)]
        for stored in entries:
            if stored.key in arrays and is_known(stored.key):
                raise InvalidInput(
                    "ambiguous_folder",
                    f"Both {arrays[stored.key].file.name} and {file.name} in {path} hold "
                    f"{stored.key}, so they are two data sets. Give the path of one of them.",
                )
            arrays.setdefault(stored.key, stored)
    return arrays


def _filled_parts(source: str, assignment: Assignment) -> list[str]:
    """The parts that have features. Empty arrays, and labels with no features, leave the layout."""
    for role in (*assignment.modalities.values(), assignment.labels):
        for part in [part for part, stored in role.items() if 0 in stored.matrix_shape]:
            del role[part]
    assignment.modalities = {name: role for name, role in assignment.modalities.items() if role}
    parts = [part for part in _PART_ORDER if any(part in r for r in assignment.modalities.values())]
    if not parts:
        raise InvalidInput("no_items", f"The arrays of {source} are empty. Save it again.")
    if all(TRAIN in role or DATABASE in role for role in assignment.modalities.values()):
        parts = [part for part in parts if part != WHOLE]  # The splits hold the same items again.
    for role in (*assignment.modalities.values(), assignment.labels):
        for part in set(role) - set(parts):
            del role[part]
    return parts


def _note_gaps(
    source: str,
    assignment: Assignment,
    parts: list[str],
    arrays: dict[str, StoredArray],
    options: ReadOptions,
    problems: list[Problem],
) -> None:
    roles = [*assignment.modalities.values(), assignment.labels]
    used = {stored.key for role in roles for stored in role.values()}
    unused = {key: stored for key, stored in arrays.items() if key not in used}
    messages = [
        f"There is no {name} array for the part '{part}', so its items lack that modality."
        for name, role in assignment.modalities.items()
        for part in parts
        if part not in role
    ]
    if len(assignment.modalities) == 1:
        messages.append(
            f"Only {next(iter(assignment.modalities))} features were found, and training needs two "
            "modalities. Add the other array, or name it with --image-key or --text-key."
        )
    if not assignment.labels and unused and not options.without_labels:
        messages.append(
            f"No labels were found. If they are in {list_keys(unused)}, use --label-key."
        )
    problems.extend(Problem(source, message) for message in messages)


def _labels(
    assignment: Assignment, orientation: Orientation, names: Sequence[str], problems: list[Problem]
) -> LabelNames:
    decoded: dict[str, LabelNames] = {}
    if arrays := list(assignment.labels.values()):
        values = [stored.load(transposed=stored.key in orientation.by_column) for stored in arrays]
        labels = decode_labels(arrays[0].where, values, names, problems)
        decoded = dict(zip(assignment.labels, labels, strict=True))
    return [row for part, n in orientation.counts.items() for row in decoded.get(part, [()] * n)]


def _without_repeats(source: str, dataset: Dataset) -> Dataset:
    """Drop database rows that repeat training rows, which are often sampled from them."""
    if not {TRAIN, DATABASE} <= set(dataset.splits):
        return dataset
    digests = [b""] * len(dataset)
    for column in dataset.columns.values():
        for rows in row_blocks(column):
            for row, values in enumerate(dense(column[rows]), rows.start):
                digests[row] = hashlib.sha256(digests[row] + values.tobytes()).digest()
    unmatched = Counter(
        d for d, split in zip(digests, dataset.splits, strict=True) if split == TRAIN
    )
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
