"""A plain folder of pictures: subfolders give the labels, and sidecars or keywords the words."""

import os
from collections import Counter
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ssmh.datasets.class_names import CLASS_FILE
from ssmh.datasets.dataset import Dataset, Problem, natural_order, tidy_labels
from ssmh.datasets.folders.locating import loose_name
from ssmh.datasets.folders.walking import Folder, Walk
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.photos import takeout
from ssmh.datasets.photos.embedded import embedded_words
from ssmh.datasets.photos.folder_names import read_folder_names
from ssmh.datasets.photos.sidecars import read_sidecars
from ssmh.datasets.text.decoding import readable
from ssmh.errors import SSMHError
from ssmh.features import clean_tags, fold
from ssmh.features.pictures.decoding import opened
from ssmh.items import IMAGE, PICTURE_SUFFIXES, TAKEN, TEXT, Item, Picture, words_input

NAME = "folder of pictures"

_SIDECAR_SUFFIXES = (".txt", ".caption", ".xmp", ".json")
_DOCUMENTS = frozenset(
    ".csv .tsv .tab .jsonl .ndjson .token .lst .list .xlsx .xlsm .xls .ods .parquet .pq .tar .gz "  # noqa: SIM905
    ".tgz .bz2 .xz .mat .npz .npy .h5 .hdf5 .hdf".split()
)
# Camera raw files start as TIFF does, but hold no finished picture. The rest never are one.
_NO_PICTURES = frozenset(".arw .cr2 .dng .nef .nrw .pef .srw .aae .mov .mp4 .xml".split())  # noqa: SIM905
# Downloads and copies under way, and ExifTool's backups.
_UNFINISHED = (".part", ".partial", ".crdownload", ".tmp", "_original", "_exiftool_tmp")
_PARALLEL_FOLDERS = ("labels", "captions")  # `images/a/b.jpg` is described by `labels/a/b.txt`.
_DETECT = ReadOptions()

FilesByName = dict[str, os.DirEntry[str]]


@dataclass(slots=True)
class PictureFile:
    """A picture that has been found, but not opened."""

    name: str  # Its path below the root, which is its id.
    entry: os.DirEntry[str]
    sidecars: Sequence[os.DirEntry[str]]  # Every other file that its words or labels depend on.
    labels: tuple[str, ...] = ()
    split: str = ""


def list_pictures(
    walk: Walk, known: Container[str] = (), options: ReadOptions = _DETECT
) -> list[PictureFile]:
    """Find a folder's pictures, with their sidecars and the labels of their subfolders.

    A file with an unusual suffix is opened to see whether it is a picture, unless it is `known`.
    """
    folders, sidecars = {}, _Sidecars(walk)
    for folder in walk:
        if found := _pictures(folder, walk, known, sidecars):
            folders[folder.name] = found
    meanings, notes = read_folder_names(folders, all_labels=options.folder_labels)
    walk.notes += [] if options.without_labels else notes
    if walk.root.endswith("/images") and Path(walk.root).with_name("labels").is_dir():
        walk.notes.append("The folder 'labels' beside it was not used. Give the folder above both.")
    for name, found in folders.items():
        labels, split = meanings[name]
        for picture in found:
            picture.labels, picture.split = labels, split
        sidecars.attach(name, found)
    walk.documents |= sidecars.unclaimed()
    return _without_links([each for found in folders.values() for each in found], walk)


def read_pictures(pictures: Sequence[PictureFile], options: ReadOptions) -> Dataset:
    """Read the pictures' words, but not their pixels, into a data set in natural order."""
    found, problems, layouts = sorted(pictures, key=_order), list[Problem](), Counter[str]()
    dataset = Dataset.from_items(read_picture(each, options, problems, layouts) for each in found)
    dataset.splits = [each.split for each in found]
    dataset.problems = list({str(problem): problem for problem in problems}.values())
    dataset.layout = " with ".join([NAME, *(f"{name} files" for name in layouts if name)])
    return dataset


