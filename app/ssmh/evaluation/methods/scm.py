"""Semantic correlation maximisation (Zhang and Li, 2014), learned a bit at a time."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import eigsh

from ssmh.evaluation.methods.linear import Spectrum, by_modality, cross_products, projecting, whiten
from ssmh.evaluation.methods.protocol import Encode, Method, Solve, Strengths
from ssmh.evaluation.protocols import Labels, Part
from ssmh.hashing.arrays import Floats, unit_rows

TOLERANCE = 1e-2  # For the eigenvectors, which need only be exact enough to give signs.


def directions(
    whitened: Sequence[Floats], labels: Labels, bits: int, rng: np.random.Generator
) -> list[Floats]:
    """For each modality, (width, bits).

    With unit label rows L, the similarity is S = 2 L Lᵀ - 1. Each bit takes the leading singular
    pair of Xᵀ R Y, where the residue R is bits * S less the products of the bits so far.
    """
    unit = unit_rows(labels.astype(np.float32))
    sums = [x.sum(axis=0, keepdims=True) for x in whitened]
    residue = bits * (2 * cross_products([unit.T @ x for x in whitened]) - cross_products(sums))
    start = rng.standard_normal(len(residue), np.float32)
    stacked = np.zeros((len(residue), bits), np.float32)
    for bit in range(bits):
        if not residue.any():
            break
        stacked[:, [bit]] = eigsh(residue, k=1, which="LA", v0=start, tol=TOLERANCE)[1]
        pairs = zip(whitened, by_modality(stacked[:, bit], whitened), strict=True)
        residue -= cross_products([np.sign(x @ direction)[None] @ x for x, direction in pairs])
    return by_modality(stacked, whitened)


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    spectra = {name: Spectrum(x) for name, x in items.views.items()}

    def solve(strengths: Strengths) -> Encode:
        whitened, whiteners = whiten(spectra, strengths)
        return projecting(whiteners, directions(whitened, items.labels, bits, rng))

    return solve


METHOD = Method("SCM", "Zhang and Li (2014), in its sequential form.", _prepare)
