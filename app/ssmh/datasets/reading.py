"""The one way in: choose the reader for a file or a folder."""

import os
from collections.abc import Callable
from pathlib import Path

from ssmh.datasets.csv_manifest import read_csv
from ssmh.datasets.dataset import Dataset, Problem
from ssmh.datasets.decoding import file_name
from ssmh.datasets.export import COMPANION_SUFFIX
from ssmh.datasets.jsonl_manifest import read_jsonl
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.picture_folder import read_picture_folder
from ssmh.datasets.walking import is_hidden
from ssmh.errors import InvalidInput, NotFound, Unsupported
from ssmh.items import IMAGE, PICTURE_SUFFIXES, Picture

_Reader = Callable[[Path, ReadOptions], Dataset]

_MANIFESTS: dict[str, _Reader] = {
    ".csv": read_csv,
    ".tsv": read_csv,
    ".jsonl": read_jsonl,
    ".ndjson": read_jsonl,
}
# Read when the user names such a file, but too common to be taken for a folder's manifest.
_WHEN_NAMED: dict[str, _Reader] = {".txt": read_csv, ".tab": read_csv, ".json": read_jsonl}
_ARRAYS = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".hdf")
_WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")
_UNRELATED = ("no_header", "no_items", "unknown_keys")  # A file about something else gives these.
_DETECT = ReadOptions()


def read_dataset(path: Path, options: ReadOptions = _DETECT) -> Dataset:
    """Read a manifest, an array file, or a folder of pictures or of array files.

    What was skipped or guessed is in `problems`. No picture is decoded: a bad one fails later.
    """
    path = Path(path)
    try:
        if not path.exists():
            raise NotFound("missing_file", f"{path} does not exist. Check the path.")
        return _read_folder(path, options) if path.is_dir() else _read_file(path, options)
    except OSError as error:
        raise InvalidInput(
            "unreadable_file",
            f"{error.filename or path} cannot be read: {error.strerror or error}. "
            "Check the path and its permissions.",
        ) from error


def _read_file(path: Path, options: ReadOptions) -> Dataset:
    suffix = path.suffix.lower()
    if suffix in _ARRAYS:
        return _read_arrays(path, [path], options)
    if reader := _MANIFESTS.get(suffix) or _WHEN_NAMED.get(suffix):
        return reader(path, options)
    remedy = "Give a .csv, .tsv or .jsonl manifest, a .mat, .npz or .h5 file, or a folder."
    if suffix in _WORKBOOKS:
        remedy = "Save the sheet as CSV."
    elif suffix in PICTURE_SUFFIXES:
        remedy = "Give the folder that holds the picture."
    raise Unsupported(
        "unsupported_format", f"{path} is not a kind of file that ssmh reads. {remedy}"
    )


def _read_arrays(path: Path, files: list[Path], options: ReadOptions) -> Dataset:
    # HDF5 and MATLAB readers are slow to import, and a service never needs them.
    from ssmh.datasets.arrays import read_arrays

    return read_arrays(path, files, options)


def read_own_manifest(folder: Path, options: ReadOptions) -> Dataset | None:
    """The folder's pictures by its one manifest, or None if it is a plain folder of pictures."""
    manifests, arrays = _data_files(folder)
    if len(manifests) != 1 or arrays:
        return None
    try:
        dataset = _read_file(manifests[0], options)
    except InvalidInput as error:
        if error.code in _UNRELATED:
            return None
        raise
    dataset.problems.insert(0, _read_through(folder, manifests[0]))
    has_files = any(
        isinstance(given, Picture) for item in dataset.items() for given in item.inputs.values()
    )
    return dataset if has_files else None


def _data_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """Its manifests and its array files."""
    names = (name for name in os.listdir(folder) if name.lower().endswith((*_MANIFESTS, *_ARRAYS)))  # noqa: PTH208
    files = sorted(
        folder / name
        for name in names
        if not is_hidden(name) and not name.endswith(COMPANION_SUFFIX) and (folder / name).is_file()
    )
    manifests = [file for file in files if file.suffix.lower() in _MANIFESTS]
    return manifests, [file for file in files if file.suffix.lower() in _ARRAYS]


def _read_through(folder: Path, manifest: Path) -> Problem:
    return Problem(file_name(folder), f"Read through its manifest, {file_name(manifest)}.")


def _read_folder(folder: Path, options: ReadOptions) -> Dataset:
    manifests, arrays = _data_files(folder)
    if len(manifests) + bool(arrays) > 1:
        names = ", ".join(file.name for file in (*manifests, *arrays)[:10])
        raise InvalidInput(
            "ambiguous_folder",
            f"{folder} holds more than one data set: {names}. Give the path of the one to read.",
        )
    if not manifests and not arrays:
        return read_picture_folder(folder, options)
    try:
        if arrays:
            return _read_arrays(folder, arrays, options)
        return _through_manifest(folder, manifests[0], options)
    except InvalidInput as error:
        if error.code in _UNRELATED and (
            pictures := _plain_pictures(folder, error.message, options)
        ):
            return pictures
        raise


def _through_manifest(folder: Path, manifest: Path, options: ReadOptions) -> Dataset:
    dataset, name = _read_file(manifest, options), file_name(manifest)
    if IMAGE not in dataset.columns:
        cause = f"{name} lists no pictures; give its path to read it instead."
        if pictures := _plain_pictures(folder, cause, options):
            return pictures
    dataset.problems.insert(0, _read_through(folder, manifest))
    return dataset


def _plain_pictures(folder: Path, cause: str, options: ReadOptions) -> Dataset | None:
    """The pictures of a folder whose other files are about something else, if it has any."""
    try:
        dataset = read_picture_folder(folder, options)
    except InvalidInput:
        return None
    dataset.problems.insert(0, Problem(file_name(folder), f"Read as plain pictures. {cause}"))
    return dataset
