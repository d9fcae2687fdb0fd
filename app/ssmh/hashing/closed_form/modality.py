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
from ssmh.hashing.closed_form.ridge import Regression, Ridge, kernel_residuals
from ssmh.hashing.labels import Labels

MIN_ANCHORS, MAX_FEATURES = 1024, 1536
"""The range of a modality's kernel features. Training takes time as the cube of their number."""
MAX_TAGS_WITH_KERNEL = 1024
"""A larger vocabulary would leave fewer than 512 of MAX_FEATURES for anchors."""
MAX_SCALER_ROWS = 2000
"""Enough rows to estimate each column's mean and variance."""
MIN_TRIAL_ROWS, MAX_TRIAL_ROWS = 40, 500
"""The labelled items that scalers are tried on. Fewer are too noisy, and more are slow."""
HISTOGRAM_FAVOUR = 0.98
"""A histogram keeps its square root unless that is clearly worse in the trial. Tuned."""
MIN_GAIN = 0.01
"""Whitening, and each doubling of the kernel's width, must lower the error by this share."""
MAX_WIDENING, WHITENED_WIDENING = 16, 4
"""The largest factor on a kernel's width, and the one that is tried on whitened features.
Tuned on sets of 300 to 600 items from Wiki, Corel5k, Handwritten and CUB."""


@dataclass
class Modality:
    """A modality's training items, ready to regress on.

    `rows` is the scaled input. `features`, (items, anchors + common tags), holds the Nyström
    features and then the `common` columns of `rows`. The other tags stay sparse, in `rare`.
    """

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
        """Whether the modality is a sparse matrix of tags."""
        return isinstance(self.scaler, TfIdf)

    @property
    def tag_count(self) -> int:
        """The size of the vocabulary, or 0 for dense features."""
        return int(self.rows.shape[1]) if self.is_tags else 0

    def ridge(self, rows: Mask | None = None) -> Ridge:
        """The regression from those of the `rows` that have this modality."""
        rows = self.has if rows is None else rows & self.has
        key = rows.tobytes()
        if key not in self._ridges:
            self._ridges[key] = Ridge(self.features, rows, self.loo_rows, self.rare)
        return self._ridges[key]

    def fold(self, regression: Regression) -> tuple[Floats, Floats]:
        """A regression's weights as encoding uses them: (anchors, outputs) and (tags, outputs)."""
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
    scaler, widening = _choose_kernel(matrix, labels, rng)
    return prepare_dense(name, matrix, scaler, anchors, loo_rows, rng, widening)


def prepare_dense(
    name: str,
    matrix: Floats,
    scaler: Scaler,
    anchors: int,
    loo_rows: Rows,
    rng: np.random.Generator,
    widening: float = 1,
) -> Modality:
    """Kernel features for `matrix`, (items, features), on at most so many `anchors`."""
    has = np.asarray(matrix.any(axis=1))
    rows = np.concatenate([scaler(matrix[part]) for part in blocks(len(matrix))])
    rows[~has] = 0
    kernel, whitener = fit_kernel(rows, has, anchors, rng, widening)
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


def _choose_kernel(
    matrix: Matrix, labels: Labels, rng: np.random.Generator
) -> tuple[Scaler, float]:
    """The scaler, and the factor on the kernel's width, that predict left-out labels best.

    Histograms gain from a square root, and mixed units from standardising, and faint signals from
    whitening. A few hundred items lie far apart, and a wider kernel lets the regression discount
    what varies within their classes.
    """
    has = present(matrix)
    typical = matrix[sample(np.flatnonzero(has), MAX_SCALER_ROWS, rng)]
    positive, sums = typical.min() >= 0, typical.sum(axis=1, dtype=np.float64)
    histogram = bool(positive and np.ptp(sums) < 0.02 * sums.mean())
    trial = sample(np.flatnonzero(has & labels.known), MAX_TRIAL_ROWS, rng)
    if len(trial) < MIN_TRIAL_ROWS:
        return Scaler.fit(typical, root=histogram, standardise=False), 1
    marks = labels.matrix[trial]
    target = marks[:, marks.any(axis=0)].astype(np.float32)

    def residuals(scaler: Scaler, widening: float) -> Floats:
        rows = scaler(matrix[trial])
        return kernel_residuals(kernel_matrix(rows, widening * kernel_width(rows)), target)

    def error(scaler: Scaler, widening: float = 1) -> float:
        favour = HISTOGRAM_FAVOUR if histogram and scaler.root else 1.0
        return favour * float(np.square(residuals(scaler, widening)).sum())

    def reciprocal_rank(kernel: tuple[Scaler, float]) -> float:
        predicted = target - residuals(*kernel)
        best_true = np.where(target, predicted, -np.inf).max(axis=1, keepdims=True)
        return float(np.mean(1 / (predicted >= best_true).sum(axis=1)))

    choices = product((False, True) if positive else (False,), (False, True))
    scalers = [Scaler.fit(typical, root=r, standardise=s) for r, s in choices]
    errors = list(map(error, scalers))
    scaler, least, widening = scalers[np.argmin(errors)], min(errors), 1
    # The best width falls as items are added, so a trial on a small part of them cannot tell it.
    widest = MAX_WIDENING if 2 * len(trial) >= has.sum() else 1
    whitened = list(scaler.whitened(typical))
    if any(error(each) < (1 - MIN_GAIN) * least for each in whitened):
        # The noise that whitening lets in shrinks the predictions more than it reorders them, and
        # calibration undoes that. So the squared error would choose too weak a whitening.
        return max(product(whitened, {1, min(widest, WHITENED_WIDENING)}), key=reciprocal_rank)
    while widening < widest and (wider := error(scaler, 2 * widening)) < (1 - MIN_GAIN) * least:
        least, widening = wider, 2 * widening
    return scaler, widening
