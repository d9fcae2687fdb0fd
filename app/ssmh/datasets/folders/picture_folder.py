"""A plain folder of pictures: subfolders give the labels, and sidecars or keywords the words."""

import os
from collections import Counter
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ssmh.datasets.class_names import CLASS_FILE
from ssmh.datasets.dataset import DETECT, Dataset, Problem, ReadOptions, natural_order, tidy_labels
from ssmh.datasets.decoding import readable
from ssmh.datasets.folders.companions import companions
from ssmh.datasets.folders.locating import loose_name
from ssmh.datasets.folders.walking import Folder, Walk
from ssmh.datasets.photos import takeout
from ssmh.datasets.photos.embedded import read_embedded, read_video
from ssmh.datasets.photos.facts import Facts
from ssmh.datasets.photos.folder_names import read_folder_names
from ssmh.datasets.photos.sidecars import read_sidecars
from ssmh.errors import SSMHError
from ssmh.features import clean_tags, fold
from ssmh.features.pictures import media
from ssmh.features.pictures.decoding import opened
from ssmh.items import (
    IMAGE,
    KINDS,
    PICTURE_SUFFIXES,
    PLACE,
    RAW,
    TAKEN,
    TEXT,
    VIDEO,
    Item,
    Picture,
    words_input,
)
from ssmh.settings import Settings, load_settings

NAME = "folder of pictures"

SIDECAR_SUFFIXES = (".txt", ".caption", ".xmp", ".json")
_DOCUMENTS = frozenset(
    ".csv .tsv .tab .jsonl .ndjson .token .lst .list .xlsx .xlsm .xls .ods .parquet .pq .tar .gz "  # noqa: SIM905
    ".tgz .bz2 .xz .mat .npz .npy .h5 .hdf5 .hdf".split()
)
_NO_PICTURES = (".aae", ".xml")
# Downloads and copies under way, and ExifTool's backups.
_UNFINISHED = (".part", ".partial", ".crdownload", ".tmp", "_original", "_exiftool_tmp")
_PARALLEL_FOLDERS = ("labels", "captions")  # `images/a/b.jpg` is described by `labels/a/b.txt`.
DEFAULTS = Settings.model_construct()
_MAX_CAPTIONS = 100  # What a service takes for one item.

FilesByName = dict[str, os.DirEntry[str]]


@dataclass(slots=True)
class PictureFile:
    """A picture that has been found, but not opened."""

    name: str  # Its path below the root, which is its id.
    entry: os.DirEntry[str]
    sidecars: Sequence[os.DirEntry[str]]  # Every other file that its words or labels depend on.
    labels: tuple[str, ...] = ()
    split: str = ""
    companions: tuple[str, ...] = ()  # The names of its raw file and its live video, beside it.


def list_pictures(
    walk: Walk, known: Container[str] = (), options: ReadOptions = DETECT
) -> list[PictureFile]:
    """Find a folder's pictures, with their sidecars and the labels of their subfolders.

    A file with an unusual suffix is opened to see whether it is a picture, unless it is `known`.
    """
    folders, sidecars = {}, _Sidecars(walk)
    for folder in walk:
        if found := _pictures(folder, walk, known, sidecars):
            folders[folder.name] = found
    meanings, notes = read_folder_names(folders, all_labels=options.folder_labels, root=walk.root)
    walk.notes += [] if options.without_labels else notes
    if walk.root.endswith("/images") and Path(walk.root).with_name("labels").is_dir():
        walk.notes.append("The folder 'labels' beside it was not used. Give the folder above both.")
    for name, found in folders.items():
        labels, split = meanings[name]
        for picture in found:
            picture.labels, picture.split = labels, split
        folders[name] = sidecars.attach(name, found)
    walk.documents |= sidecars.unclaimed()
    return _without_links([each for found in folders.values() for each in found], walk)


def read_pictures(pictures: Sequence[PictureFile], options: ReadOptions) -> Dataset:
    """Read the pictures' words, but not their pixels, into a data set in natural order."""
    found, problems, layouts = sorted(pictures, key=_order), list[Problem](), Counter[str]()
    limits = load_settings()
    dataset = Dataset.from_items(read_picture(p, options, problems, limits, layouts) for p in found)
    dataset.splits = [each.split for each in found]
    dataset.problems = list({str(problem): problem for problem in problems}.values())
    dataset.layout = " with ".join([NAME, *(f"{name} files" for name in layouts if name)])
    return dataset


