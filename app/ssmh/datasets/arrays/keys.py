"""What keys and file names say: which arrays are shards of one, and which role each has.

A whole family of keys decides a role, such as `I_tr` with `T_tr`, and never one key or a shape.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.datasets.arrays.formats import StoredArray, list_arrays
from ssmh.datasets.dataset import PARTS, ReadOptions, first_few, natural_order, split_of
from ssmh.errors import InvalidInput, brief
from ssmh.items import IMAGE, TEXT

WHOLE = "all"

Parts = dict[str, StoredArray]
"""The arrays of one role, by the part of the data that each holds: "train", "test", WHOLE..."""

_EMBEDDINGS = ("emb", "embs", "embeds", "embedding", "embeddings", "feat", "feats", "features")
# Each naming convention's image and text keys, lower-case and without a split, the best first.
_FAMILIES = (
    (("i",), ("t",)),
    (("x", "f", "i"), ("y",)),
    (("img", "image", "images"), ("txt", "text", "texts", "tag", "tags")),
    (
        tuple(f"{side}_{kind}" for side in ("img", "image") for kind in _EMBEDDINGS),
        tuple(f"{side}_{kind}" for side in ("text", "txt") for kind in _EMBEDDINGS),
    ),
)
# `Y` is not among these, since it is often the text.
_LABELS = ("l", "img_lab", "txt_lab", "lab", "labels", "label")
_VIEW_LABELS = ("y", "gt", "gnd", "truth", "truelabel", *_LABELS)
_SURELY_TEXT = ("yall", "ydatabase")
_VIEW = re.compile(r"(.+)\{\d+\}|(x|view)_?\d+")  # Of multi-view data, as `X{2}` and `view_2`.
_PARTS = PARTS | {WHOLE: WHOLE}
_KEYS_LISTED = 40  # Keys that a message lists.

_NUMBERED = re.compile(r"(.*?)[-_. ]?(?:(?:part|shard|chunk|batch)[-_]?)?(\d+)(?:-of-(\d+))?")


@dataclass
class Assignment:
    """The arrays that hold each modality, and those that hold the labels."""

    modalities: dict[str, Parts]
    labels: Parts

    @property
    def roles(self) -> list[Parts]:
        """The arrays of each modality, and then those of the labels."""
        return [*self.modalities.values(), self.labels]

    @property
    def arrays(self) -> dict[str, StoredArray]:
        """Every array that has a role, by its key."""
        return {stored.key: stored for role in self.roles for stored in role.values()}


def gather_arrays(path: Path, files: Sequence[Path]) -> dict[str, StoredArray]:
    """List the arrays of `files` by key. `path` is the only file, or their folder."""
    joined, single = _join_shards(path, files) if path.is_dir() else ([], files)
    arrays = {stored.key: stored for stored in joined}
    for file in single:
        entries = list_arrays(file)
        # A lone array is often called `data` or `arr_0`, and the file's name is its real key.
        if len(files) > 1 and len(entries) == 1:
            key = entries[0].key
            if _is_known(file.stem) or not _is_known(key):
                tail = file.stem.rpartition("-")[2]
                entries = [replace(entries[0], key=tail if _is_known(tail) else file.stem)]
        for stored in entries:
            if stored.key in arrays and _is_known(stored.key):
                raise InvalidInput(
                    "ambiguous_folder",
                    f"Both {arrays[stored.key].file.name} and {file.name} in {path} hold "
                    f"{stored.key}, so they are two data sets. Give the path of one of them.",
                )
            arrays.setdefault(stored.key, stored)
    return arrays


def assign_roles(
    source: str, arrays: Mapping[str, StoredArray], options: ReadOptions
) -> Assignment:
    """Give the arrays their roles: those that the options name, and the rest by their family."""
    stems: dict[str, Parts] = {}
    for key, stored in arrays.items():
        stem, part = _parse_key(key)
        stems.setdefault(stem, {}).setdefault(part, stored)
    flags = {IMAGE: options.image_key, TEXT: options.text_key, "": options.label_column}
    named = {role: _named(source, key, arrays, stems) for role, key in flags.items() if key}
    if named and not set.intersection(*map(set, named.values())):
        # What looked like splits were just parts of the names.
        named = {role: {WHOLE: next(iter(parts.values()))} for role, parts in named.items()}
    used = {stored.key for parts in named.values() for stored in parts.values()}
    free = {
        stem: rest
        for stem, parts in stems.items()
        if (rest := {part: stored for part, stored in parts.items() if stored.key not in used})
    }
    labels = named.pop("", {})
    assignment = _by_family(free, named, labels) or _by_views(free, named, labels)
    if assignment is None:
        raise InvalidInput(
            "unknown_keys",
            f"{source} has none of the usual sets of keys, such as I_tr, T_tr and L_tr. "
            f"It holds {list_keys(arrays)}. "
            "Name the arrays with --image-key, --text-key and --label-key.",
        )
    if options.without_labels:
        assignment.labels = {}
    return assignment


def list_keys(arrays: Mapping[str, StoredArray]) -> str:
    """The first keys with their shapes, for a message."""
    listed = [f"{key} ({stored.describe()})" for key, stored in arrays.items()]
    return first_few(listed, _KEYS_LISTED) or "no array"


def _parse_key(key: str) -> tuple[str, str]:
    """A key's stem and part: `I_tr` gives ("i", "train"), and `testL` gives ("l", "test")."""
    name, cell = re.fullmatch(r"(.*?)((?:\{\d+\})*)", key, re.DOTALL).groups()  # type: ignore[union-attr]
    words = [word.lower() for word in re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name) if word]
    if "." in name and words[:1] in (["data"], ["dataset"]):  # A struct around all the keys.
        words = words[1:]
    if len(words) == 1 and words[0] not in _PARTS:
        word = words[0]
        if word[1:] in _PARTS:
            words = [word[0], word[1:]]
        elif word[:-1] in _PARTS:
            words = [word[:-1], word[-1]]
    for end in (-1, 0):
        if len(words) > 1 and (part := _PARTS.get(words[end])):
            del words[end]
            return "_".join(words) + cell, part
    return "_".join(words) + cell, WHOLE


