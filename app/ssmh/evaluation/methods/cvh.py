"""Cross-view hashing (Kumar and Udupa, 2011) with no affinity matrix, where it is CCA."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from ssmh.evaluation.methods.linear import Spectrum, by_modality, cross_products, projecting, whiten
from ssmh.evaluation.methods.protocol import Encode, Method, Solve, Strengths
from ssmh.evaluation.protocols import Part
from ssmh.hashing.arrays import Floats

LEAST_CORRELATION = 1e-4  # A direction that correlates less is rounding noise.


def directions(whitened: Sequence[Floats], bits: int) -> list[Floats]:
    """For each modality, (width, up to `bits`): the directions that correlate most."""
    products = cross_products(whitened)
    size = len(products)
    correlations, vectors = eigh(products, subset_by_index=(max(size - bits, 0), size - 1))
    useful = max(np.count_nonzero(correlations > LEAST_CORRELATION), 1)
    return by_modality(vectors[:, ::-1][:, :useful], whitened)


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    spectra = {name: Spectrum(x) for name, x in items.views.items()}

    def solve(strengths: Strengths) -> Encode:
        whitened, whiteners = whiten(spectra, strengths)
        return projecting(whiteners, directions(whitened, bits))

    return solve


METHOD = Method(
    "CVH",
    "Kumar and Udupa (2011), as CCA. Labels serve only to choose its regularisation. "
    "Of two modalities, the narrower one's width limits its bits.",
    _prepare,
    needs_labels=False,
    uses_unlabelled=True,
)
