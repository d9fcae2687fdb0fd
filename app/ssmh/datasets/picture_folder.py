"""A plain folder of pictures: subfolders give the labels, and sidecars or keywords the tags."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ssmh.datasets.cells import split_list
from ssmh.datasets.dataset import Dataset, Problem, natural_order, tidy_labels
from ssmh.datasets.decoding import decode, file_name, readable, split_lines
from ssmh.datasets.keywords import embedded_keywords, xmp_keywords
from ssmh.datasets.locating import loose_name
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.splits import split_of
from ssmh.errors import InvalidInput, SSMHError
from ssmh.features import clean_tags
from ssmh.features.decoding import opened
from ssmh.items import IMAGE, PICTURE_SUFFIXES, TEXT, Input, Item, Picture, Worded, words_input

_SIDECAR_SUFFIXES = (".txt", ".xmp")
# Camera raw files start as TIFF does, but hold no finished picture.
_RAW_SUFFIXES = (".arw", ".cr2", ".dng", ".nef", ".nrw", ".pef", ".srw")
_SYSTEM_NAMES = ("__macosx", "@eadir", "$recycle.bin", "thumbs.db", "desktop.ini")
_NOT_LABELS = ("images", "imgs", "img", "photos", "pictures", "unlabelled", "unlabeled", "unsorted")
_MAX_SIDECAR_BYTES = 1 << 20
_SENTENCE_WORDS = 5
_SENTENCE_ENDS = (".", "!", "?")


@dataclass
class _Found:
    path: Path
    parts: tuple[str, ...]  # Its folders below the root, then its name.
    sidecars: list[Path]


def is_hidden(name: str) -> bool:
    """Dot files, macOS's `._` twins among them, and what other systems leave in folders."""
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_NAMES


def read_picture_folder(folder: Path, options: ReadOptions) -> Dataset:
    problems: list[Problem] = []
    found = list(_find_pictures(folder.absolute(), problems))
    if not found:
        raise InvalidInput(
            "no_items", f"{folder} holds no picture, manifest or array file. Check the path."
        )
    has_splits = _has_split_folders(found)
    items, splits = [], []
    for picture in found:
        name, folders = "/".join(picture.parts), list(picture.parts[:-1])
        split = split_of(folders.pop(0)) if has_splits and folders else ""
        labels = tidy_labels(label for label in folders if label.lower() not in _NOT_LABELS)
        inputs: dict[str, Input] = {IMAGE: Picture(picture.path, name)}
        if text := _text_input(picture, name, options, problems):
            inputs[TEXT] = text
        items.append(Item(name, inputs, () if options.without_labels else labels))
        splits.append(split or "")
    dataset = Dataset.from_items(items)
    dataset.splits, dataset.problems = splits, problems
    return dataset


def _has_split_folders(found: list[_Found]) -> bool:
    """`train` beside `test` is a split, but beside `bus` and `car` it is a class."""
    tops = {picture.parts[0].lower() for picture in found if len(picture.parts) > 1}
    named = tops.difference(_NOT_LABELS)
    nested = any(len(picture.parts) > 2 for picture in found)
    return all(map(split_of, named)) and (len(named) > 1 or (len(named) == 1 and nested))


def _find_pictures(root: Path, problems: list[Problem]) -> Iterator[_Found]:
    others = []
    for folder, names in _walk(root, problems):
        parts = tuple(map(readable, folder.relative_to(root).parts))
        sidecars = {
            loose_name(name): name for name in names if name.lower().endswith(_SIDECAR_SUFFIXES)
        }
        for name in names:
            path = folder / name
            if name.lower().endswith(_SIDECAR_SUFFIXES):
                continue
            if not _is_picture(path):
                others.append(readable(name))
                continue
            wanted = (
                stem + suffix for suffix in _SIDECAR_SUFFIXES for stem in {name: 0, path.stem: 0}
            )
            beside = [folder / sidecars[key] for key in map(loose_name, wanted) if key in sidecars]
            yield _Found(path, (*parts, readable(name)), beside)
    if others:
        message = f"Files that are no pictures were left out: {len(others):,}, such as {others[0]}."
        problems.append(Problem(file_name(root), message))


def _walk(root: Path, problems: list[Problem]) -> Iterator[tuple[Path, list[str]]]:
    """Each folder with its files, in a fixed order. Links are followed, but never in a circle."""

    def skip(error: OSError) -> None:
        problems.append(Problem(readable(str(error.filename)), f"Skipped: {error.strerror}."))

    seen: set[Path] = set()
    for name, folders, files in os.walk(root, onerror=skip, followlinks=True):
        real = Path(name).resolve()
        if real in seen or real in root.resolve().parents:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = _visible(folders)
        yield Path(name), _visible(files)


def _visible(names: list[str]) -> list[str]:
    return sorted((name for name in names if not is_hidden(name)), key=natural_order)


def _is_picture(path: Path) -> bool:
    """A picture's name is enough, so that a broken one is reported. Other files go by content."""
    suffix = path.suffix.lower()
    if suffix in PICTURE_SUFFIXES or suffix in _RAW_SUFFIXES:
        return suffix in PICTURE_SUFFIXES
    try:
        with opened(Picture(path)):
            return True
    except SSMHError as error:
        return error.code == "missing_extra"


def _text_input(
    picture: _Found, name: str, options: ReadOptions, problems: list[Problem]
) -> Worded | None:
    tags: list[str] = []
    captions: list[str] = []
    for sidecar in picture.sidecars:
        text = _read_sidecar(
            sidecar, "/".join((*picture.parts[:-1], file_name(sidecar))), options, problems
        )
        if sidecar.suffix.lower() == ".xmp":
            tags += xmp_keywords(text)
            continue
        entries = [
            entry
            for line in split_lines(text)
            for entry in split_list(line.strip())
            if entry.strip()
        ]
        if _is_sentence(text, entries):
            captions += _captions(text)
        else:
            tags += entries
    tags = clean_tags(tags + embedded_keywords(picture.path, name, options.encoding, problems))
    return words_input(dict.fromkeys(tags, 1.0), captions) if tags or captions else None


def _read_sidecar(path: Path, name: str, options: ReadOptions, problems: list[Problem]) -> str:
    try:
        if not path.is_file() or path.stat().st_size > _MAX_SIDECAR_BYTES:
            cause = "It is not a file of at most 1 MiB."
        else:
            return decode(path.read_bytes(), name, options.encoding, problems).replace("\0", "")
    except OSError as error:
        cause = f"{error.strerror}."
    except SSMHError as error:
        if error.code == "unknown_encoding":
            raise
        cause = error.message
    problems.append(Problem(name, f"Its tags were not read. {cause}"))
    return ""


def _captions(text: str) -> list[str]:
    """A caption for each line, unless the lines are one wrapped text, which break mid-sentence."""
    lines = [" ".join(line.split()) for line in split_lines(text) if line.strip()]
    return lines if all(line.endswith(_SENTENCE_ENDS) for line in lines[:-1]) else [" ".join(lines)]


def _is_sentence(text: str, entries: list[str]) -> bool:
    """Captioning tools write sidecars too: long runs of words, or a few that end in a full stop."""
    words = len(text.split())
    ends_as_one = text.rstrip().endswith(_SENTENCE_ENDS) and words > 2 * len(entries)
    return bool(entries) and (ends_as_one or words >= _SENTENCE_WORDS * len(entries))
