"""Semantics-preserving hashing (Lin et al., 2015): codes from labels, then hash functions."""

from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.metrics import pairwise_distances_argmin
from sklearn.metrics.pairwise import rbf_kernel

from ssmh.evaluation.methods.comparator import Encode, Method, Solve, Strengths
from ssmh.evaluation.methods.linear import Spectrum, anchors
from ssmh.evaluation.protocols import Labels, Part
from ssmh.hashing.arrays import TINY, Floats, present, sample, unit_rows
from ssmh.hashing.closed_form.ridge import principal_axes

MAX_CODED = 2500
"""Learning the codes takes time and memory for every pair of items."""
# The weight of the quantisation loss, the optimiser's schedule in `learn_codes` and the number of
# anchors are those of the public copies of SePH's code.
QUANTISATION = 0.01
STEPS, RATE, MOMENTUM = 100, 500, 0.5
ANCHORS = 500
# Fewer L-BFGS steps than in those copies, to save time.
REGRESSION_OPTIONS = {"maxiter": 50, "maxcor": 5, "ftol": 1e-4}


def divergence(codes: Floats, affinities: Floats) -> tuple[float, Floats]:
    """KL(P‖Q) less P's own term, plus the quantisation loss; and the gradient in the codes.

    `codes` is real, (items, bits). `affinities` is P, (items, items): zero on the diagonal, and 1
    in all. Q is in proportion to 1 / (1 + d), where d would be the Hamming distance of ±1 codes.
    """
    halves = 0.5 + np.vecdot(codes, codes)[:, None] / 4
    ones = np.ones_like(halves)
    # 1 + ‖a - b‖² / 4 as one product. The rest works in place, since the matrices are large.
    closeness = np.hstack([codes / -2, halves, ones]) @ np.hstack([codes, ones, halves]).T
    loss = np.vecdot(affinities, np.log(closeness)).sum()
    np.reciprocal(closeness, out=closeness)
    np.fill_diagonal(closeness, 0)
    total = closeness.sum() + TINY
    pulls = closeness / -total
    pulls += affinities
    pulls *= closeness
    excess, weight = np.abs(codes) - 1, QUANTISATION / codes.size
    gradient = pulls.sum(axis=1)[:, None] * codes - pulls @ codes
    loss += np.log(total) + weight * np.square(excess).sum()
    return float(loss), gradient + 2 * weight * excess * np.sign(codes)


def learn_codes(labels: Labels, bits: int, rng: np.random.Generator) -> Floats:
    """Learn ±1 codes, (items, bits), on a sample. Others take the code of the nearest labels."""
    unit = unit_rows(labels.astype(np.float32))
    rows = sample(np.arange(len(unit)), MAX_CODED, rng)
    affinities = unit[rows] @ unit[rows].T
    np.fill_diagonal(affinities, 0)
    affinities /= affinities.sum() + TINY
    best = codes = 1e-4 * rng.standard_normal((len(rows), bits), np.float32)
    least, velocity, gains = np.inf, np.zeros_like(codes), np.ones_like(codes)
    for _ in range(STEPS):
        loss, gradient = divergence(codes, affinities)
        if loss < least:
            least, best = loss, codes
        going_on = np.sign(gradient) != np.sign(velocity)
        gains = np.where(going_on, gains + 0.2, gains * 0.8).clip(0.01)
        velocity = MOMENTUM * velocity - RATE * gains * gradient
        codes = codes + velocity - (codes + velocity).mean(axis=0)
    nearest = pairwise_distances_argmin(unit, unit[rows])
    nearest[rows] = np.arange(len(rows))
    return np.where(best[nearest] >= 0, 1, -1).astype(np.float32)


def logistic_weights(features: Spectrum, signs: Floats, strength: float) -> Floats:
    """(width, bits): the w of least Σ log(1 + exp(-b xᵀw)) + strength ‖w‖², for each bit b.

    L-BFGS runs on whitened features, where it needs far fewer steps to the same minimum.
    """
    x, whitener = features.whitened(20 * strength)
    penalties = strength * np.square(whitener).sum(axis=0)[:, None]

    def loss(flat: Floats) -> tuple[float, Floats]:
        weights = flat.reshape(-1, signs.shape[1])
        wrong = expit(-signs * (x @ weights.astype(np.float32)))
        misfit = -np.log(np.maximum(1 - wrong, 1e-7)).sum(dtype=np.float64)
        gradient = 2 * penalties * weights - x.T @ (signs * wrong)
        return misfit + (penalties * weights**2).sum(), gradient.ravel()

    start = np.zeros(x.shape[1] * signs.shape[1])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=REGRESSION_OPTIONS).x
    return whitener @ found.reshape(-1, signs.shape[1]).astype(np.float32)


class _KernelFeatures:
    """Gaussian similarities to anchors, times K₀^-½, which turns the penalty wᵀ K₀ w into ‖w‖²."""

    def __init__(self, x: Floats, rng: np.random.Generator) -> None:
        self.anchors = anchors(x, ANCHORS, rng)
        self.gamma = 1 / max(2 * float(x[present(x)].var(axis=0).sum()), 0.01)
        values, vectors = principal_axes(rbf_kernel(self.anchors, gamma=self.gamma))
        self.root = vectors / np.sqrt(values)

    def __call__(self, x: Floats) -> Floats:
        return rbf_kernel(x, self.anchors, gamma=self.gamma) @ self.root * present(x)[:, None]


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    signs = learn_codes(items.labels, bits, rng)
    kernels = {name: _KernelFeatures(x, rng) for name, x in items.views.items()}
    spectra = {name: Spectrum(kernels[name](x)) for name, x in items.views.items()}
    regress = cache(lambda name, strength: logistic_weights(spectra[name], signs, strength))

    def solve(strengths: Strengths) -> Encode:
        weights = {name: regress(name, strength) for name, strength in strengths.items()}
        # The bit with the larger product of the modalities' probabilities is the sign of this sum.
        return lambda part: np.sum(
            [kernels[name](x) @ weights[name] for name, x in part.views.items()], axis=0
        )

    return solve


METHOD = Method(
    "SePH",
    "Lin et al. (2015), with kernel logistic regression on k-means anchors, after public copies of "
    f"its code. Past {MAX_CODED:,} labelled items, the codes are learned from a sample.",
    _prepare,
    strength=0.01,
)
