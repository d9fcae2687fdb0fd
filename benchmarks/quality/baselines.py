"""Three methods to compare with, written from their formulas, for two modalities.

Each chooses a strength for each modality on a held-out quarter of the visible labels.
"""

import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import svds
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from ssmh.datasets.dataset import dense
from ssmh.evaluation import accuracy
from ssmh.evaluation.metrics import Floats, Rows
from ssmh.evaluation.protocols import Labels, Mask, Views

Represented = tuple[NDArray[np.uint8], Floats]


class Scaler:
    """A square root for counts, unit rows, and then zero mean and unit total variance."""

    def __init__(self, matrix: Any) -> None:
        self.counts = matrix.min() >= 0
        rows = self._unit(matrix)
        self.mean, self.scale = rows.mean(axis=0), np.sqrt(rows.var(axis=0).sum())

    def __call__(self, matrix: Any) -> Floats:
        return (self._unit(matrix) - self.mean) / self.scale

    def _unit(self, matrix: Any) -> Floats:
        values = dense(matrix).astype(np.float64)
        return normalize(np.sqrt(np.abs(values)) if self.counts else values)


def hold_out(labeled: Mask) -> tuple[Rows, Rows]:
    rows = np.random.default_rng(0).permutation(np.flatnonzero(labeled))
    return rows[len(rows) // 4 :], rows[: len(rows) // 4]


class LinearHashing(ABC):
    """A projection for each modality. A unified code is the sign of the sum of the two."""

    RIDGES = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0)  # Times the mean eigenvalue of XᵀX.
    supervised: bool

    def __init__(self, bits: int) -> None:
        self.bits = bits

    @abstractmethod
    def directions(self, x: Floats, y: Floats, labels: Labels) -> tuple[Floats, Floats]:
        """A column per bit for each modality, given whitened features."""

    def fit(self, views: Views, labels: Labels, labeled: Mask) -> Self:
        rows = np.flatnonzero(labeled) if self.supervised else np.arange(len(labeled))
        # The formulas assume a zero mean over the very rows that they learn from.
        self.scalers = {name: Scaler(view[rows]) for name, view in views.items()}
        both = [self.scalers[name](view) for name, view in views.items()]
        held = hold_out(labeled)[1]
        ridges = self._tune(both, labels, np.setdiff1d(rows, held), held)
        spectra = [_Spectrum(x[rows]) for x in both]
        self.weights = dict(zip(views, self._solve(spectra, labels[rows], ridges), strict=True))
        return self

    def represent(self, views: Views, labels: Any = None, labeled: Any = None) -> Represented:
        total = sum(self.scalers[name](view) @ self.weights[name] for name, view in views.items())
        return np.packbits(total >= 0, axis=1), normalize(total)

    def _tune(self, both: list[Floats], labels: Labels, rows: Rows, held: Rows) -> list[float]:
        if self.supervised:
            both = [x - x[rows].mean(axis=0) for x in both]
        spectra = [_Spectrum(x[rows]) for x in both]

        def held_out_map(ridges: list[float]) -> float:
            pairs = zip(both, self._solve(spectra, labels[rows], ridges), strict=True)
            codes = [np.packbits(x[held] @ weights >= 0, axis=1) for x, weights in pairs]
            judged = labels[held], labels[held]
            return accuracy(*codes, *judged).map + accuracy(*codes[::-1], *judged).map

        first = max(([ridge, 1.0] for ridge in self.RIDGES), key=held_out_map)[0]
        return max(([first, ridge] for ridge in self.RIDGES), key=held_out_map)

    def _solve(
        self, spectra: list["_Spectrum"], labels: Labels, ridges: list[float]
    ) -> list[Floats]:
        scales = [s.whitening(ridge) for s, ridge in zip(spectra, ridges, strict=True)]
        x, y = (s.rotated * scale for s, scale in zip(spectra, scales, strict=True))
        found = zip(spectra, scales, self.directions(x, y, labels), strict=True)
        return [(s.axes * scale) @ columns for s, scale, columns in found]


class _Spectrum:
    """Features on their principal axes, where whitening with any ridge is a scaling."""

    def __init__(self, x: Floats) -> None:
        self.variances, self.axes = np.linalg.eigh(x.T @ x)
        self.rotated = x @ self.axes

    def whitening(self, ridge: float) -> Floats:
        return (self.variances + ridge * self.variances.mean()) ** -0.5


class CVH(LinearHashing):
    """Cross-view hashing (Kumar and Udupa, 2011) with no affinities, where it is CCA."""

    supervised = False

    def directions(self, x: Floats, y: Floats, labels: Labels) -> tuple[Floats, Floats]:
        left, _, right = np.linalg.svd(x.T @ y, full_matrices=False)
        return left[:, : self.bits], right[: self.bits].T


class SCM(LinearHashing):
    """Semantic correlation maximisation (Zhang and Li, 2014), learned a bit at a time.

    With unit label rows L, the similarity is S = 2 L Lᵀ - 1. Each bit takes the leading singular
    pair of Xᵀ R Y, where the residue R is bits * S less the products of the bits so far.
    """

    supervised = True

    def directions(self, x: Floats, y: Floats, labels: Labels) -> tuple[Floats, Floats]:
        unit = normalize(labels)
        residue = 2 * (x.T @ unit) @ (unit.T @ y) - np.outer(x.sum(axis=0), y.sum(axis=0))
        residue *= self.bits
        left, right = np.empty((x.shape[1], self.bits)), np.empty((y.shape[1], self.bits))
        for bit in range(self.bits):
            u, _, v = svds(residue, k=1, tol=1e-2, random_state=0)
            left[:, bit], right[:, bit] = u.ravel(), v.ravel()
            residue -= np.outer(np.sign(x @ u.ravel()) @ x, np.sign(y @ v.ravel()) @ y)
        return left, right


class Logistic:
    """A classifier per modality, for one class per item. The score is Σ p(class) q(class).

    An item with a visible label is that class for certain. It has no binary code.
    """

    STRENGTHS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)

    def fit(self, views: Views, labels: Labels, labeled: Mask) -> Self:
        self.scalers = {name: Scaler(view) for name, view in views.items()}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.classifiers = {
                name: self._classifier(self.scalers[name](view), labels.argmax(axis=1), labeled)
                for name, view in views.items()
            }
        return self

    def represent(self, views: Views, labels: Any = None, labeled: Any = None) -> Represented:
        evidence = sum(
            self.classifiers[name].predict_log_proba(self.scalers[name](view))
            for name, view in views.items()
        )
        probabilities = softmax(evidence, axis=1)
        if labels is not None:
            probabilities[labeled] = labels[labeled]
        return np.zeros((len(probabilities), 1), np.uint8), probabilities

    def _classifier(self, x: Floats, classes: Rows, labeled: Mask) -> LogisticRegression:
        """Weaken the penalty for as long as the held-out likelihood grows."""
        rows, held = hold_out(labeled)
        held = held[np.isin(classes[held], classes[rows])]
        model, best = LogisticRegression(warm_start=True, max_iter=300), (-np.inf, 1.0)
        for strength in self.STRENGTHS:
            model.set_params(C=strength).fit(x[rows], classes[rows])
            truth = model.classes_ == classes[held, None]
            likelihood = model.predict_log_proba(x[held])[truth].mean()
            if likelihood < best[0]:
                break
            best = likelihood, strength
        return LogisticRegression(C=best[1], max_iter=300).fit(x[labeled], classes[labeled])