def read_picture(
    picture: PictureFile,
    options: ReadOptions,
    problems: list[Problem],
    limits: Settings = DEFAULTS,
    layouts: Counter[str] | None = None,
) -> Item:
    """Return a picture's item, with the words and the date from its sidecars and itself.

    `layouts` counts the kinds of sidecar that were met.
    """
    name, path = picture.name, Path(picture.entry.path)
    image, kind = Picture(path, name), media.kind_of(path)
    beside = dict(read_sidecars(picture.sidecars, name[: name.rfind("/") + 1], options, problems))
    video = read_video(path, name) if kind == VIDEO else Facts()
    dates = [facts.dates for facts in (*beside.values(), video)]
    own, taken = read_embedded(image, options.encoding, problems, dates)
    said = Facts(labels=picture.labels)
    for where, facts in {**beside, name: own}.items():
        said, excess = _added(said, facts, limits)
        problems += (Problem(where, message) for message in excess)
    removed = {fold(tag) for facts in beside.values() for tag in facts.removed}
    tags = [tag for tag in said.tags if fold(tag) not in removed]
    labels = () if options.without_labels else tuple(said.labels or ())
    places = (each.place for each in (*reversed(beside.values()), own, video))
    found = {"kind": kind, TAKEN: taken, PLACE: next(filter(None, places), None)}
    item = Item(name, {IMAGE: image}, labels, {key: value for key, value in found.items() if value})
    if tags or said.captions:
        item.inputs[TEXT] = words_input(dict.fromkeys(tags, 1.0), said.captions)
    if layouts is not None:
        layouts.update(facts.layout for facts in beside.values())
    return item


def _added(said: Facts, more: Facts, limits: Settings) -> tuple[Facts, list[str]]:
    """Add a source's words. Those past a limit are left out, with a message, to save the photo."""
    excess = []

    def fits(what: str, count: int, unit: str, limit: int, setting: str = "") -> bool:
        if count > limit:
            remedy = f"Shorten it, or raise SSMH_{setting}." if setting else "Shorten it."
            cause = f"{count:,} {unit}, and the limit is {limit:,}"
            excess.append(f"{what} left out: {cause}. {remedy}")
        return count <= limit

    def is_short(name: str) -> bool:
        return fits("A word was", len(name), "characters", limits.max_tag_length, "MAX_TAG_LENGTH")

    tags = clean_tags([*said.tags, *filter(is_short, clean_tags(more.tags))])
    if fits("Its tags were", len(tags), "tags", limits.max_tags, "MAX_TAGS"):
        said = replace(said, tags=tags)
    if more.labels is not None:
        labels = list(filter(is_short, tidy_labels(more.labels)))
        if fits("Its labels were", len(labels), "labels", limits.max_tags, "MAX_TAGS"):
            said = replace(said, labels=labels)
    captions = list(dict.fromkeys([*said.captions, *more.captions, *more.titles]))
    are_few = fits("Its text was", len(captions), "captions", _MAX_CAPTIONS)
    length, longest = len("".join(captions)), limits.max_text_length
    if are_few and fits("Its text was", length, "characters", longest, "MAX_TEXT_LENGTH"):
        said = replace(said, captions=captions)
    return said, excess


