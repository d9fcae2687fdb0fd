"""The linear algebra that several methods share."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ssmh.evaluation.methods.protocol import Encode, Strengths
from ssmh.hashing.arrays import Floats, present
from ssmh.hashing.closed_form.ridge import principal_axes

KMEANS_ROUNDS = 10  # Anchors only need to cover the data, so k-means need not converge.


class Spectrum:
    """Features X, (items, width), `rotated` to their principal `axes`. There XᵀX is diagonal."""

    def __init__(self, x: Floats) -> None:
        self.variances, self.axes = principal_axes(x.T @ x)
        self.rotated = x @ self.axes

    def whitened(self, strength: float) -> tuple[Floats, Floats]:
        """Return the whitened features X M, and the M that makes Mᵀ (XᵀX + strength I) M = I."""
        scale = (self.variances + strength) ** -0.5
        return self.rotated * scale, self.axes * scale


def whiten(
    spectra: Mapping[str, Spectrum], strengths: Strengths
) -> tuple[list[Floats], dict[str, Floats]]:
    """Each modality's whitened features, and by name the matrices that make them."""
    pairs = {name: spectrum.whitened(strengths[name]) for name, spectrum in spectra.items()}
    return [x for x, _ in pairs.values()], {name: matrix for name, (_, matrix) in pairs.items()}


def cross_products(parts: Sequence[Floats]) -> Floats:
    """The products Aᵀ B of any two different parts, as the blocks of one symmetric matrix."""
    joined = np.hstack(parts)
    return (joined.T @ joined) * ~block_diag(*(np.ones((a.shape[1],) * 2, bool) for a in parts))


def by_modality(stacked: Floats, parts: Sequence[Floats]) -> list[Floats]:
    """Cut rows that are in the order of `cross_products` into one block for each part."""
    return np.split(stacked, np.cumsum([part.shape[1] for part in parts])[:-1])


def projecting(whiteners: Mapping[str, Floats], directions: Sequence[Floats]) -> Encode:
    """Hash functions along directions among whitened features. An item's modalities add up."""
    pairs = zip(whiteners.items(), directions, strict=True)
    weights = {name: whitener @ columns for (name, whitener), columns in pairs}
    return lambda items: np.sum([x @ weights[name] for name, x in items.views.items()], axis=0)


def anchors(x: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` k-means centres of the items that have this modality, (centres, width)."""
    rows, seed = x[present(x)], int(rng.integers(2**31))
    kmeans = KMeans(min(count, len(rows)), init="random", n_init=1, max_iter=KMEANS_ROUNDS)
    # It warns if repeated rows leave it fewer distinct centres, which does no harm.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return kmeans.set_params(random_state=seed).fit(rows).cluster_centers_
