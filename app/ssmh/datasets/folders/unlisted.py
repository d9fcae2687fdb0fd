"""Reconciling the pictures in a folder with those that its manifests list."""

import os
from collections.abc import Sequence
from functools import cache
from itertools import groupby

from ssmh.datasets.dataset import TRAIN, Dataset
from ssmh.datasets.folders.picture_folder import PictureFile
from ssmh.datasets.options import ReadOptions
from ssmh.items import IMAGE, Picture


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


def _paths(dataset: Dataset) -> list[str]:
    given = dataset.columns.get(IMAGE, [])
    sources = (each.source if isinstance(each, Picture) else None for each in given)
    return [os.fspath(source) if isinstance(source, os.PathLike) else "" for source in sources]


def _place(folder: str) -> tuple[str, ...]:
    """A folder's real path without repeated names, which unpacking an archive twice leaves."""
    return tuple(name for name, _ in groupby(os.path.realpath(folder).split("/")))
