"""One modality during training: its kernel features, and regressions from them."""

from itertools import product

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import Floats, Matrix, Rows, blocks, dense, present, sample
from ssmh.hashing.closed_form.kernels import (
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


class Modality:
    """A modality's training items, ready to regress on.

    `rows` is the scaled input. `features`, (items, anchors + common tags), holds the Nyström
    features and then the `common` columns of `rows`, at most `width` in all. With a width of 0
    there is no kernel. The other tags stay sparse, in `rare`.
    """

    def __init__(
        self,
        name: str,
        matrix: Matrix,
        scaler: Scaler | TfIdf,
        width: int,
        loo_rows: Rows,
        rng: np.random.Generator,
        widening: float = 1,
    ) -> None:
        self.name, self.scaler, self.loo_rows = name, scaler, loo_rows
        self.has, self.common, self.rare = present(matrix), np.arange(0), None
        self._ridges: dict[bytes, Ridge] = {}
        self.rows: Matrix
        if isinstance(scaler, TfIdf):
            self.rows = scaler(matrix)
            self.common, self.rare = _common_and_rare(self.rows)
        else:
            self.rows = np.concatenate([scaler(matrix[part]) for part in blocks(len(self.has))])
            self.rows[~self.has] = 0
        self.kernel, self.whitener = None, np.zeros((0, 0), np.float32)
        if width:
            count = width - len(self.common)
            self.kernel, self.whitener = fit_kernel(self.rows, self.has, count, rng, widening)
        self.features = self._features()

    def _features(self) -> Floats:
        anchors = len(self.whitener)
        features = np.empty((len(self.has), anchors + len(self.common)), np.float32)
        for part in blocks(len(self.has)):
            if self.kernel is not None:
                similar = self.kernel(self.rows[part])
                # The whitener is triangular, which halves the work.
                features[part, :anchors] = blas.strmm(1, self.whitener.T, similar.T, lower=1).T
            features[part, anchors:] = dense(self.rows[part][:, self.common])
        return features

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
        # A small vocabulary leaves room for a kernel, which learns combinations of tags.
        width = MAX_FEATURES if matrix.shape[1] <= MAX_TAGS_WITH_KERNEL else 0
        return Modality(name, matrix, TfIdf.fit(matrix), width, loo_rows, rng)
    width = int(np.clip(4 * matrix.shape[1], MIN_ANCHORS, MAX_FEATURES))
    scaler, widening = _choose_kernel(matrix, labels, rng)
    return Modality(name, matrix, scaler, width, loo_rows, rng, widening)


def _common_and_rare(tags: csr_array) -> tuple[Rows, csr_array | None]:
    """The columns of the commonest tags, and the matrix without those, if anything is left."""
    uses = np.bincount(tags.indices, minlength=tags.shape[1])
    common = np.sort(np.argsort(-uses, kind="stable")[: min((uses > 0).sum(), MAX_FEATURES)])
    rare = tags.copy()
    rare.data[np.isin(rare.indices, common)] = 0
    rare.eliminate_zeros()
    return common, rare if rare.nnz else None


def _choose_kernel(
    matrix: Matrix, labels: Labels, rng: np.random.Generator
) -> tuple[Scaler, float]:
    """The scaler, and the factor on the kernel's width, that predict left-out labels best.

    Histograms gain from a square root, mixed units from standardising, and faint signals from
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
    if any(error(each) < (1 - MIN_GAIN) * least for each in scaler.whitened(typical)):
        # The noise that whitening lets in shrinks the predictions more than it reorders them, and
        # calibration undoes that. So the squared error would choose too weak a whitening.
        kernels = product(scaler.whitened(typical), {1, min(widest, WHITENED_WIDENING)})
        return max(kernels, key=reciprocal_rank)
    while widening < widest and (wider := error(scaler, 2 * widening)) < (1 - MIN_GAIN) * least:
        least, widening = wider, 2 * widening
    return scaler, widening
