"""One modality during training: its kernel features, and regressions from them."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_array

from ssmh.hashing.arrays import Floats, Mask, Matrix, Rows, blocks, present, sample
from ssmh.hashing.closed_form.kernels import (
    Kernel,
    Scaler,
    TfIdf,
    fit_kernel,
    kernel_matrix,
    kernel_width,
)
from ssmh.hashing.closed_form.ridge import Regression, Ridge, kernel_error
from ssmh.hashing.labels import Labels

MIN_ANCHORS = 1024
MAX_FEATURES = 1536
MAX_TAGS_WITH_KERNEL = 1024
MAX_SCALER_ROWS = 2000
MIN_TRIAL_ROWS, MAX_TRIAL_ROWS = 40, 500
HISTOGRAM_FAVOUR = 0.98
"""A trial on few labels is noisy: a histogram keeps its root unless that is clearly worse."""


@dataclass
class Modality:
    """`features` holds the Nyström features, then for tags the `common` columns of `rows`."""

    name: str
    has: Mask
    scaler: Scaler | TfIdf
    rows: Matrix
    kernel: Kernel | None
    whitener: Floats
    common: Rows
    loo_rows: Rows
    features: Floats = field(init=False)
    rare: csr_array | None = field(init=False, default=None)
    _ridges: dict[bytes, Ridge] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        anchors = len(self.whitener)
        self.features = np.empty((len(self.has), anchors + len(self.common)), np.float32)
        for part in blocks(len(self.has)):
            if self.kernel is not None:
                similar = self.kernel(self.rows[part])
                # The whitener is triangular, which halves the work.
                self.features[part, :anchors] = blas.strmm(1, self.whitener.T, similar.T, lower=1).T
            if isinstance(self.rows, csr_array):
                self.features[part, anchors:] = self.rows[part][:, self.common].toarray()
        if isinstance(self.rows, csr_array):
            rare = self.rows.copy()
            rare.data[np.isin(rare.indices, self.common)] = 0
            rare.eliminate_zeros()
            self.rare = rare if rare.nnz else None

    @property
    def is_tags(self) -> bool:
        return isinstance(self.scaler, TfIdf)

    @property
    def tag_count(self) -> int:
        return int(self.rows.shape[1]) if self.is_tags else 0

    def ridge(self, rows: Mask | None = None) -> Ridge:
        """The regression from those of the `rows` that have this modality."""
        rows = self.has if rows is None else rows & self.has
        key = rows.tobytes()
        if key not in self._ridges:
            self._ridges[key] = Ridge(self.features, rows, self.loo_rows, self.rare)
        return self._ridges[key]

    def fold(self, regression: Regression) -> tuple[Floats, Floats]:
        """A regression's weights on the kernel's plain values, and on the tags, if any."""
        anchors = len(self.whitener)
        on_tags = regression.rare_weights
        if on_tags is None:
            on_tags = np.zeros((self.tag_count, len(regression.bias)), np.float32)
        on_tags[self.common] = regression.weights[anchors:]
        return self.whitener @ regression.weights[:anchors], on_tags


def presence(modalities: list[Modality]) -> Mask:
    """Which items have which modalities, as (items, modalities)."""
    return np.stack([modality.has for modality in modalities], axis=1)


def prepare_modality(
    name: str, matrix: Matrix, labels: Labels, loo_rows: Rows, rng: np.random.Generator
) -> Modality:
    """Kernel features for a modality that at least one item has. Sparse storage stands for tags."""
    if not isinstance(matrix, np.ndarray):
        return _prepare_tags(name, matrix, loo_rows, rng)
    anchors = int(np.clip(4 * matrix.shape[1], MIN_ANCHORS, MAX_FEATURES))
    return prepare_dense(name, matrix, _choose_scaler(matrix, labels, rng), anchors, loo_rows, rng)


def prepare_dense(
    name: str,
    matrix: Floats,
    scaler: Scaler,
    anchors: int,
    loo_rows: Rows,
    rng: np.random.Generator,
) -> Modality:
    has = np.asarray(matrix.any(axis=1))
    rows = np.concatenate([scaler(matrix[part]) for part in blocks(len(matrix))])
    rows[~has] = 0
    kernel, whitener = fit_kernel(rows, has, anchors, rng)
    return Modality(name, has, scaler, rows, kernel, whitener, np.arange(0), loo_rows)


def _prepare_tags(
    name: str, matrix: csr_array, loo_rows: Rows, rng: np.random.Generator
) -> Modality:
    """Tags stay as they are. A small vocabulary leaves room for a kernel, to learn combinations."""
    has, scaler = present(matrix), TfIdf.fit(matrix)
    rows = scaler(matrix)
    uses = np.bincount(matrix.indices, minlength=matrix.shape[1])
    common = np.sort(np.argsort(-uses, kind="stable")[: min((uses > 0).sum(), MAX_FEATURES)])
    kernel, whitener = None, np.zeros((0, 0), np.float32)
    if matrix.shape[1] <= MAX_TAGS_WITH_KERNEL:
        kernel, whitener = fit_kernel(rows, has, MAX_FEATURES - len(common), rng)
    return Modality(name, has, scaler, rows, kernel, whitener, common, loo_rows)


def _choose_scaler(matrix: Matrix, labels: Labels, rng: np.random.Generator) -> Scaler:
    """Histograms gain from a square root, and mixed units from standardising: try each way."""
    has = present(matrix)
    typical = matrix[sample(np.flatnonzero(has), MAX_SCALER_ROWS, rng)]
    positive, sums = typical.min() >= 0, typical.sum(axis=1, dtype=np.float64)
    histogram = bool(positive and np.ptp(sums) < 0.02 * sums.mean())
    trial = sample(np.flatnonzero(has & labels.known), MAX_TRIAL_ROWS, rng)
    if len(trial) < MIN_TRIAL_ROWS:
        return Scaler.fit(typical, root=histogram, standardise=False)
    marks = labels.matrix[trial]
    target = marks[:, marks.any(axis=0)].astype(np.float32)

    def error(scaler: Scaler) -> float:
        rows = scaler(matrix[trial])
        favour = HISTOGRAM_FAVOUR if histogram and scaler.root else 1.0
        return favour * kernel_error(kernel_matrix(rows, kernel_width(rows)), target)

    choices = product((False, True) if positive else (False,), (False, True))
    return min((Scaler.fit(typical, root=r, standardise=s) for r, s in choices), key=error)
