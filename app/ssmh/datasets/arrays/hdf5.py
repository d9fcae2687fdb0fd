"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with conventions of their own."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from ssmh.datasets.arrays.stored import MAX_VIEWS, StoredArray, already_loaded

_MAX_DEPTH = 3  # Enough for keys such as `data.train.I`. It also ends a cycle of links.
_ELSEWHERE = (
    "is a link, or keeps its values in another file, and ssmh opens only the files it is given. "
    "Copy the values themselves into this file"
)


def list_hdf5(file: Path) -> list[StoredArray]:
    """List a file's arrays without loading them. Those in groups have keys such as `a.b`."""
    with file.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
    with _open(file) as root:
        return list(_Lister(file, matlab).members("", root, depth=0))


def _open(file: Path) -> Any:
    # Locks fail on read-only and network mounts, and nothing is written here.
    return h5py.File(file, "r", locking=False)


class _Lister:
    def __init__(self, file: Path, matlab: bool) -> None:
        self.file = file
        self.matlab = matlab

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
            yield already_loaded(key, self.file, np.zeros((0, 0)))
        elif h5py.check_ref_dtype(node.dtype):
            yield from self.cells(key, node, depth)
        elif _is_characters(node):
            yield already_loaded(key, self.file, np.array(_lines(node), str))
        else:
            # MATLAB writes its arrays by column, so HDF5 shows them transposed.
            flipped = self.matlab or "MATLAB_class" in node.attrs
            shape = node.shape[::-1] if flipped else node.shape
            yield StoredArray(key, self.file, shape, partial(_load, self.file, node.ref, flipped))

    def cells(self, key: str, node: Any, depth: int) -> Iterator[StoredArray]:
        references = node[()].ravel()
        cells = (node.file[reference] for reference in references)
        if all(_is_characters(cell) for cell in cells):
            names = ["".join(_lines(node.file[reference])) for reference in references]
            yield already_loaded(key, self.file, np.array(names, str))
        elif len(references) > MAX_VIEWS or depth >= _MAX_DEPTH:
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


def _stored_elsewhere(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and bool(node.external or node.is_virtual)


def _is_characters(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char") and not _stored_elsewhere(node)


def _lines(node: Any) -> list[str]:
    if node.attrs.get("MATLAB_empty"):
        return []
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in node[()].T]


def _load(file: Path, reference: Any, flipped: bool) -> Any:
    with _open(file) as root:
        node = root[reference]
        is_text = h5py.check_string_dtype(node.dtype)
        values = np.array(node.asstr("utf-8")[()], str) if is_text else np.asarray(node[()])
    return values.T if flipped else values


def _load_sparse(
    file: Path, reference: Any, names: tuple[str, ...], shape: tuple[int, int], by_column: bool
) -> Any:
    with _open(file) as root:
        group = root[reference]
        # MATLAB leaves out the values and their rows when all are zero.
        values, indices, starts = (
            group[name][()] if name in group else np.zeros(0) for name in names
        )
    parts = (values, np.asarray(indices, np.int64), np.asarray(starts, np.int64))
    return (sparse.csc_array if by_column else sparse.csr_array)(parts, shape=shape)
