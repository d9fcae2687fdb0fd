"""Files that only name the pictures of a split, as Flickr8k's `Flickr_8k.trainImages.txt` does."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ssmh.datasets.dataset import TEST, Dataset
from ssmh.datasets.folders.locating import is_picture_name, loose_name
from ssmh.datasets.folders.picture_folder import PictureFile
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.splits import PRECEDENCE, split_in
from ssmh.datasets.text.decoding import read_start, read_text, split_lines

_BARE_ID = re.compile(r"[^\s,;]+")
_LINES_TRIED = 5  # Lines by which a file is judged to list only names.


def is_split_list(name: str, path: Path) -> bool:
    """Whether a text file is named after a split and holds only picture names or ids."""
    if name.lower().endswith(".txt") and split_in(path.stem) and "label" not in path.stem.lower():
        with suppress(OSError):
            lines = _lines(read_start(path))[:_LINES_TRIED] if path.is_file() else []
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
        lines = _lines(read_text(path, options.encoding, []))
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


def _lines(text: str) -> list[str]:
    return list(filter(None, map(str.strip, split_lines(text))))


def _stem(name: str) -> str:
    name = loose_name(name).replace("\\", "/")
    return name.rpartition(".")[0] if is_picture_name(name) else name


def _endings(name: str) -> list[str]:
    parts = name.split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]
