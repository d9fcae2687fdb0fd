"""A folder's own manifests: which of its files describe it, and what is left out."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from ssmh.datasets.collecting import Collector, Entry
from ssmh.datasets.context import Reading
from ssmh.datasets.dataset import TEST, Dataset, Problem, natural_order
from ssmh.datasets.decoding import file_name, opening
from ssmh.datasets.export import COMPANION_SUFFIX
from ssmh.datasets.layouts import Layout, coco, layout_of, webdataset
from ssmh.datasets.locating import ABOUT_PICTURES, PICTURE_NAME
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.photos.folder_names import GENERIC
from ssmh.datasets.picture_folder import PictureFile
from ssmh.datasets.split_lists import apply_split_lists, is_split_list
from ssmh.datasets.splits import SPLIT_WORD, split_in
from ssmh.datasets.streams.packed import Spool
from ssmh.datasets.unlisted import take_folder_splits, unlisted_pictures
from ssmh.datasets.walking import Walk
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
_MAX_FAMILIES, _MAX_DEPTH, _ROWS_TRIED = 50, 3, 50


@dataclass
class Described:
    """What a folder's manifests list, and its pictures that are to be read beside those."""

    dataset: Dataset | None
    others: Sequence[PictureFile]


@dataclass
class _Family:
    """Files of one layout that are named alike: the splits or the shards of one data set."""

    files: dict[str, Path]  # By their names below the folder.
    layout: Layout
    reading: Reading
    first: Iterator[Entry] | None = None  # Of the first file, which has been begun.

    @property
    def name(self) -> str:
        return next(iter(self.files))

    @property
    def is_plain(self) -> bool:
        """One table or JSONL file at the top, which alone says what the folder holds."""
        return len(self.files) == 1 and is_plain_manifest(self.name)


def read_manifests(
    walk: Walk, pictures: Sequence[PictureFile], options: ReadOptions, spool: Spool
) -> Described:
    """Adds to the walk's notes each file that was not used."""
    documents = {
        name: path
        for name, path in sorted(walk.documents.items(), key=lambda pair: _order(pair[0]))
        if not (_NOT_DATA.fullmatch(path.name) or name.endswith(COMPANION_SUFFIX))
    }
    if options.no_manifest or not documents:
        return Described(None, pictures)
    return _Choice(walk, pictures, options, spool, documents).read()


