"""Reconciling a folder's pictures with what its manifests list, and with its lists of splits.

Such a list only names pictures, as Flickr8k's `Flickr_8k.trainImages.txt` does.
"""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import groupby
from pathlib import Path

from ssmh.datasets.dataset import PRECEDENCE, TEST, TRAIN, Dataset, ReadOptions, split_in
from ssmh.datasets.decoding import filled_lines, read_start, read_text
from ssmh.datasets.folders.locating import is_picture_name, loose_name
from ssmh.datasets.folders.picture_folder import PictureFile
from ssmh.datasets.folders.walking import Walk
from ssmh.items import IMAGE, Picture

_BARE_ID = re.compile(r"[^\s,;]+")
_LINES_TRIED = 5  # Lines by which a file is judged to list only names.


def take_folder_splits(dataset: Dataset, pictures: Sequence[PictureFile]) -> None:
    """If the manifest names no splits, give each item that of its picture's folder."""
    if not any(dataset.splits) and (splits := {p.entry.path: p.split for p in pictures if p.split}):
        found = [splits.get(path, "") for path in _paths(dataset)]
        dataset.splits = found if TRAIN in found else dataset.splits


def unlisted_pictures(
    dataset: Dataset, pictures: Sequence[PictureFile], options: ReadOptions, *, is_whole: bool
) -> tuple[list[PictureFile], list[str]]:
    """Return the unlisted pictures that should be read too, and notes for the user.

    None is read if the manifest `is_whole`, which means that it lists every wanted item.
    """
    listed = set(_paths(dataset))
    others = [each for each in pictures if each.entry.path not in listed]
    if others:  # A manifest may spell a path in any way.
        places = cache(_place)
        known = {(places(folder), name) for folder, name in map(os.path.split, listed)}
        others = [
            each
            for each in others
            if (places(each.entry.path.rpartition("/")[0]), each.entry.name) not in known
        ]
    notes, labels = [], {each.labels for each in pictures}
    if len(labels) > 1 and not any(dataset.labels) and not options.without_labels:
        notes.append("Its subfolders give no labels, unless you add --no-manifest.")
    if not others:
        return [], notes
    some = f"Pictures that no manifest lists ({len(others):,}, such as {others[0].name})"
    # Pictures beside a container of others are its previews.
    if is_whole or options.image_root or len(others) == len(pictures):
        return [], [*notes, f"{some} were left out. --no-manifest reads every picture."]
    if len(labels) == 1:  # A folder that holds all the pictures is not a class.
        for picture in others:
            picture.labels = ()
    return others, [*notes, f"{some} were read too. To leave them out, give the manifest's path."]


def joined(listed: Dataset, others: Dataset | None, walk: Walk) -> Dataset:
    """The listed items whose pictures are not excluded, and then the other pictures."""
    if walk.skipped["excluded"] and IMAGE in listed.columns:
        names = (path and os.path.relpath(path, walk.root) for path in _paths(listed))
        listed = listed.take([not (name and walk.leaves_out(name)) for name in names])
    if not others:
        return listed
    taken = set(listed.ids)
    others = others.take([item_id not in taken for item_id in others.ids])
    dataset = Dataset.from_items([*listed.items(), *others.items()])
    dataset.splits, dataset.layout = listed.splits + others.splits, listed.layout
    dataset.problems = listed.problems + others.problems
    return dataset


def _paths(dataset: Dataset) -> list[str]:
    given = dataset.columns.get(IMAGE, [])
    sources = (each.source if isinstance(each, Picture) else None for each in given)
    return [os.fspath(source) if isinstance(source, os.PathLike) else "" for source in sources]


def _place(folder: str) -> tuple[str, ...]:
    """A folder's real path without repeated names, which unpacking an archive twice leaves."""
    return tuple(name for name, _ in groupby(os.path.realpath(folder).split("/")))


def is_split_list(name: str, path: Path) -> bool:
    """Whether a text file is named after a split and holds only picture names or ids."""
    if name.lower().endswith(".txt") and split_in(path.stem) and "label" not in path.stem.lower():
        with suppress(OSError):
            lines = filled_lines(read_start(path))[:_LINES_TRIED] if path.is_file() else []
            return bool(lines) and all(is_picture_name(n) or _BARE_ID.fullmatch(n) for n in lines)
    return False


def apply_split_lists(
    lists: Mapping[str, Path],
    dataset: Dataset | None,
    pictures: Sequence[PictureFile],
    options: ReadOptions,
) -> list[str]:
    """Give a split to each item that has none, in place. Returns notes on what was done."""
    splits: dict[str, str] = {}
    for path in sorted(lists.values(), key=lambda path: PRECEDENCE.index(split_in(path.stem))):
        lines = filled_lines(read_text(path, options.encoding, []))
        splits |= dict.fromkeys(map(_stem, lines), split_in(path.stem))
    # A list's paths may start above the folder, as an item's may start above the list's.
    ids = [*(dataset.ids if dataset else ()), *(picture.name for picture in pictures)]
    stems = set(map(_stem, ids))
    for name, split in list(splits.items()):
        if inside := next((ending for ending in _endings(name) if ending in stems), None):
            splits[inside] = split
    found = [next(filter(None, map(splits.get, _endings(_stem(each)))), "") for each in ids]
    names = ", ".join(list(lists)[:5])
    if not any(found) or set(found) == {TEST}:
        return [f"{names} did not divide the pictures into splits, and went unused."]
    count = len(ids) - len(pictures)
    if dataset:
        dataset.splits = [own or new for own, new in zip(dataset.splits, found, strict=False)]
    for picture, split in zip(pictures, found[count:], strict=True):
        picture.split = picture.split or split
    return [f"The splits were taken from {names}."]


def _stem(name: str) -> str:
    name = loose_name(name).replace("\\", "/")
    return name.rpartition(".")[0] if is_picture_name(name) else name


def _endings(name: str) -> list[str]:
    parts = name.split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]
