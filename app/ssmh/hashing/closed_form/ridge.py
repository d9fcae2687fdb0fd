"""Ridge regression that picks its own strength, and knows its leave-one-out predictions."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import Floats, Rows, blocks

STRENGTHS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
"""The penalties to choose among. They suit any data, since all kernel values lie in [0, 1]."""
DEFAULT_STRENGTH, MIN_VALIDATION_ROWS = 0.3, 12
"""With fewer rows than this to choose by, the penalty is the default. Tuned."""
MAX_VALIDATED_COLUMNS = 128
"""A wider target chooses its penalty on a sample of its columns, which bounds the time."""


@dataclass(frozen=True)
class Regression:
    """A fitted ridge regression. `weights` is (features, outputs), and `bias` is (outputs,)."""

    weights: Floats
    bias: Floats
    rare_weights: Floats | None
    held_out: Floats
    """The predictions for the leave-one-out rows, each made without that row's own target."""
    strength: float = 0.0


class Ridge:
    """One eigendecomposition of `features[rows]`, for any target and strength.

    `rare` holds further, sparse columns, too many to decompose. Being rare they hardly overlap,
    so each is fitted on its own to what the dense columns leave unexplained.
    """

    def __init__(
        self, features: Floats, rows: Mask, loo_rows: Rows, rare: csr_array | None = None
    ) -> None:
        self.features, self.rare, self.loo_rows = features, rare, loo_rows
        self.rows, self.trained = np.flatnonzero(rows), rows[loo_rows]
        self.mean = rows.astype(np.float32) @ features / max(len(self.rows), 1)
        self.variances, self.axes = self._decompose()
        self.loo_scores = (features[loo_rows] - self.mean) @ self.axes
        inverses = 1 / (self.variances[:, None] + np.array(STRENGTHS, np.float32))
        leverages = np.square(self.loo_scores) @ inverses + 1 / max(len(self.rows), 1)
        self.leverages = dict(zip(STRENGTHS, leverages.T * self.trained, strict=True))

    def fit(
        self, target: Floats, validation: Mask | None = None, strength: float = 0
    ) -> Regression:
        """Regress `target`, (items, outputs), with the given one of STRENGTHS, or else the best.

        The best has the least error on the leave-one-out rows, or on those in `validation`.
        """
        centre = target[self.rows].sum(axis=0) / max(len(self.rows), 1)
        moments: Floats = np.zeros((len(self.mean), target.shape[1]), np.float32)
        for part in blocks(len(self.rows)):
            moments += self._centred(part).T @ (target[self.rows[part]] - centre)
        moments = self.axes.T @ moments
        wanted = target[self.loo_rows] - centre
        strength = strength or self._best_strength(moments, wanted, validation)
        weights = self.axes @ (moments / (self.variances + strength)[:, None])
        bias = centre - self.mean @ weights
        held_out = self._left_out(moments, wanted, strength) + centre
        if self.rare is None:
            return Regression(weights, bias, None, held_out, strength)
        residual = np.zeros_like(target)
        residual[self.rows] = (target - self.features @ weights - bias)[self.rows]
        rare_weights, correction = self._fit_rare(self.rare, residual, max(strength, 1.0))
        return Regression(weights, bias, rare_weights, held_out + correction, strength)

    def predict(self, regression: Regression, part: slice) -> Floats:
        """The plain predictions for some items, whether it learned from them or not."""
        predictions = self.features[part] @ regression.weights + regression.bias
        if self.rare is not None:
            predictions += self.rare[part] @ regression.rare_weights
        return predictions

    def _centred(self, part: slice) -> Floats:
        return self.features[self.rows[part]] - self.mean

    def _decompose(self) -> tuple[Floats, Floats]:
        """The Gram matrix's eigenvalues, largest first, and eigenvectors, by the smaller side."""
        width = len(self.mean)
        if len(self.rows) < width:
            return row_axes(self._centred(slice(None)))
        gram = np.zeros((width, width), np.float32)
        for part in blocks(len(self.rows), 2048):
            centred = self._centred(part)
            gram += centred.T @ centred
        return principal_axes(gram)

    def _left_out(self, moments: Floats, wanted: Floats, strength: float) -> Floats:
        """y - (y - ŷ) / (1 - h) is what a fit without the row would predict; h is its leverage."""
        fitted = self.loo_scores @ (moments / (self.variances + strength)[:, None])
        return wanted - (wanted - fitted) / np.maximum(1 - self.leverages[strength], 1e-3)[:, None]

    def _best_strength(self, moments: Floats, wanted: Floats, validation: Mask | None) -> float:
        validation = self.trained if validation is None else validation & self.trained
        if validation.sum() < MIN_VALIDATION_ROWS:
            return DEFAULT_STRENGTH
        step = 1 + wanted.shape[1] // MAX_VALIDATED_COLUMNS
        moments, wanted = np.ascontiguousarray(moments[:, ::step]), wanted[:, ::step]
        errors = [
            np.square(self._left_out(moments, wanted, strength) - wanted)[validation].sum()
            for strength in STRENGTHS
        ]
        return STRENGTHS[np.argmin(errors)]

    def _fit_rare(
        self, rare: csr_array, residual: Floats, strength: float
    ) -> tuple[Floats, Floats]:
        """The rare columns' weights, and what they add for a row left out of their fit."""
        energy = rare[self.rows].power(2).sum(axis=0) + np.float32(strength)
        weights = rare.T @ residual
        weights /= energy[:, None]
        loo_rows = rare[self.loo_rows]
        own_share = loo_rows.power(2) @ (1 / energy)
        return weights, loo_rows @ weights - own_share[:, None] * residual[self.loo_rows]


def row_axes(rows: Floats, least: float | None = None) -> tuple[Floats, Floats]:
    """The `principal_axes` of rowsᵀ rows, worked out on the smaller side."""
    if len(rows) >= rows.shape[1]:
        return principal_axes(rows.T @ rows, least)
    variances, vectors = principal_axes(rows @ rows.T, least)
    return variances, rows.T @ (vectors / np.sqrt(variances))


def principal_axes(symmetric: Floats, least: float | None = None) -> tuple[Floats, Floats]:
    """The eigenvalues above `least`, or else clearly positive, largest first, and their vectors."""
    if not len(symmetric):
        return np.zeros(0, symmetric.dtype), symmetric
    values, vectors = eigh(symmetric, driver="evd", check_finite=False)
    kept = np.flatnonzero(values > (least or max(1e-6 * values[-1], 1e-5)))[::-1]
    return values[kept], vectors[:, kept]


def kernel_residuals(gram: Floats, target: Floats) -> Floats:
    """The leave-one-out residuals of exact kernel ridge regression, at its best strength."""
    values, vectors = eigh(gram, driver="evd", check_finite=False)
    rotated, squares = vectors.T @ (target - target.mean(axis=0)), vectors**2
    inverses = (1 / (values + strength) for strength in STRENGTHS)
    tries = ((vectors * inverse) @ rotated / (squares @ inverse)[:, None] for inverse in inverses)
    return min(tries, key=lambda residuals: np.square(residuals).sum())