class _Sidecars:
    """Matches files to pictures by their names."""

    def __init__(self, walk: Walk) -> None:
        self.by_folder: dict[str, FilesByName] = {}
        self.class_files: dict[str, list[os.DirEntry[str]]] = {}
        self._claimed: set[str] = set()
        self.by_album: dict[str, list[str]] = {}  # The keys of `by_folder`, by `album_of`.
        self._walk = walk

    def add(self, folder: str, entry: os.DirEntry[str]) -> None:
        if folder not in self.by_folder:
            self.by_album.setdefault(takeout.album_of(folder), []).append(folder)
        self.by_folder.setdefault(folder, {})[loose_name(entry.name)] = entry

    def attach(self, folder: str, pictures: list[PictureFile]) -> list[PictureFile]:
        """Give the pictures their sidecars, and return those that are not in Takeout's bin."""
        own, parallel = self.by_folder.get(folder, {}), self._parallel_folders(folder)
        parts = sorted(self.by_album.get(takeout.album_of(folder), ()), key=folder.__eq__)
        if not (parts or parallel):
            return pictures
        files = (pair for part in parts for pair in self.by_folder[part].items())
        jsons = {takeout.json_key(key): each for key, each in files if key.endswith(".json")}
        texts = [own, *(self.by_folder[other] for other in parallel)]
        classes, kept = self._class_files([*parallel, folder]), []
        for picture in pictures:
            name = loose_name(picture.entry.name)
            stems = dict.fromkeys((name, name.rpartition(".")[0] or name))
            stems |= dict.fromkeys(map(loose_name, picture.companions))
            found = [each[key] for each in texts for s in stems if (key := f"{s}.txt") in each]
            found += classes if found else ()
            if record := takeout.json_of(name, jsons) if jsons else None:
                found.insert(0, record)
            ends = (stem + end for end in (".caption", ".xmp") for stem in stems)
            picture.sidecars = found + [own[key] for key in ends if key in own]
            self._claimed.update(each.path for each in picture.sidecars)
            if record and takeout.state_of(record) == "trashed":
                self._walk.skipped["bin"].append(picture.name)
            else:
                kept.append(picture)
        return kept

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
            with suppress(OSError), os.scandir(Path(self._walk.root).parent) as entries:
                found = [entry for entry in entries if entry.name == "data.yaml"]
        return sorted(found, key=lambda entry: (-entry.path.count("/"), entry.name))


def _order(picture: PictureFile) -> tuple[object, ...]:
    *folders, name = map(natural_order, picture.name.split("/"))
    return folders, name


def _pictures(
    folder: Folder, walk: Walk, known: Container[str], sidecars: _Sidecars
) -> list[PictureFile]:
    found, has_media = [], False
    for entry in folder.files:
        name = folder.name + readable(entry.name)
        suffix = entry.name[entry.name.rfind(".") :].lower()
        # A picture's name is enough, so that a broken one is reported. Other files go by content.
        if suffix in PICTURE_SUFFIXES:
            found.append(PictureFile(name, entry, ()))
        elif suffix in KINDS and (name in known or _is_media(entry)):
            found.append(PictureFile(name, entry, ()))
            has_media = True
        elif CLASS_FILE.fullmatch(entry.name):
            sidecars.class_files.setdefault(folder.name, []).append(entry)
        elif suffix in SIDECAR_SUFFIXES:
            sidecars.add(folder.name, entry)
        elif suffix in _DOCUMENTS:
            walk.documents[name] = Path(entry.path)
        elif name in known or _is_picture(entry.path, suffix):
            found.append(PictureFile(name, entry, ()))
        else:
            walk.skipped["other"].append(name)
    return _with_media(found, walk, known) if has_media else found


def _with_media(found: list[PictureFile], walk: Walk, known: Container[str]) -> list[PictureFile]:
    """Give raw files and live videos to their photos, and leave out what needs a missing extra."""
    files = {each.entry.name: each for each in found}
    for name, leader in companions([each.entry for each in found]).items():
        files[leader].companions += (files.pop(name).entry.name,)
    missing = {kind for kind in (VIDEO, RAW) if not media.is_installed(kind)}
    for name, each in list(files.items()):
        if media.kind_of(name) in missing and each.name not in known:
            walk.skipped["media"].append(files.pop(name).name)
    return list(files.values())


def _is_media(entry: os.DirEntry[str]) -> bool:
    """A video goes by its content too, since `.ts` and `.mts` also name programs."""
    if media.kind_of(entry.name) == RAW or not entry.is_file():
        return entry.is_file()
    try:
        with Path(entry.path).open("rb") as file:
            return media.container_of(file) is not None
    except OSError:  # That is reported when it is read.
        return True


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
    if suffix in _NO_PICTURES or suffix in KINDS or suffix.endswith(_UNFINISHED):
        return False
    try:
        with opened(Picture(Path(path))):
            return True
    except SSMHError as error:
        return error.code == "missing_extra"
