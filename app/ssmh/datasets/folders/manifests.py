"""Choosing which files in a folder are its manifests, and reading them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from ssmh.datasets.containers import Spool
from ssmh.datasets.dataset import (
    SPLIT_WORD,
    TEST,
    Dataset,
    Note,
    Problem,
    ReadOptions,
    first_few,
    natural_order,
    split_in,
)
from ssmh.datasets.decoding import file_name, read_start
from ssmh.datasets.export import COMPANION_SUFFIX
from ssmh.datasets.folders.locating import ABOUT_PICTURES, PICTURE_NAME
from ssmh.datasets.folders.picture_folder import PictureFile
from ssmh.datasets.folders.reconciling import (
    apply_split_lists,
    is_split_list,
    take_folder_splits,
    unlisted_pictures,
)
from ssmh.datasets.folders.walking import Walk
from ssmh.datasets.layouts.kinds import COCO, Layout, layout_of
from ssmh.datasets.layouts.webdataset import TAR_SUFFIXES
from ssmh.datasets.manifest import Collector, Entry, Manifest
from ssmh.datasets.photos.folder_names import GENERIC
from ssmh.errors import InvalidInput, SSMHError
from ssmh.items import IMAGE, TEXT, Picture

ARRAYS = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".hdf")
UNRELATED = ("no_header", "no_items", "unknown_keys")  # A file about something else gives these.

_PLAIN_MANIFESTS = (".csv", ".tsv", ".jsonl", ".ndjson")
_NOT_DATA = re.compile(
    r"(?:readme|licen[cs]e|copying|requirements)\b.*|.*_stats\.json|dataset_infos?\.json"
    r"|.*\.lemma\.token\.txt",
    re.IGNORECASE,
)
_MENTIONS_PICTURES = re.compile(rf"{PICTURE_NAME.pattern}|image|img|file", re.IGNORECASE)
_SHARD = re.compile(r"(?<!\d)0\d\d+\D*$")
# These bound the work in a folder full of unrelated files, and were not tuned: the groups of files
# tried, the folder depth at which a manifest may lie, and the rows by which a file is judged.
_MAX_GROUPS, _MAX_DEPTH, _ROWS_TRIED = 50, 3, 50


@dataclass
class FolderContents:
    """The items that a folder's manifests list, and the `others`: pictures to read as well."""

    dataset: Dataset | None
    others: Sequence[PictureFile]


@dataclass
class _FileGroup:
    """Files of one layout that are named alike: the splits or the shards of one data set."""

    files: dict[str, Path]  # By their paths relative to the folder.
    layout: Layout
    shared: Manifest  # What its files share, such as their problems.
    first: Iterator[Entry] | None = None  # The first file's entries, once it has been opened.

    @property
    def name(self) -> str:
        return next(iter(self.files))

    @property
    def is_plain(self) -> bool:
        """Whether this is a single table or JSONL file at the top, which alone lists the items."""
        return len(self.files) == 1 and is_plain_manifest(self.name)


