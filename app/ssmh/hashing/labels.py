"""Read labels, as a class per item or a multi-hot matrix, without touching the hidden rows."""

import os
import resource
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse

from ssmh.arrays import Mask
from ssmh.errors import InvalidInput, TooLarge
from ssmh.hashing.arrays import Rows, dense

_CLASS_BYTES, _CELL_BYTES = 180_000, 5
"""Roughly the memory that training takes for each class, and for each item and class."""


@dataclass(frozen=True)
class Labels:
    """`matrix` is (items, classes). A row with no label stands for an unlabelled item."""

    matrix: Mask

    @property
    def known(self) -> Mask:
        """Which items have a label, as (items,)."""
        return np.asarray(self.matrix.any(axis=1))

    @property
    def exclusive(self) -> bool:
        """Whether the classes are alternatives: there are several, and no item has two."""
        return self.matrix.shape[1] > 1 and self.matrix.sum(axis=1).max(initial=0) <= 1

    @property
    def informative(self) -> bool:
        """Whether any two labelled items differ in their labels."""
        uses = self.matrix.sum(axis=0)
        return bool(((uses > 0) & (uses < self.known.sum())).any())

    def take(self, rows: Rows | slice) -> "Labels":
        """The labels of these items."""
        return Labels(self.matrix[rows])


def read_labels(
    labels: Any, labeled: Any, count: int, classes: NDArray[Any] | None = None
) -> tuple[Labels, NDArray[Any]]:
    """The labels of `count` items, and their classes: those given, or else those found."""
    if labels is None:
        classes = np.arange(0) if classes is None else classes
        return Labels(np.zeros((count, len(classes)), bool)), classes
    labels = _as_array(labels)
    if labels.ndim not in (1, 2) or labels.shape[0] != count:
        raise InvalidInput(
            "wrong_dimension",
            f"The labels have the shape {labels.shape}, but there are {count} items. "
            "Pass a class per item (-1 for unknown), or a 0/1 matrix with a row per item.",
        )
    rows = _visible_rows(labeled, count)
    visible = dense(labels[rows])
    if visible.ndim == 2 and not _is_class_column(visible, classes):
        marks, classes = _from_matrix(visible, classes)
    else:
        marks, classes = _from_classes(visible.ravel(), classes)
    matrix = np.zeros((count, len(classes)), bool)
    matrix[rows] = marks
    return Labels(matrix), classes


def check_class_count(items: int, classes: int) -> None:
    """Refuse, before any is allocated, more classes than training has the memory for."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # Negative or huge if there is none.
    with suppress(OSError, ValueError):  # A container's.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    memory = min(limit for limit in limits if limit > 0)
    if classes > (most := memory // (_CLASS_BYTES + _CELL_BYTES * items)):
        raise TooLarge(
            "too_many_labels",
            f"The {items:,} items have {classes:,} different labels, but {memory / 2**30:.1f} GiB "
            f"of memory can train about {most:,}. Give the rare ones as tags, or train without "
            "labels by --label-key none.",
        )


def _as_array(labels: Any) -> Any:
    if issparse(labels):
        return csr_array(labels)
    try:
        return np.asarray(labels)
    except ValueError as error:
        raise InvalidInput(
            "wrong_labels",
            "The labels are lists of different lengths. "
            "For several labels per item, pass a 0/1 matrix with a column per class.",
        ) from error


def _visible_rows(labeled: Any, count: int) -> Rows:
    if labeled is None:
        return np.arange(count)
    mask = np.asarray(labeled)
    if mask.shape != (count,) or (mask.dtype != bool and not np.isin(mask, (0, 1)).all()):
        raise InvalidInput(
            "wrong_dimension",
            f"`labeled` has the shape {mask.shape} and the type {mask.dtype}, but must be "
            f"{count} booleans. Pass True for each labelled item, not a list of row numbers.",
        )
    return np.flatnonzero(mask)


def _is_class_column(visible: NDArray[Any], classes: NDArray[Any] | None) -> bool:
    """Whether an (items, 1) matrix holds class numbers, as MATLAB stores them."""
    if visible.shape[1] != 1:
        return False
    if classes is not None and len(classes) > 1:
        return True
    return visible.dtype.kind not in "biuf" or bool((visible > 1).any())


def _from_matrix(visible: NDArray[Any], classes: NDArray[Any] | None) -> tuple[Mask, NDArray[Any]]:
    if classes is not None and visible.shape[1] != len(classes):
        raise InvalidInput(
            "wrong_dimension",
            f"The labels have {visible.shape[1]} columns, but the model has {len(classes)} "
            "classes. Pass one column for each of `classes_`.",
        )
    if visible.dtype.kind not in "biuf":
        raise InvalidInput(
            "wrong_labels", f"The label matrix has the type {visible.dtype}. Pass 0s and 1s."
        )
    _check_finite(visible)
    return visible > 0, np.arange(visible.shape[1]) if classes is None else classes


def _from_classes(visible: NDArray[Any], classes: NDArray[Any] | None) -> tuple[Mask, NDArray[Any]]:
    """A class that the model has never seen says nothing to it, and counts as unknown."""
    _check_finite(visible)
    names = visible.tolist()
    if classes is None:
        classes = _sorted_classes(set(names) - {-1, "-1", "", None})
    columns = {name: column for column, name in enumerate(classes.tolist())}
    found = np.array([columns.get(name, -1) for name in names], dtype=np.intp)
    return found[:, None] == np.arange(len(classes)), classes


def _sorted_classes(names: set[Any]) -> NDArray[Any]:
    try:
        return np.array(sorted(names))
    except TypeError as error:
        raise InvalidInput(
            "wrong_labels",
            "The classes mix text and numbers. Use one kind, with -1 or None for unknown.",
        ) from error


def _check_finite(visible: NDArray[Any]) -> None:
    if visible.dtype.kind == "f" and not np.isfinite(visible).all():
        raise InvalidInput(
            "not_finite",
            "The labels hold NaN or infinity. Write -1 for an unknown class, "
            "or leave those rows out of `labeled`.",
        )
