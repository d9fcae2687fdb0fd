"""List the arrays of a file. The content tells the format, and nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from scipy import io, sparse

from ssmh.datasets.arrays.hdf5 import list_hdf5
from ssmh.datasets.arrays.matlab import check_structure
from ssmh.datasets.arrays.stored import MAX_VIEWS, StoredArray, already_loaded, parsing
from ssmh.errors import Malformed

_PICKLED = (
    "holds Python objects, which only unpickling could read, and that can run any code. "
    "Save each matrix under a key of its own, as numbers or as dtype str"
)
_SPARSE_MEMBERS = {"data.npy", "format.npy", "shape.npy"}


def list_arrays(file: Path) -> list[StoredArray]:
    """List a file's arrays. The matrices of a cell array `X` are `X{1}`, `X{2}` and so on."""
    with file.open("rb") as stream:
        start = stream.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise Malformed(
            "unreadable_file", f"{file} is only a Git LFS pointer. Fetch it with: git lfs pull"
        )
    with parsing(file):
        if start.startswith(b"PK"):
            return list(_list_npz(file))
        if start.startswith(npy.MAGIC_PREFIX):
            with file.open("rb") as stream:
                return [_describe_npy(file.stem, file, stream, member=None)]
        if h5py.is_hdf5(file):
            return list_hdf5(file)
        return list(_list_mat(file))


def _list_npz(file: Path) -> Iterator[StoredArray]:
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if _SPARSE_MEMBERS.issubset(members):
            yield already_loaded(file.stem, file, sparse.load_npz(file))
            return
        for member in members:
            with archive.open(member) as stream:
                yield _describe_npy(member.removesuffix(".npy"), file, stream, member)


def _describe_npy(key: str, file: Path, stream: IO[bytes], member: str | None) -> StoredArray:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return StoredArray(key, file, refusal=_PICKLED)
    return StoredArray(key, file, shape, partial(_load_npy, file, member))


def _load_npy(file: Path, member: str | None) -> Any:
    if member is None:
        return np.load(file, allow_pickle=False)
    with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def _list_mat(file: Path) -> Iterator[StoredArray]:
    check_structure(file)
    for key, shape, kind in io.whosmat(file, appendmat=False):
        if kind in ("cell", "struct", "char"):
            yield from _unpack(key, file, _load_mat(file, key))
        elif kind in ("object", "opaque", "function", "unknown"):
            yield StoredArray(key, file)
        elif not key.startswith("__"):
            yield StoredArray(key, file, shape, partial(_load_mat, file, key), kind == "sparse")


def _load_mat(file: Path, key: str) -> Any:
    with file.open("rb") as stream:
        return io.loadmat(stream, variable_names=[key], spmatrix=False)[key]


def _unpack(key: str, file: Path, value: Any) -> Iterator[StoredArray]:
    """The matrices inside a MATLAB struct or cell array."""
    if value.dtype.names and value.size == 1:
        for name in value.dtype.names:
            yield from _unpack(f"{key}.{name}", file, value.item()[value.dtype.names.index(name)])
    elif not value.dtype.hasobject:
        yield already_loaded(key, file, value)
    elif value.dtype.names:
        yield StoredArray(key, file)
    elif all(cell.dtype.kind == "U" or cell.size == 0 for cell in value.flat):
        names = [str(cell.flat[0]) if cell.size else "" for cell in value.flat]
        yield already_loaded(key, file, np.array(names, str))
    elif value.size <= MAX_VIEWS:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _unpack(f"{key}{{{number}}}", file, cell)
    else:
        yield StoredArray(key, file)