def _is_known(key: str) -> bool:
    """Whether a key belongs to any naming convention for features or labels."""
    stem, _ = _parse_key(key)
    stems = (stem for family in _FAMILIES for role in family for stem in role)
    return stem in (*stems, *_VIEW_LABELS) or bool(_VIEW.fullmatch(stem))


def _named(
    source: str, key: str, arrays: Mapping[str, StoredArray], stems: dict[str, Parts]
) -> Parts:
    """The array that a flag names, with the same array of the other splits."""
    stem, part = _parse_key(key)
    if key in arrays:
        return {part: arrays[key]} | {p: s for p, s in stems[stem].items() if p != part}
    if stem in stems and (part == WHOLE or part in stems[stem]):
        return stems[stem]
    raise InvalidInput(
        "unknown_key",
        f"{source} has no array {brief(key)}. It holds {list_keys(arrays)}. Name one of those.",
    )


def _first(stems: dict[str, Parts], names: tuple[str, ...]) -> Parts:
    return next((stems[name] for name in names if name in stems), {})


def _by_family(
    stems: dict[str, Parts], named: dict[str, Parts], labels: Parts
) -> Assignment | None:
    labels = labels or _first(stems, _LABELS)
    has_views = any(_VIEW.fullmatch(stem) for stem in stems)
    assignments = []
    for image, text in _FAMILIES:
        found = {IMAGE: _first(stems, image), TEXT: _first(stems, text)} | named
        modalities = {name: parts for name, parts in found.items() if parts}
        # Y is as often the labels as the text, unless labels or the other keys say otherwise.
        doubtful = "y" in text and TEXT not in named and not labels
        if doubtful and not any(each.key.lower() in _SURELY_TEXT for each in found[TEXT].values()):
            continue
        if len(modalities) == 2 or (modalities and (named or (labels and not has_views))):
            assignments.append(Assignment(modalities, labels))
    if named and assignments and not labels and has_views:
        assignments[0].labels = _view_labels(stems)
    return max(assignments, key=lambda assignment: len(assignment.modalities), default=None)


def _by_views(stems: dict[str, Parts], named: dict[str, Parts], labels: Parts) -> Assignment | None:
    groups: dict[str, list[str]] = {}
    for stem in sorted(stems, key=natural_order):
        if (match := _VIEW.fullmatch(stem)) and match[1] not in _VIEW_LABELS:
            groups.setdefault(match[1] or match[2], []).append(stem)
    views = groups.get("x") or (next(iter(groups.values())) if len(groups) == 1 else None)
    if not views or named:
        return None
    modalities = {f"view{number}": stems[stem] for number, stem in enumerate(views, 1)}
    return Assignment(modalities, labels or _view_labels(stems))


def _view_labels(stems: dict[str, Parts]) -> Parts:
    """Find multi-view labels, which some files repeat in a cell for each view."""
    return _first(stems, (*_VIEW_LABELS, *(f"{stem}{{1}}" for stem in _VIEW_LABELS)))


def _join_shards(folder: Path, files: Sequence[Path]) -> tuple[list[StoredArray], list[Path]]:
    """Return the joined arrays, and the files that are not shards.

    `x1.npy` and `x2.npy` are two views of the items, not shards.
    """
    groups: dict[str, dict[int, Path]] = {}
    totals = set()
    for file in files:
        found = _NUMBERED.fullmatch(file.stem) if file.suffix.lower() == ".npy" else None
        is_view = _VIEW.fullmatch(_parse_key(file.stem)[0])
        if found and (file.parent != folder or (found[1] and not is_view)):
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
        if numbers.setdefault(_parse_key(key)[1], list(shards)) != list(shards):
            raise _uneven(folder, f"those of {key} are not numbered as the others are")
        if totals and len(shards) not in totals:
            raise _uneven(folder, f"{key} has {len(shards):,} of {max(totals):,}")
    joined = {file for shards in groups.values() for file in shards.values()}
    arrays = [_joined(key, list(shards.values()), folder) for key, shards in groups.items()]
    return arrays, [file for file in files if file not in joined]


def _joined(key: str, files: list[Path], folder: Path) -> StoredArray:
    parts = [list_arrays(file)[0] for file in files]
    # Flat files hold the labels of many items, but the features of one.
    if _parse_key(key)[0] not in _LABELS and all(len(part.shape) == 1 for part in parts):
        parts = [replace(part, shape=(1, *part.shape)) for part in parts]
    heights, widths = zip(*(part.matrix_shape for part in parts), strict=True)
    if len(set(widths)) > 1:
        raise _uneven(folder, f"those of {key} differ in width")
    shape = (sum(heights), widths[0])
    return StoredArray(key, files[0], shape, partial(_load_shards, parts, shape))


def _load_shards(parts: list[StoredArray], shape: tuple[int, int]) -> Any:
    whole, start = None, 0
    for part in parts:
        values = part.load()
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
