"""The arrays in a file: their shapes are listed at once, and their values loaded when wanted.

The content tells the format, and nothing is ever unpickled.
"""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from scipy import io, sparse

from ssmh.datasets.arrays.matlab import check_structure
from ssmh.datasets.containers import reading_as
from ssmh.errors import InvalidInput, Malformed, TooLarge

_BYTES_PER_ROW = 250  # Roughly the memory of an item's id, labels and metadata.

_PICKLED = (
    "holds Python objects, which only unpickling could read, and that can run any code. "
    "Save each matrix under a key of its own, as numbers or as dtype str"
)
# More cells than this hold something for each item, not a matrix for each modality.
_MAX_VIEWS = 256
_SPARSE_MEMBERS = {"data.npy", "format.npy", "shape.npy"}

_MAX_DEPTH = 3  # Enough for keys such as `data.train.I`. It also ends a cycle of links.
_ELSEWHERE = (
    "is a link, or keeps its values in another file, and ssmh opens only the files it is given. "
    "Copy the values themselves into this file"
)


@dataclass
class StoredArray:
    """One entry of an array file.

    An entry without a `loader` cannot be read. `refusal` says why, in case the entry is needed.
    """

    key: str
    file: Path
    shape: tuple[int, ...] = ()
    loader: Callable[[], Any] | None = None
    is_sparse: bool = False
    refusal: str = "holds no plain array. Save it as a numeric matrix"
    by_column: bool = False  # Whether its items lie in columns, once that is known.

    @property
    def where(self) -> str:
        """The key and the file's name, for messages."""
        return f"{self.key} in {self.file.name}"

    @property
    def matrix_shape(self) -> tuple[int, int]:
        """Its shape as a matrix: a vector is one column, and extra axes of length 1 are dropped."""
        if self.loader is None:
            raise InvalidInput("unreadable_array", f"{self.where} {self.refusal}.")
        shape = self.shape if len(self.shape) <= 2 else tuple(n for n in self.shape if n != 1)
        if len(shape) > 2:
            raise InvalidInput(
                "wrong_dimension",
                f"{self.where} is {self.describe()}, but features and labels have two axes. "
                "If these are pixels, save them as picture files and list those in a manifest.",
            )
        rows, columns, *_ = (*shape, 1, 1)
        # A file of a few bytes can claim any shape, so this comes before anything is allocated.
        needed = _BYTES_PER_ROW * max(rows, columns) + (0 if self.is_sparse else rows * columns)
        if needed > _memory_bytes():
            raise _too_large(f"{self.where} is {self.describe()}, which")
        return rows, columns

    def width(self, count: int) -> int:
        """The length of its other axis, given that one axis has `count` items."""
        return sum(self.matrix_shape) - count

    def describe(self) -> str:
        """Its shape for messages, such as "10 x 5"."""
        return " x ".join(map(str, self.shape)) if self.loader and self.shape else "not an array"

    def load(self) -> Any:
        """Load the values as a NumPy or CSR array with a row for each item."""
        shape = self.matrix_shape
        assert self.loader is not None
        with parsing(self.file):
            values = self.loader()
            if not sparse.issparse(values):
                return values.reshape(shape).T if self.by_column else values.reshape(shape)
            if hasattr(values, "check_format"):
                values.check_format()  # SciPy trusts indices, and a damaged one would crash it.
                if (values.indptr[1:] < values.indptr[:-1]).any():  # Unchecked if it seems empty.
                    raise ValueError("the index pointers of a sparse array decrease")
            return sparse.csr_array(values.T if self.by_column else values)


