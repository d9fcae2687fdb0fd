"""Arrays that were saved in numbered parts, such as `img_emb/img_emb_0.npy`, as one each."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.datasets.arrays.formats import list_arrays
from ssmh.datasets.arrays.keys import is_labels, is_view, parse_key
from ssmh.datasets.arrays.stored import StoredArray
from ssmh.datasets.splits import split_of
from ssmh.errors import InvalidInput

_NUMBERED = re.compile(r"(.*?)[-_. ]?(?:(?:part|shard|chunk|batch)[-_]?)?(\d+)(?:-of-(\d+))?")


def join_shards(folder: Path, files: Sequence[Path]) -> tuple[list[StoredArray], list[Path]]:
    """Return the joined arrays, and the files that are not shards.

    `x1.npy` and `x2.npy` are two views of the items, not shards.
    """
    groups: dict[str, dict[int, Path]] = {}
    totals = set()
    for file in files:
        found = _NUMBERED.fullmatch(file.stem) if file.suffix.lower() == ".npy" else None
        if found and (file.parent != folder or (found[1] and not is_view(file.stem))):
            key = found[1] if file.parent == folder else file.parent.name
            if key != found[1] and (split_of(key) or split_of(found[1])):  # As `train/img_0.npy`.
                key = f"{found[1]}_{key}"
            if groups.setdefault(key, {}).setdefault(int(found[2]), file) != file:
                raise _uneven(folder, f"two shards of {key} have the number {found[2]}")
            totals |= {int(found[3])} if found[3] else set()
    # `vgg16.npy` is not a shard, unless the other keys' files have the same number.
    is_sharded = len({tuple(sorted(shards)) for shards in groups.values()}) == 1 < len(groups)
    groups = {
        key: dict(sorted(shards.items()))
        for key, shards in groups.items()
        if len(shards) > 1 or min(shards) < 2 or is_sharded
    }
    numbers: dict[str, list[int]] = {}
    for key, shards in groups.items():
        if numbers.setdefault(parse_key(key)[1], list(shards)) != list(shards):
            raise _uneven(folder, f"those of {key} are not numbered as the others are")
        if totals and len(shards) not in totals:
            raise _uneven(folder, f"{key} has {len(shards):,} of {max(totals):,}")
    joined = {file for shards in groups.values() for file in shards.values()}
    arrays = [_joined(key, list(shards.values()), folder) for key, shards in groups.items()]
    return arrays, [file for file in files if file not in joined]


def _joined(key: str, files: list[Path], folder: Path) -> StoredArray:
    parts = [list_arrays(file)[0] for file in files]
    shapes = [part.matrix_shape for part in parts]
    # Flat files hold the labels of many items, but the features of one.
    are_rows = not is_labels(key) and all(len(part.shape) == 1 for part in parts)
    shapes = [shape[::-1] for shape in shapes] if are_rows else shapes
    if len({width for _, width in shapes}) > 1:
        raise _uneven(folder, f"those of {key} differ in width")
    shape = (sum(rows for rows, _ in shapes), shapes[0][1])
    return StoredArray(key, files[0], shape, partial(_load, parts, shape, are_rows))


def _load(parts: list[StoredArray], shape: tuple[int, int], are_rows: bool) -> Any:
    whole, start = None, 0
    for part in parts:
        values = part.load(transposed=are_rows)
        whole = np.empty(shape, values.dtype) if whole is None else whole
        whole = whole.astype(np.result_type(whole, values), copy=False)
        whole[start : start + len(values)] = values
        start += len(values)
    return whole


def _uneven(folder: Path, cause: str) -> InvalidInput:
    return InvalidInput(
        "wrong_dimension",
        f"The shards in {folder} do not fit together: {cause}. Copy the whole set again.",
    )
