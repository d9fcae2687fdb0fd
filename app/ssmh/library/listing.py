"""What a folder holds now, from its names and `stat` alone."""

import os
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path

from ssmh.datasets import Dataset, Problem, ReadOptions
from ssmh.datasets.dataset import Note
from ssmh.datasets.decoding import file_name
from ssmh.datasets.folders.picture_folder import DEFAULTS, PictureFile, list_pictures, read_picture
from ssmh.datasets.folders.walking import Walk
from ssmh.datasets.reading import read_own_manifest
from ssmh.errors import InvalidInput, NotFound
from ssmh.items import Item, Picture, Vector
from ssmh.settings import Settings

READING = " r3"
"""Ends every stamp. Raise it when files come to be read differently, so that all are read again."""


@dataclass(frozen=True)
class Library:
    """A folder, and how to read it. An item's id is `prefix`, then its path below the folder.

    With a `part`, only that subfolder is synced.
    """

    folder: Path
    prefix: str = ""
    options: ReadOptions = field(default_factory=ReadOptions)
    part: Path | None = None

    def check(self, settings: Settings) -> "Library":
        """Return the library under its real path. Refuses one that must not be synced."""
        folder = self.folder.resolve()
        if not folder.is_dir():
            raise NotFound(
                "missing_folder",
                f"{self.folder} is not a folder, or cannot be reached. Nothing was changed. "
                "Check the path and that its disk is mounted. For a manifest, use `ssmh index`.",
            )
        if not self.prefix.isprintable():
            raise InvalidInput(
                "invalid_option", "--prefix holds a control character. Leave it out."
            )
        for name in {"model_store", "data_dir"} - settings.model_fields_set:
            if (own := getattr(settings, name).resolve()).is_relative_to(
                folder
            ) and not own.exists():
                raise InvalidInput(
                    "inside_library",
                    f"ssmh would keep its own files among the photos, in {own}. Run it from "
                    "another folder, or name places with --data-dir and --model-store.",
                )
        return replace(self, folder=folder)


@dataclass(slots=True)
class File:
    """A picture's file, as a listing found it."""

    path: str
    size: int
    stamp: str  # Changes with the file, its sidecars and its labels.
    touched: int  # When it was last written or renamed, in nanoseconds.
    source: PictureFile | Item  # An item, if a manifest describes it.


@dataclass
class Listing:
    """The pictures that a folder holds, and what went wrong in finding them."""

    files: dict[str, File]  # By id.
    unreachable: tuple[str, ...]  # The id prefixes of the folders that could not be listed.
    problems: list[Problem]


def own_folders(settings: Settings) -> list[str]:
    """List the real paths of ssmh's own folders, which a library must leave out."""
    return [
        os.path.realpath(p) for p in (settings.model_store, settings.data_dir, settings.cache_dir)
    ]


def list_folder(library: Library, settings: Settings, known: Collection[str] = ()) -> Listing:
    """List a library's pictures. The files with `known` ids are not opened to check their kind."""
    folder, prefix = library.folder, library.prefix
    walk = Walk(str(folder), library.options.exclude, own_folders(settings))
    names = {each.removeprefix(prefix) for each in known} if prefix else known
    pictures = list_pictures(walk, names, library.options)
    described = read_own_manifest(walk, pictures, library.options)
    files, problems, is_labelled = {}, [], not library.options.without_labels
    for picture in described.others:
        try:
            content = _checksum(picture.labels if is_labelled else ())
            for sidecar in picture.sidecars:
                content += f" {_stamp(sidecar.stat())}"
            stat = os.stat(path := picture.entry.path)  # noqa: PTH116
        except FileNotFoundError:  # It has just gone.
            continue
        except OSError as error:
            walk.unreachable[picture.name] = error.strerror or str(error)
            continue
        files[prefix + picture.name] = _file(path, stat, content, picture)
    if described.dataset:
        files |= _described(described.dataset, walk, prefix)
        problems = described.dataset.problems
    problems += walk.problems(file_name(folder))
    if library.part:
        files = {i: file for i, file in files.items() if file.path.startswith(f"{library.part}/")}
    return Listing(files, tuple(prefix + name for name in walk.unreachable), problems)


def read_file(
    item_id: str, file: File, library: Library, problems: list[Problem], limits: Settings = DEFAULTS
) -> Item:
    """Read the item that a listed file and its sidecars describe, adding to `problems`."""
    if isinstance(file.source, Item):
        return replace(file.source, id=item_id, inputs=dict(file.source.inputs))
    return replace(read_picture(file.source, library.options, problems, limits), id=item_id)


def file_time(file: File) -> str:
    """When the file was last written, by this machine's clock, in ISO 8601."""
    return datetime.fromtimestamp(Path(file.path).stat().st_mtime).isoformat(timespec="seconds")


def has_same_bytes(file: File, stamp: str) -> bool:
    """Whether the picture's own size and times are those in an earlier stamp."""
    return file.stamp.split()[:3] == stamp.split()[:3]


def is_as_listed(file: File) -> bool:
    """Whether the file's size and times are still those that the listing saw."""
    try:
        return file.stamp.startswith(f"{_stamp(Path(file.path).stat())} ")
    except OSError:
        return False


def _described(dataset: Dataset, walk: Walk, prefix: str) -> dict[str, File]:
    """List the files that a manifest describes.

    Their stamps are stored, and hash the inputs' `repr`. So renaming a class or a field of an input
    would make every such file look changed.
    """
    files, others = {}, 0
    for item in dataset.items():
        sources = (given.source for given in item.inputs.values() if isinstance(given, Picture))
        if not isinstance(path := next(sources, None), Path):
            others += 1
        elif not walk.leaves_out(os.path.relpath(path, walk.root)) and path.is_file():
            # A vector counts by its bytes, since its `repr` leaves out the middle of a long one.
            inputs = [
                given.values.tobytes() if isinstance(given, Vector) else given
                for given in item.inputs.values()
                if not isinstance(given, Picture)
            ]
            content = _checksum(repr((item.labels, item.metadata, inputs)))
            files[prefix + item.id] = _file(str(path), path.stat(), content, item)
    if others:
        message = f"Rows without a picture file were left out: {others:,}. `ssmh index` reads them."
        dataset.problems.append(Note(file_name(Path(walk.root)), message))
    return files


def _file(path: str, stat: os.stat_result, content: str, source: PictureFile | Item) -> File:
    return File(path, stat.st_size, f"{_stamp(stat)} {content}{READING}", stat.st_ctime_ns, source)


def _stamp(stat: os.stat_result) -> str:
    # The ctime is included, since tools can edit a file and then put its mtime back.
    return "%x %x %x" % (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)  # noqa: UP031 (quicker)


@lru_cache(maxsize=16)
def _checksum(content: object) -> str:
    return f"{zlib.crc32(ascii(content).encode()):x}"
