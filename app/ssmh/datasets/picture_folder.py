"""A plain folder of pictures: subfolders give the labels, and sidecars or keywords the tags."""

import os
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path

from ssmh.datasets.cells import split_list
from ssmh.datasets.dataset import Dataset, Problem, natural_order, tidy_labels
from ssmh.datasets.decoding import decode, file_name, readable, split_lines
from ssmh.datasets.embedded import embedded_keywords, first_time
from ssmh.datasets.locating import loose_name
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.splits import split_of
from ssmh.datasets.walking import Folder, Walk
from ssmh.datasets.xmp import read_packet
from ssmh.errors import InvalidInput, SSMHError
from ssmh.features import clean_tags
from ssmh.features.decoding import opened
from ssmh.items import IMAGE, PICTURE_SUFFIXES, TAKEN, TEXT, Item, Picture, words_input

_SIDECAR_SUFFIXES = (".txt", ".xmp")
# Camera raw files start as TIFF does, but hold no finished picture. The rest never are one.
_NO_PICTURES = frozenset(".arw .cr2 .dng .nef .nrw .pef .srw .aae .json .mov .mp4".split())  # noqa: SIM905
# Downloads and copies under way, and ExifTool's backups.
_UNFINISHED = (".part", ".partial", ".crdownload", ".tmp", "_original", "_exiftool_tmp")
_NOT_LABELS = ("images", "imgs", "img", "photos", "pictures", "unlabelled", "unlabeled", "unsorted")
_MAX_SIDECAR_BYTES = 1 << 20
_SENTENCE_WORDS = 5
_SENTENCE_ENDS = (".", "!", "?")


@dataclass(slots=True)
class PictureFile:
    """A picture that has been found, but not opened."""

    name: str  # Its path below the root, which is its id.
    entry: os.DirEntry[str]
    sidecars: Sequence[os.DirEntry[str]]
    labels: tuple[str, ...] = ()
    split: str = ""


def read_picture_folder(folder: Path, options: ReadOptions) -> Dataset:
    walk = Walk(str(folder.resolve()), options.exclude)
    found = sorted(list_pictures(walk), key=_order)
    if not found:
        raise InvalidInput(
            "no_items", f"{folder} holds no picture, manifest or array file. Check the path."
        )
    problems = walk.problems(file_name(folder))
    dataset = Dataset.from_items(read_picture(each, options, problems) for each in found)
    dataset.splits, dataset.problems = [each.split for each in found], problems
    dataset.folder = folder
    return dataset


def list_pictures(walk: Walk, known: Container[str] = ()) -> list[PictureFile]:
    """A file with an unusual name is opened to see what it is, unless it is a `known` picture."""
    folders = {folder.name: found for folder in walk if (found := _pictures(folder, walk, known))}
    has_splits = _has_split_folders(list(folders))
    for name, found in folders.items():
        parts = name.split("/")[:-1]
        split = split_of(parts.pop(0)) if has_splits and parts else ""
        labels = tidy_labels(label for label in parts if label.lower() not in _NOT_LABELS)
        for picture in found:
            picture.labels, picture.split = labels, split or ""
    return _without_doubles([each for found in folders.values() for each in found], walk)


def read_picture(picture: PictureFile, options: ReadOptions, problems: list[Problem]) -> Item:
    """With the words that its sidecars and its header give."""
    path, name = Path(picture.entry.path), picture.name
    item = Item(name, {IMAGE: Picture(path, name)}, picture.labels)
    tags: list[str] = []
    captions: list[str] = []
    for sidecar in map(Path, picture.sidecars):
        shown = name[: name.rfind("/") + 1] + file_name(sidecar)
        text = _read_sidecar(sidecar, shown, options, problems)
        if sidecar.suffix.lower() == ".xmp":
            packet = read_packet(text)
            tags += packet.tags
            if packet.labels is not None:
                item.labels = tidy_labels(packet.labels)
            if taken := first_time(packet.dates):
                item.metadata.setdefault(TAKEN, taken)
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
    tags = clean_tags(tags + embedded_keywords(path, name, options.encoding, problems))
    if tags or captions:
        item.inputs[TEXT] = words_input(dict.fromkeys(tags, 1.0), captions)
    if options.without_labels:
        item.labels = ()
    return item


def _order(picture: PictureFile) -> tuple[object, ...]:
    *folders, name = map(natural_order, picture.name.split("/"))
    return folders, name


def _has_split_folders(folders: list[str]) -> bool:
    """`train` beside `test` is a split, but beside `bus` and `car` it is a class."""
    named = {name.partition("/")[0].lower() for name in folders if name}.difference(_NOT_LABELS)
    nested = any(name.count("/") > 1 for name in folders)
    return all(map(split_of, named)) and (len(named) > 1 or (len(named) == 1 and nested))


def _pictures(folder: Folder, walk: Walk, known: Container[str]) -> list[PictureFile]:
    found, sidecars = [], {}
    for entry in folder.files:
        name = folder.name + readable(entry.name)
        suffix = entry.name[entry.name.rfind(".") :].lower()
        # A picture's name is enough, so that a broken one is reported. Other files go by content.
        if suffix in _SIDECAR_SUFFIXES:
            sidecars[loose_name(entry.name)] = entry
        elif suffix in PICTURE_SUFFIXES or name in known or _is_picture(entry.path, suffix):
            found.append(PictureFile(name, entry, ()))
        else:
            walk.skipped["other"].append(name)
    for picture in found if sidecars else ():
        name = loose_name(picture.entry.name)
        stems = dict.fromkeys((name, name.rpartition(".")[0] or name))
        wanted = (stem + suffix for suffix in _SIDECAR_SUFFIXES for stem in stems)
        picture.sidecars = [sidecars[key] for key in wanted if key in sidecars]
    return found


def _without_doubles(found: list[PictureFile], walk: Walk) -> list[PictureFile]:
    """A link to a picture that is listed anyway only adds its folder's labels to that."""
    links = [each for each in found if each.entry.is_symlink()]
    if not links:
        return found
    own = [each for each in found if not each.entry.is_symlink()]
    top = os.path.realpath(walk.root)
    by_path = {top + each.entry.path.removeprefix(walk.root): each for each in own}
    for link in sorted(links, key=_order):
        if target := by_path.get(os.path.realpath(link.entry.path)):
            target.labels = tidy_labels([*target.labels, *link.labels])
            target.split = target.split or link.split
            walk.skipped["link"].append(link.name)
        else:
            own.append(link)
    return own


def _is_picture(path: str, suffix: str) -> bool:
    if suffix in _NO_PICTURES or suffix.endswith(_UNFINISHED):
        return False
    try:
        with opened(Picture(Path(path))):
            return True
    except SSMHError as error:
        return error.code == "missing_extra"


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
