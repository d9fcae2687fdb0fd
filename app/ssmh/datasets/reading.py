"""The entry point for reading data, which chooses the reader for a file or a folder."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ssmh.datasets.class_names import read_class_names
from ssmh.datasets.containers import NoSpool, Spool
from ssmh.datasets.dataset import DETECT, Dataset, Problem, ReadOptions
from ssmh.datasets.decoding import file_name
from ssmh.datasets.folders.manifests import (
    ARRAYS,
    UNRELATED,
    FolderContents,
    ManifestChooser,
    is_plain_manifest,
)
from ssmh.datasets.folders.picture_folder import PictureFile, list_pictures, read_pictures
from ssmh.datasets.folders.reconciling import joined
from ssmh.datasets.folders.walking import Walk
from ssmh.datasets.layouts import parquet
from ssmh.datasets.layouts.kinds import layout_of
from ssmh.datasets.manifest import Collector, Manifest
from ssmh.errors import InvalidInput, NotFound, SSMHError, Unsupported
from ssmh.items import PICTURE_SUFFIXES, Picture

_REMEDIES = {
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "Save the sheet as CSV or as .xlsx."),
    **dict.fromkeys((".zip", ".7z", ".rar", ".gz"), "Unpack it, and give what it holds."),
    **dict.fromkeys(PICTURE_SUFFIXES, "Give the folder that holds the picture."),
}
_ANY_KIND = (
    "Give a .csv, .tsv, .jsonl, .json, .xlsx, .parquet or .tar file, a .mat, .npz or .h5 file, "
    "or a folder."
)


def read_dataset(path: Path, options: ReadOptions = DETECT) -> Dataset:
    """Read a manifest, a container, an array file, or a folder of pictures or of such files.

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


def read_own_manifest(
    walk: Walk, pictures: Sequence[PictureFile], options: ReadOptions
) -> FolderContents:
    """Read a folder's manifest for a sync. One that lists no picture file is ignored."""
    try:
        described = ManifestChooser(walk, pictures, options, NoSpool()).read()
    except InvalidInput as error:
        if error.code not in (*UNRELATED, "ambiguous_folder"):
            raise
        walk.notes.append(f"Read as plain pictures. {error}")
        return FolderContents(None, pictures)
    inputs = described.dataset.columns.values() if described.dataset else ()
    if any(isinstance(given, Picture) for column in inputs for given in column):
        return described
    return FolderContents(None, pictures)


def _read_file(path: Path, options: ReadOptions) -> Dataset:
    suffix = path.suffix.lower()
    if suffix in ARRAYS:
        return _read_arrays(path, [path], options)
    if suffix in (".yaml", ".yml") and read_class_names(path, options.encoding, []):
        return _read_folder(path.parent, options)  # YOLO's tools are given this file.
    if not (layout := layout_of(path)):
        raise Unsupported(
            "unsupported_format",
            f"{path} is not a kind of file that ssmh reads. {_REMEDIES.get(suffix, _ANY_KIND)}",
        )
    manifest = Manifest(path, options)
    collector = Collector(manifest)
    collector.add(manifest.name, layout.read(manifest))
    return collector.dataset(manifest.name, layout.name)


def _read_arrays(path: Path, files: list[Path], options: ReadOptions) -> Dataset:
    # HDF5 and MATLAB readers are slow to import, and a service never needs them.
    from ssmh.datasets.arrays import read_arrays

    return read_arrays(path, files, options)


def _read_folder(folder: Path, options: ReadOptions) -> Dataset:
    walk = Walk(str(folder.resolve()), options.exclude)
    pictures = list_pictures(walk, (), options)
    unrelated = None
    if arrays := _array_files(walk, pictures, options):
        try:
            files = [folder / path.relative_to(walk.root) for path in arrays.values()]
            dataset = _read_arrays(folder, files, options)
            if tables := [n for n in walk.documents if n.endswith((".csv", ".parquet", ".xlsx"))]:
                note = f"{min(tables)} was not used beside the arrays. To read it, give its path."
                dataset.problems.append(Problem(file_name(folder), note))
            return dataset
        except InvalidInput as error:
            if error.code not in UNRELATED:
                raise
            unrelated = error
            walk.documents = {n: p for n, p in walk.documents.items() if n not in arrays}
    described = ManifestChooser(walk, pictures, options, Spool()).read()
    if unrelated:
        walk.notes.append(f"Its arrays were not used. {unrelated}")
    if described.dataset:
        others = read_pictures(described.others, options) if described.others else None
        dataset = joined(described.dataset, others, walk)
        dataset.problems += walk.problems(file_name(folder))
        return dataset
    if not pictures:
        raise unrelated or InvalidInput(
            "no_items",
            f"{folder} holds no picture, manifest or array file. "
            + (walk.notes[-1] if walk.notes else "Check the path."),
        )
    dataset = read_pictures(pictures, options)
    dataset.problems[:0] = walk.problems(file_name(folder))
    dataset.folder = folder
    return dataset


def _array_files(
    walk: Walk, pictures: Sequence[PictureFile], options: ReadOptions
) -> dict[str, Path]:
    """The array files at the top and, in a folder without pictures, shards one level down."""
    documents = dict(sorted(walk.documents.items()))
    if options.no_manifest or any(map(parquet.embeddings, documents.values())):
        return {}
    on_top = {name: path for name, path in documents.items() if "/" not in name}
    if any(_lists_items(on_top[name], options) for name in filter(is_plain_manifest, on_top)):
        return {}
    shards = {n: p for n, p in documents.items() if n.count("/") == 1 and n.endswith(".npy")}
    arrays = {n: p for n, p in on_top.items() if n.lower().endswith(ARRAYS) and p.is_file()}
    return arrays | ({} if pictures else {n: p for n, p in shards.items() if n[-5].isdigit()})


def _lists_items(path: Path, options: ReadOptions) -> bool:
    with suppress(SSMHError):
        layout = layout_of(path) if path.is_file() else None
        return bool(layout and next(layout.read(Manifest(path, options)), None))
    return False
