"""The methods that project whitened features, and the linear algebra that the others share.

CVH is cross-view hashing (Kumar and Udupa, 2011) with no affinity matrix, where it is CCA. SCM is
semantic correlation maximisation (Zhang and Li, 2014), learned a bit at a time.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.sparse.linalg import eigsh
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ssmh.evaluation.methods.comparator import Encode, Method, Solve, Strengths
from ssmh.evaluation.protocols import Labels, Part
from ssmh.hashing.arrays import Floats, present, unit_rows
from ssmh.hashing.closed_form.ridge import principal_axes

LEAST_CORRELATION = 1e-4  # A direction that correlates less is rounding noise.
TOLERANCE = 1e-2  # For SCM's eigenvectors, which need only be exact enough to give signs.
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


def project(items: Part, weights: Mapping[str, Floats]) -> Floats:
    """Apply each modality's weights, (width, bits). An item's modalities add up."""
    return np.sum([x @ weights[name] for name, x in items.views.items()], axis=0)


def anchors(x: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` k-means centres of the items that have this modality, (centres, width)."""
    rows, seed = x[present(x)], int(rng.integers(2**31))
    kmeans = KMeans(min(count, len(rows)), init="random", n_init=1, max_iter=KMEANS_ROUNDS)
    # It warns if repeated rows leave it fewer distinct centres, which does no harm.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return kmeans.set_params(random_state=seed).fit(rows).cluster_centers_


def cvh_directions(whitened: Sequence[Floats], bits: int) -> list[Floats]:
    """For each modality, (width, up to `bits`): the directions that correlate most."""
    products = _cross_products(whitened)
    size = len(products)
    correlations, vectors = eigh(products, subset_by_index=(max(size - bits, 0), size - 1))
    useful = max(np.count_nonzero(correlations > LEAST_CORRELATION), 1)
    return _by_modality(vectors[:, ::-1][:, :useful], whitened)


def scm_directions(
    whitened: Sequence[Floats], labels: Labels, bits: int, rng: np.random.Generator
) -> list[Floats]:
    """For each modality, (width, bits).

    With unit label rows L, the similarity is S = 2 L Lᵀ - 1. Each bit takes the leading singular
    pair of Xᵀ R Y, where the residue R is bits * S less the products of the bits so far.
    """
    unit = unit_rows(labels.astype(np.float32))
    sums = [x.sum(axis=0, keepdims=True) for x in whitened]
    residue = bits * (2 * _cross_products([unit.T @ x for x in whitened]) - _cross_products(sums))
    start = rng.standard_normal(len(residue), np.float32)
    stacked = np.zeros((len(residue), bits), np.float32)
    for bit in range(bits):
        if not residue.any():
            break
        stacked[:, [bit]] = eigsh(residue, k=1, which="LA", v0=start, tol=TOLERANCE)[1]
        pairs = zip(whitened, _by_modality(stacked[:, bit], whitened), strict=True)
        residue -= _cross_products([np.sign(x @ direction)[None] @ x for x, direction in pairs])
    return _by_modality(stacked, whitened)


def _cross_products(parts: Sequence[Floats]) -> Floats:
    """The products Aᵀ B of any two different parts, as the blocks of one symmetric matrix."""
    joined = np.hstack(parts)
    return (joined.T @ joined) * ~block_diag(*(np.ones((a.shape[1],) * 2, bool) for a in parts))


def _by_modality(stacked: Floats, parts: Sequence[Floats]) -> list[Floats]:
    """Cut rows that are in the order of `_cross_products` into one block for each part."""
    return np.split(stacked, np.cumsum([part.shape[1] for part in parts])[:-1])


def _projecting(items: Part, find: Callable[[list[Floats]], list[Floats]]) -> Solve:
    """Hash along the directions that `find` gives for the modalities' whitened features."""
    spectra = {name: Spectrum(x) for name, x in items.views.items()}

    def solve(strengths: Strengths) -> Encode:
        whitened, whiteners = whiten(spectra, strengths)
        pairs = zip(whiteners.items(), find(whitened), strict=True)
        weights = {name: whitener @ columns for (name, whitener), columns in pairs}
        return lambda part: project(part, weights)

    return solve


CVH = Method(
    "CVH",
    "Kumar and Udupa (2011), as CCA. Labels serve only to choose its regularisation. "
    "Of two modalities, the narrower one's width limits its bits.",
    lambda part, bits, _: _projecting(part, lambda x: cvh_directions(x, bits)),
    needs_labels=False,
    uses_unlabelled=True,
)
SCM = Method(
    "SCM",
    "Zhang and Li (2014), in its sequential form.",
    lambda part, bits, rng: _projecting(part, lambda x: scm_directions(x, part.labels, bits, rng)),
)