class ManifestChooser:
    """Groups a folder's files, tries each group, and reads those that describe the folder."""

    def __init__(
        self, walk: Walk, pictures: Sequence[PictureFile], options: ReadOptions, spool: Spool
    ) -> None:
        self.walk, self.pictures, self.options, self.spool = walk, pictures, options, spool
        self.root = Path(walk.root)
        self.unused = {
            name: path
            for name, path in sorted(walk.documents.items(), key=lambda pair: _order(pair[0]))
            if not (_NOT_DATA.fullmatch(path.name) or name.endswith(COMPANION_SUFFIX))
        }
        self.errors: dict[str, SSMHError] = {}
        self.broken: set[str] = set()  # Those of them that are manifests all the same.

    @cached_property
    def _folders(self) -> set[str]:
        """The folders that hold pictures."""
        return {each.name.rpartition("/")[0] + "/" for each in self.pictures}

    def read(self) -> FolderContents:
        """Read the manifests. Each file that was not used is explained in `walk.notes`."""
        if self.options.no_manifest:
            return FolderContents(None, self.pictures)
        lists = {name: path for name, path in self.unused.items() if is_split_list(name, path)}
        self.unused = {name: path for name, path in self.unused.items() if name not in lists}
        chosen = self._choose([group for group in self._groups() if self._begin(group)])
        dataset = self._collect(chosen) if chosen else None
        if not dataset and not self.pictures and self.errors:
            raise next(iter(self.errors.values()))
        others = self._unlisted(dataset, chosen[0]) if dataset else self.pictures
        if lists and not (chosen and chosen[0].is_plain and dataset and any(dataset.splits)):
            self.walk.notes += apply_split_lists(lists, dataset, others, self.options)
        self._note_unused()
        return FolderContents(dataset, others)

    def _groups(self) -> list[_FileGroup]:
        """Group the files whose names differ only in a split or a number."""
        alike: dict[str, dict[str, Path]] = {}
        # img2dataset lists each shard again in a Parquet file of the same name.
        shards = {n.removesuffix(".tar") + "/" for n in self.unused if n.endswith(".tar")}
        for name, path in list(self.unused.items()):
            stem = name.removesuffix(".parquet")
            if _SHARD.search(stem) and (f"{stem}/" in shards or f"{stem}/" in self._folders):
                del self.unused[name]
            elif self._may_describe(name):
                pattern = re.sub(r"[0-9a-f]{16}|\d+", "#", SPLIT_WORD.sub("*", path.name.lower()))
                alike.setdefault(pattern + "/" * ("/" in name), {})[name] = path
        groups = []
        for files in islice(alike.values(), _MAX_GROUPS):
            if layout := self._layout(next(iter(files.values()))):
                shared = Manifest(self.root, self.options, self.root, self.spool)
                groups.append(_FileGroup(files, layout, shared))
        return groups

    def _may_describe(self, name: str) -> bool:
        """Whether a file could be a manifest. A table inside one album is only somebody's notes."""
        *parts, last = name.split("/")
        if name.lower().endswith(ARRAYS) or len(parts) > _MAX_DEPTH:
            return False
        if name.lower().endswith(TAR_SUFFIXES):  # Beside pictures, it may be their backup.
            return not self.pictures or bool(_SHARD.search(last))
        if not self.pictures or (last.startswith("metadata.") and not last.endswith(".json")):
            return True
        return all(
            ABOUT_PICTURES.search(part)
            or split_in(part)
            or part.lower() in (*GENERIC, "data")
            or all(each.startswith("/".join(parts[:depth]) + "/") for each in self._folders)
            for depth, part in enumerate(parts, 1)
        )

    def _layout(self, path: Path) -> Layout | None:
        # Text and JSON files are too common to be tried unless they speak of pictures.
        is_common = path.name.lower().endswith((".txt", ".json"))
        with suppress(OSError):
            if path.is_file() and (not is_common or _MENTIONS_PICTURES.search(read_start(path))):
                return layout_of(path)
        return None

    def _begin(self, group: _FileGroup) -> bool:
        """Open the group's first file that describes this folder, dropping those before it."""
        is_plain = group.is_plain
        for name in list(group.files)[:_MAX_GROUPS]:
            group.first = self._entries(group, name, is_plain=is_plain)
            if group.first:
                return True
            del group.files[name]
        return False

    def _entries(
        self, group: _FileGroup, name: str, *, is_plain: bool = False
    ) -> Iterator[Entry] | None:
        """Return a file's entries, or None if its first rows show it to be unrelated."""
        path, problems = group.files[name], group.shared.problems
        noted, head = len(problems), []
        try:
            entries = (layout_of(path) or group.layout).read(replace(group.shared, path=path))
            head = list(islice(entries, _ROWS_TRIED))
            if cause := self._why_unrelated(head, is_plain, bool(group.first), problems[noted:]):
                raise InvalidInput("no_items", f"{name} {cause}")
        except SSMHError as error:
            is_damage = error.code not in (*UNRELATED, "unknown_key")
            if (
                (is_plain and error.code not in UNRELATED)
                or (group.first and is_damage)
                or (error.code in ("missing_folder", "storage_full"))
            ):
                raise
            self.errors[name] = error
            has_bad_rows = not all(isinstance(problem, Note) for problem in problems[noted:])
            if (is_damage or (has_bad_rows and not head)) and _is_meant_as_manifest(path):
                self.broken.add(name)
            del problems[noted:]
            return None
        return chain(head, entries)

    def _why_unrelated(
        self, head: list[Entry], is_alone: bool, may_lack_words: bool, problems: list[Problem]
    ) -> str:
        """Say why these first entries give no items that belong to this folder, if they do not."""
        items = [entry.item for entry in head if entry.item.inputs]
        given = [item.inputs[IMAGE] for item in items if IMAGE in item.inputs]
        if not items:
            return f"holds no item. {problems[-1] if problems else 'Add a line for each item.'}"
        if not self.pictures or (given and is_alone):
            return ""
        if not given:
            return "lists no pictures; give its path to read it instead."
        if not any(map(_is_there, given)):
            remedy = problems[-1] if problems else "Name their folder with --image-root."
            return f"lists no picture that was found. {remedy}"
        if may_lack_words or any(i.labels or TEXT in i.inputs or i.metadata for i in items):
            return ""
        return "gives no words or labels. Name them with --text-key or --label-key."

    def _choose(self, groups: list[_FileGroup]) -> list[_FileGroup]:
        """Pick the groups that form the data set. Several rival ones are reported."""
        arrays = [name for name in self.unused if "/" not in name and name.lower().endswith(ARRAYS)]
        used = {path.name for group in groups for path in group.shared.used}
        arrays = [name for name in arrays if name not in used]
        plain = [group for group in groups if group.is_plain]
        whole = [group for group in groups if len(set(map(_split, group.files)) - {""}) > 1]
        if not (arrays and plain):
            if groups and all(group.layout is COCO for group in groups):
                return groups
            on_top = [group for group in whole if "/" not in group.name]
            groups = on_top or plain or whole or groups
            if len(groups) < 2:
                return groups
        names = ", ".join([*(group.name for group in groups), *arrays][:10])
        message = f"holds more than one data set: {names}. Give the path of the one to read."
        if self.pictures and not plain:
            self.walk.notes.append(f"It {message}")
            return []
        raise InvalidInput("ambiguous_folder", f"{self.root} {message}")

    def _collect(self, groups: list[_FileGroup]) -> Dataset:
        """Read the groups into one data set, in which each file's name gives its split."""
        shared, is_plain = groups[0].shared, groups[0].is_plain
        collector = Collector(shared, ids_below=None if is_plain else self.root)
        splits = {name: _split(name) for group in groups for name in group.files}
        # With nothing else to train on, a validation set is simply the data.
        has_splits = not is_plain and set(splits.values()) != {TEST}
        read = []
        for group in groups:
            for name in group.files:
                if entries := group.first if name == group.name else self._entries(group, name):
                    collector.add(name, entries, splits[name] if has_splits else "")
                    read.append(name)
            if group.shared is not shared:
                for problem in group.shared.problems:
                    shared.note(problem.where, problem.message, type(problem))
            used = {*group.shared.used, *map(self.unused.get, read)}
            self.unused = {name: path for name, path in self.unused.items() if path not in used}
        dataset = collector.dataset(read[0], groups[0].layout.name)
        through = f"Read through its manifest, {first_few(read, 1)}."
        dataset.problems.insert(0, Note(file_name(self.root), through))
        return dataset

    def _unlisted(self, dataset: Dataset, group: _FileGroup) -> list[PictureFile]:
        """Return the pictures that no manifest lists but that should be read too."""
        if not group.is_plain or group.name.startswith("metadata."):
            take_folder_splits(dataset, self.pictures)
        # The notes so far are about labels from folders' names, which a manifest replaces.
        others, self.walk.notes = unlisted_pictures(
            dataset, self.pictures, self.options, is_whole=group.is_plain
        )
        return others

    def _note_unused(self) -> None:
        notes = self.walk.notes
        for name, error in self.errors.items():
            told = self.walk.faults if name in self.broken else notes
            told.append(f"{name} was not used. {error}")
        if rest := [name for name in self.unused if name not in self.errors]:
            rest.sort(key=lambda name: name.lower().endswith((".txt", ".json")))
            notes.append(
                f"Files that may hold words or labels were not used: {len(rest):,}, such as "
                f"{', '.join(rest[:5])}. To read one, give its path, with --image-key, --text-key "
                "and --label-key if it needs them."
            )


def is_plain_manifest(name: str) -> bool:
    """Whether a relative path names a table or a JSONL file at the top of the folder."""
    is_table = name.lower().endswith(_PLAIN_MANIFESTS) and not name.endswith(COMPANION_SUFFIX)
    return is_table and "/" not in name


def _is_meant_as_manifest(path: Path) -> bool:
    return path.stem == "metadata" or bool(PICTURE_NAME.search(read_start(path)))


def _is_there(given: object) -> bool:
    source = given.source if isinstance(given, Picture) else None
    return not isinstance(source, Path) or os.path.isfile(source)  # noqa: PTH113


def _split(name: str) -> str:
    """The split in a file's name or, failing that, in the nearest folder name that has one."""
    *folders, last = name.split("/")
    return next(filter(None, map(split_in, [last.rpartition(".")[0], *reversed(folders)])), "")


def _order(name: str) -> tuple[object, ...]:
    return name.count("/"), _split(name) == TEST, natural_order(name)