class _Choice:
    def __init__(
        self,
        walk: Walk,
        pictures: Sequence[PictureFile],
        options: ReadOptions,
        spool: Spool,
        documents: dict[str, Path],
    ) -> None:
        self.walk, self.pictures, self.options, self.spool = walk, pictures, options, spool
        self.root, self.unused = Path(walk.root), documents
        self.folders = {each.name.rpartition("/")[0] + "/" for each in pictures}
        self.errors: dict[str, SSMHError] = {}

    def read(self) -> Described:
        lists = {name: path for name, path in self.unused.items() if is_split_list(name, path)}
        self.unused = {name: path for name, path in self.unused.items() if name not in lists}
        chosen = self.choose([family for family in self.families() if self.begin(family)])
        dataset = self.collect(chosen) if chosen else None
        if not dataset and not self.pictures and self.errors:
            raise next(iter(self.errors.values()))
        others = self.unlisted(dataset, chosen[0]) if dataset else self.pictures
        if lists and not (chosen and chosen[0].is_plain and dataset and any(dataset.splits)):
            self.walk.notes += apply_split_lists(lists, dataset, others, self.options)
        self.note_unused()
        return Described(dataset, others)

    def families(self) -> list[_Family]:
        alike: dict[str, dict[str, Path]] = {}
        # img2dataset lists each shard again in a Parquet file of the same name.
        shards = {n.removesuffix(".tar") + "/" for n in self.unused if n.endswith(".tar")}
        for name, path in list(self.unused.items()):
            stem = name.removesuffix(".parquet")
            if _SHARD.search(stem) and (f"{stem}/" in shards or f"{stem}/" in self.folders):
                del self.unused[name]
            elif self.may_describe(name):
                pattern = re.sub(r"[0-9a-f]{16}|\d+", "#", SPLIT_WORD.sub("*", path.name.lower()))
                alike.setdefault(pattern + "/" * ("/" in name), {})[name] = path
        families = []
        for files in islice(alike.values(), _MAX_FAMILIES):
            if layout := self.layout(*next(iter(files.items()))):
                families.append(
                    _Family(files, layout, Reading(self.options, self.root, self.spool))
                )
        return families

    def may_describe(self, name: str) -> bool:
        """A table that lies in one album is somebody's notes, not the folder's manifest."""
        *parts, last = name.split("/")
        if name.lower().endswith(ARRAYS) or len(parts) > _MAX_DEPTH:
            return False
        if name.lower().endswith(webdataset.SUFFIXES):  # Beside pictures, it may be their backup.
            return not self.pictures or bool(_SHARD.search(last))
        if not self.pictures or (last.startswith("metadata.") and not last.endswith(".json")):
            return True
        return all(
            ABOUT_PICTURES.search(part)
            or split_in(part)
            or part.lower() in (*GENERIC, "data")
            or all(each.startswith("/".join(parts[:depth]) + "/") for each in self.folders)
            for depth, part in enumerate(parts, 1)
        )

    def layout(self, name: str, path: Path) -> Layout | None:
        try:
            if not path.is_file():
                return None
            # Text and JSON files are too common to be tried unless they speak of pictures.
            if name.lower().endswith((".txt", ".json")) and not _MENTIONS_PICTURES.search(
                opening(path)
            ):
                return None
            return layout_of(path)
        except OSError:
            return None

    def begin(self, family: _Family) -> bool:
        """Whether one of its first files is about this folder. Those before it are dropped."""
        is_plain = family.is_plain
        for name in list(family.files)[:_MAX_FAMILIES]:
            family.first = self.entries(family, name, is_plain=is_plain)
            if family.first:
                return True
            del family.files[name]
        return False

    def entries(
        self, family: _Family, name: str, *, is_plain: bool = False
    ) -> Iterator[Entry] | None:
        path, noted = family.files[name], len(family.reading.problems)
        try:
            entries = (layout_of(path) or family.layout).read(path, family.reading)
            head = list(islice(entries, _ROWS_TRIED))
            self.check(
                head, name, is_plain, family.first is not None, family.reading.problems[noted:]
            )
        except SSMHError as error:
            is_damage = error.code not in (*UNRELATED, "unknown_key")
            if (
                (is_plain and error.code not in UNRELATED)
                or (family.first and is_damage)
                or (error.code in ("missing_folder", "storage_full"))
            ):
                raise
            self.errors[name] = error
            del family.reading.problems[noted:]
            return None
        return chain(head, entries)

    def check(
        self,
        head: list[Entry],
        name: str,
        is_alone: bool,
        may_be_bare: bool,
        problems: list[Problem],
    ) -> None:
        items = [entry.item for entry in head if entry.item.inputs]
        given = [item.inputs[IMAGE] for item in items if IMAGE in item.inputs]
        if not items:
            cause = f"holds no item. {problems[-1] if problems else 'Add a line for each item.'}"
        elif not self.pictures or (given and is_alone):
            return
        elif not given:
            cause = "lists no pictures; give its path to read it instead."
        elif not any(map(_is_there, given)):
            remedy = problems[-1] if problems else "Name their folder with --image-root."
            cause = f"lists no picture that was found. {remedy}"
        elif may_be_bare or any(
            item.labels or TEXT in item.inputs or item.metadata for item in items
        ):
            return
        else:
            cause = "gives no words or labels. Name them with --text-key or --label-key."
        raise InvalidInput("no_items", f"{name} {cause}")

    def choose(self, families: list[_Family]) -> list[_Family]:
        arrays = [name for name in self.unused if "/" not in name and name.lower().endswith(ARRAYS)]
        used = {path.name for family in families for path in family.reading.used}
        arrays = [name for name in arrays if name not in used]
        plain = [family for family in families if family.is_plain]
        whole = [family for family in families if len(set(map(_split, family.files)) - {""}) > 1]
        if not (arrays and plain):
            if families and all(family.layout is coco for family in families):
                return families
            on_top = [family for family in whole if "/" not in family.name]
            families = on_top or plain or whole or families
            if len(families) < 2:
                return families
        names = ", ".join([*(family.name for family in families), *arrays][:10])
        message = f"holds more than one data set: {names}. Give the path of the one to read."
        if self.pictures and not plain:
            self.walk.notes.append(f"It {message}")
            return []
        raise InvalidInput("ambiguous_folder", f"{self.root} {message}")

    def collect(self, families: list[_Family]) -> Dataset:
        reading, is_plain = families[0].reading, families[0].is_plain
        collector = Collector(reading, ids_below=None if is_plain else self.root)
        splits = {name: _split(name) for family in families for name in family.files}
        # With nothing else to train on, a validation set is simply the data.
        has_splits = not is_plain and set(splits.values()) != {TEST}
        read = []
        for family in families:
            for name in family.files:
                if entries := family.first if name == family.name else self.entries(family, name):
                    collector.add(name, entries, splits[name] if has_splits else "")
                    read.append(name)
            if family.reading is not reading:
                for problem in family.reading.problems:
                    reading.note(problem.where, problem.message)
            used = {*family.reading.used, *map(self.unused.get, read)}
            self.unused = {name: path for name, path in self.unused.items() if path not in used}
        dataset = collector.dataset(read[0])
        dataset.layout = families[0].layout.NAME
        more = f" and {len(read) - 1:,} more" if len(read) > 1 else ""
        through = f"Read through its manifest, {read[0]}{more}."
        dataset.problems.insert(0, Problem(file_name(self.root), through))
        return dataset

    def unlisted(self, dataset: Dataset, family: _Family) -> list[PictureFile]:
        if not family.is_plain or family.name.startswith("metadata."):
            take_folder_splits(dataset, self.pictures)
        # The notes so far are about labels from folders' names, which a manifest replaces.
        others, self.walk.notes = unlisted_pictures(
            dataset, self.pictures, self.options, is_whole=family.is_plain
        )
        return others

    def note_unused(self) -> None:
        notes = self.walk.notes
        notes += (f"{name} was not used. {error}" for name, error in self.errors.items())
        if rest := [name for name in self.unused if name not in self.errors]:
            rest.sort(key=lambda name: name.lower().endswith((".txt", ".json")))
            notes.append(
                f"Files that may hold words or labels were not used: {len(rest):,}, such as "
                f"{', '.join(rest[:5])}. To read one, give its path, with --image-key, --text-key "
                "and --label-key if it needs them."
            )


def is_plain_manifest(name: str) -> bool:
    """A table or a JSONL file at the top of the folder."""
    is_table = name.lower().endswith(_PLAIN_MANIFESTS) and not name.endswith(COMPANION_SUFFIX)
    return is_table and "/" not in name


def _is_there(given: object) -> bool:
    source = given.source if isinstance(given, Picture) else None
    return not isinstance(source, Path) or os.path.isfile(source)  # noqa: PTH113


def _split(name: str) -> str:
    """That of a file's name or, failing it, of its nearest folder that has one."""
    *folders, last = name.split("/")
    return next(filter(None, map(split_in, [last.rpartition(".")[0], *reversed(folders)])), "")


def _order(name: str) -> tuple[object, ...]:
    return name.count("/"), _split(name) == TEST, natural_order(name)