@contextmanager
def parsing(file: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged or huge file into a clear error."""
    remedy = "It may be damaged or cut off: copy or save it again."
    with reading_as("a MATLAB, NumPy or HDF5 file", str(file), remedy):
        try:
            yield
        except MemoryError:
            raise _too_large(f"{file.name} holds an array that") from None


def list_arrays(file: Path) -> list[StoredArray]:
    """List a file's arrays. A cell array's are `X{1}`, `X{2}` and so on, and a group's `a.b`."""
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
            with _open_hdf5(file) as root:
                return list(_Hdf5Lister(file, start.startswith(b"MATLAB")).members("", root, 0))
        return list(_list_mat(file))


def _too_large(subject: str) -> TooLarge:
    return TooLarge(
        "too_large",
        f"{subject} does not fit in this machine's {_memory_bytes() / 2**30:.0f} GiB of memory. "
        "Split it into several files.",
    )


def _memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _loaded(key: str, file: Path, values: Any) -> StoredArray:
    """An entry whose values had to be loaded in order to list it."""
    return StoredArray(key, file, values.shape, lambda: values, sparse.issparse(values))


def _list_npz(file: Path) -> Iterator[StoredArray]:
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if _SPARSE_MEMBERS.issubset(members):
            yield _loaded(file.stem, file, sparse.load_npz(file))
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
        for name, member in zip(value.dtype.names, value.item(), strict=True):
            yield from _unpack(f"{key}.{name}", file, member)
    elif not value.dtype.hasobject:
        yield _loaded(key, file, value)
    elif value.dtype.names:
        yield StoredArray(key, file)
    elif all(cell.dtype.kind == "U" or cell.size == 0 for cell in value.flat):
        names = [str(cell.flat[0]) if cell.size else "" for cell in value.flat]
        yield _loaded(key, file, np.array(names, str))
    elif value.size <= _MAX_VIEWS:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _unpack(f"{key}{{{number}}}", file, cell)
    else:
        yield StoredArray(key, file)


@dataclass
class _Hdf5Lister:
    """Lists the arrays of an HDF5 file, or of MATLAB v7.3, which adds conventions of its own."""

    file: Path
    matlab: bool

    def members(self, prefix: str, group: Any, depth: int) -> Iterator[StoredArray]:
        for name in group:
            if name.startswith("#"):  # MATLAB's own store for the contents of cells.
                continue
            node = _local(group, name)
            if node is None:
                yield StoredArray(prefix + name, self.file, refusal=_ELSEWHERE)
            elif depth < _MAX_DEPTH:
                yield from self.entries(prefix + name, node, depth + 1)

    def entries(self, key: str, node: Any, depth: int) -> Iterator[StoredArray]:
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" in node.attrs or "indptr" in node:
                yield self.sparse_matrix(key, node)
            else:
                yield from self.members(f"{key}.", node, depth)
        elif not isinstance(node, h5py.Dataset) or node.shape is None:
            yield StoredArray(key, self.file)
        elif _stored_elsewhere(node):
            yield StoredArray(key, self.file, refusal=_ELSEWHERE)
        elif node.attrs.get("MATLAB_empty"):
            yield _loaded(key, self.file, np.zeros((0, 0)))
        elif h5py.check_ref_dtype(node.dtype):
            yield from self.cells(key, node, depth)
        elif _is_characters(node):
            yield _loaded(key, self.file, np.array(_lines(node), str))
        else:
            # MATLAB writes its arrays by column, so HDF5 shows them transposed.
            flipped = self.matlab or "MATLAB_class" in node.attrs
            shape = node.shape[::-1] if flipped else node.shape
            yield StoredArray(
                key, self.file, shape, partial(_load_hdf5, self.file, node.ref, flipped)
            )

    def cells(self, key: str, node: Any, depth: int) -> Iterator[StoredArray]:
        references = node[()].ravel()
        cells = (node.file[reference] for reference in references)
        if all(_is_characters(cell) for cell in cells):
            names = ["".join(_lines(node.file[reference])) for reference in references]
            yield _loaded(key, self.file, np.array(names, str))
        elif len(references) > _MAX_VIEWS or depth >= _MAX_DEPTH:
            yield StoredArray(key, self.file)
        else:
            for number, reference in enumerate(references, 1):
                yield from self.entries(f"{key}{{{number}}}", node.file[reference], depth + 1)

    def sparse_matrix(self, key: str, group: Any) -> StoredArray:
        """MATLAB's compressed columns, or SciPy's three arrays with a `shape` beside them."""
        nodes = {name: _local(group, name) for name in group}
        if any(node is None or _stored_elsewhere(node) for node in nodes.values()):
            return StoredArray(key, self.file, refusal=_ELSEWHERE)
        if "MATLAB_sparse" in group.attrs:
            shape = (int(group.attrs["MATLAB_sparse"]), len(nodes["jc"]) - 1)
            names, by_column = ("data", "ir", "jc"), True
        else:
            rows, columns = nodes["shape"][()] if "shape" in nodes else group.attrs["shape"]
            shape, names = (int(rows), int(columns)), ("data", "indices", "indptr")
            layout = group.attrs.get("encoding-type") or group.attrs.get("format")
            by_column = "csc" in str(layout) or len(nodes["indptr"]) != rows + 1
        load = partial(_load_sparse, self.file, group.ref, names, shape, by_column)
        return StoredArray(key, self.file, shape, load, is_sparse=True)


def _local(group: Any, name: str) -> Any:
    """A member of a group, or None for a link, which could lead to any file on this machine."""
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _open_hdf5(file: Path) -> Any:
    # Locks fail on read-only and network mounts, and nothing is written here.
    return h5py.File(file, "r", locking=False)


def _stored_elsewhere(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and bool(node.external or node.is_virtual)


def _is_characters(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char") and not _stored_elsewhere(node)


def _lines(node: Any) -> list[str]:
    if node.attrs.get("MATLAB_empty"):
        return []
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in node[()].T]


def _load_hdf5(file: Path, reference: Any, flipped: bool) -> Any:
    with _open_hdf5(file) as root:
        node = root[reference]
        is_text = h5py.check_string_dtype(node.dtype)
        values = np.array(node.asstr("utf-8")[()], str) if is_text else np.asarray(node[()])
    return values.T if flipped else values


def _load_sparse(
    file: Path, reference: Any, names: tuple[str, ...], shape: tuple[int, int], by_column: bool
) -> Any:
    with _open_hdf5(file) as root:
        group = root[reference]
        # MATLAB leaves out the values and their rows when all are zero.
        values, indices, starts = (
            group[name][()] if name in group else np.zeros(0) for name in names
        )
    parts = (values, np.asarray(indices, np.int64), np.asarray(starts, np.int64))
    return (sparse.csc_array if by_column else sparse.csr_array)(parts, shape=shape)