def read_picture(
    picture: PictureFile,
    options: ReadOptions,
    problems: list[Problem],
    layouts: Counter[str] | None = None,
) -> Item:
    """Return a picture's item, with the words from its sidecars and its own metadata.

    `layouts` counts the kinds of sidecar that were met.
    """
    path, name = Path(picture.entry.path), picture.name
    sidecar = read_sidecars(picture.sidecars, name[: name.rfind("/") + 1], options, problems)
    labels = picture.labels if sidecar.labels is None else tidy_labels(sidecar.labels)
    item = Item(name, {IMAGE: Picture(path, name)}, () if options.without_labels else labels)
    keywords, descriptions = embedded_words(path, name, options.encoding, problems)
    removed = set(map(fold, sidecar.removed))
    tags = [tag for tag in clean_tags(sidecar.tags + keywords) if fold(tag) not in removed]
    captions = list(dict.fromkeys(sidecar.captions + descriptions))
    if tags or captions:
        item.inputs[TEXT] = words_input(dict.fromkeys(tags, 1.0), captions)
    if sidecar.taken:
        item.metadata[TAKEN] = sidecar.taken
    if layouts is not None:
        layouts[sidecar.layout] += 1
    return item


class _Sidecars:
    """Matches files to pictures by their names alone."""

    def __init__(self, walk: Walk) -> None:
        self.by_folder: dict[str, FilesByName] = {}
        self.class_files: dict[str, list[os.DirEntry[str]]] = {}
        self._claimed: set[str] = set()
        self._root = walk.root

    def attach(self, folder: str, pictures: list[PictureFile]) -> None:
        own, parallel = self.by_folder.get(folder, {}), self._parallel_folders(folder)
        if not (own or parallel):
            return
        jsons = {takeout.json_key(key): each for key, each in own.items() if key.endswith(".json")}
        texts = [own, *(self.by_folder[other] for other in parallel)]
        classes = self._class_files([*parallel, folder])
        for picture in pictures:
            name = loose_name(picture.entry.name)
            stems = dict.fromkeys((name, name.rpartition(".")[0] or name))
            found = [each[key] for each in texts for s in stems if (key := f"{s}.txt") in each]
            found += classes if found else ()
            if jsons and (key := next((k for k in takeout.picture_keys(name) if k in jsons), "")):
                found.insert(0, jsons[key])
            found += (
                own[stem + end]
                for end in (".caption", ".xmp")
                for stem in stems
                if stem + end in own
            )
            picture.sidecars = found
            self._claimed.update(each.path for each in found)

    def unclaimed(self) -> dict[str, Path]:
        return {
            folder + readable(entry.name): Path(entry.path)
            for folder, entries in self.by_folder.items()
            for key, entry in entries.items()
            if entry.path not in self._claimed and not key.endswith(".xmp")
        }

    def _parallel_folders(self, folder: str) -> list[str]:
        above, images, below = f"/{folder}".rpartition("/images/")
        names = (f"{above}/{other}/{below}"[1:] for other in _PARALLEL_FOLDERS if images)
        return [name for name in names if name in self.by_folder]

    def _class_files(self, folders: list[str]) -> list[os.DirEntry[str]]:
        """The lists of class names in these folders and above them, the nearest first."""
        places = dict.fromkeys(
            "".join(f"{part}/" for part in folder.split("/")[:depth])
            for folder in folders
            for depth in range(folder.count("/"), -1, -1)
        )
        found = [entry for place in places for entry in self.class_files.get(place, ())]
        if not found and "labels/" in folders:  # One split of a data set has its names above it.
            with suppress(OSError), os.scandir(Path(self._root).parent) as entries:
                found = [entry for entry in entries if entry.name == "data.yaml"]
        return sorted(found, key=lambda entry: (-entry.path.count("/"), entry.name))


def _order(picture: PictureFile) -> tuple[object, ...]:
    *folders, name = map(natural_order, picture.name.split("/"))
    return folders, name


def _pictures(
    folder: Folder, walk: Walk, known: Container[str], sidecars: _Sidecars
) -> list[PictureFile]:
    found = []
    for entry in folder.files:
        name = folder.name + readable(entry.name)
        suffix = entry.name[entry.name.rfind(".") :].lower()
        # A picture's name is enough, so that a broken one is reported. Other files go by content.
        if suffix in PICTURE_SUFFIXES:
            found.append(PictureFile(name, entry, ()))
        elif CLASS_FILE.fullmatch(entry.name):
            sidecars.class_files.setdefault(folder.name, []).append(entry)
        elif suffix in _SIDECAR_SUFFIXES:
            sidecars.by_folder.setdefault(folder.name, {})[loose_name(entry.name)] = entry
        elif suffix in _DOCUMENTS:
            walk.documents[name] = Path(entry.path)
        elif name in known or _is_picture(entry.path, suffix):
            found.append(PictureFile(name, entry, ()))
        else:
            walk.skipped["other"].append(name)
    return found


def _without_links(found: list[PictureFile], walk: Walk) -> list[PictureFile]:
    """Drop each link to a picture that is listed anyway, and give its labels to that picture."""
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
