"""Semi-supervised hashing in the style of S3FH (Wang et al., 2017). Every formula is a guess.

Its abstract names three parts: labels are refined over several graphs, they are factorised into
codes, and the modalities agree. With items as rows, given labels Y and refined ones F, this takes

    Σ a² tr(Fᵀ G F) + tr((F - Y)ᵀ E (F - Y))
        + β (‖F - H U - μ‖² + λ ‖U‖²) + gamma Σ (‖H - X W‖² + strength ‖W‖²)

as the objective. The sums run over the modalities, G is the Laplacian of an anchor graph, the
weights a total 1, and E is diagonal and nonzero for labelled items. Codes are H, rotated by ITQ.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from sklearn.neighbors import NearestNeighbors

from ssmh.evaluation.methods.comparator import Encode, Method, Solve, Strengths
from ssmh.evaluation.methods.linear import Spectrum, anchors, project
from ssmh.evaluation.protocols import Part
from ssmh.hashing.arrays import TINY, Floats, present
from ssmh.hashing.closed_form.bits import fit_rotation

# The weights in the objective, the size of the anchor graph and the number of rounds are guesses,
# and were not tuned.
LABEL_WEIGHT, BETA, GAMMA, LAMBDA = 100.0, 0.1, 0.1, 0.01
ANCHORS, NEAREST = 300, 3
ROUNDS = 20


class AnchorGraph:
    """A modality's `spectrum` and its anchor graph, whose Laplacian is diag(`has`) - S Sᵀ."""

    def __init__(self, x: Floats, rng: np.random.Generator) -> None:
        centres = anchors(x, ANCHORS, rng)
        self.spectrum, self.has = Spectrum(x), present(x)
        self._nearest = NearestNeighbors(n_neighbors=min(NEAREST, len(centres))).fit(centres)
        self._bandwidth = np.square(self._nearest.kneighbors(x[self.has])[0]).mean() + TINY
        self._degrees = self._weights(x).sum(axis=0) + TINY
        self.s = self.links(x)

    def links(self, x: Floats) -> sparse.csr_array:
        """The rows of S for these items, (items, anchors)."""
        return sparse.csr_array(self._weights(x) / np.sqrt(self._degrees))

    def _weights(self, x: Floats) -> sparse.csr_array:
        distances, columns = self._nearest.kneighbors(x)
        squares = np.square(distances, dtype=np.float64)
        weights = np.exp((squares[:, :1] - squares) / self._bandwidth)
        weights *= (present(x) / weights.sum(axis=1))[:, None]
        starts = np.arange(len(x) + 1) * columns.shape[1]
        shape = len(x), self._nearest.n_samples_fit_
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)


class Round(NamedTuple):
    """The objective's unknowns. Each W is on its modality's principal axes."""

    f: Floats
    h: Floats
    u: Floats
    mu: Floats
    w: dict[str, Floats]
    a: dict[str, float]


def rounds(
    modalities: Mapping[str, AnchorGraph], y: Floats, start: Floats, strengths: Strengths
) -> Iterator[Round]:
    """Minimise over each unknown in turn. `start`, (classes, bits), makes the first H from F."""
    e = np.where(y.any(axis=1), LABEL_WEIGHT, 0)

    def refined(a: Mapping[str, float], weight: float, target: Floats | float) -> Floats:
        """(Σ a² G + E + weight I)⁻¹ (E Y + weight target), through the anchors (Woodbury)."""
        s = sparse.hstack([a[name] * each.s for name, each in modalities.items()], "csr")
        diagonal = sum(a[name] ** 2 * each.has for name, each in modalities.items()) + e + weight
        scaled = sparse.csr_array(s / diagonal[:, None])
        alone = (e[:, None] * y + weight * target) / diagonal[:, None]
        inner = np.eye(s.shape[1]) - (s.T @ scaled).toarray()
        return alone + scaled @ cho_solve(cho_factor(inner), s.T @ alone)

    a = dict.fromkeys(modalities, 1 / len(modalities))
    f = refined(a, 1e-6, 0.0)
    h = (f - f.mean(axis=0)) @ start
    while True:
        mu = f.mean(axis=0)
        u = np.linalg.solve(h.T @ h + LAMBDA * np.eye(h.shape[1]), h.T @ (f - mu))
        w, projected = {}, np.zeros_like(h)
        for name, each in modalities.items():
            x, variances = each.spectrum.rotated, each.spectrum.variances[:, None]
            w[name] = x.T @ h.astype(np.float32) / (variances + strengths[name])
            projected += x @ w[name].astype(np.float32)
        h = _factor(f - mu, u, projected, len(modalities))
        f = refined(a, BETA, h @ u + mu)
        smoothness = {
            name: 1 / max(np.square(f[each.has]).sum() - np.square(each.s.T @ f).sum(), TINY)
            for name, each in modalities.items()
        }
        a = {name: value / sum(smoothness.values()) for name, value in smoothness.items()}
        yield Round(f, h, u, mu, w, a)


def _factor(centred: Floats, u: Floats, projected: Floats, modalities: int) -> Floats:
    """The best H, given F - μ and the sum of the modalities' X W."""
    inverse = np.linalg.inv(BETA * u @ u.T + GAMMA * modalities * np.eye(len(u)))
    return (BETA * centred @ u.T + GAMMA * projected) @ inverse


def unified(
    modalities: Mapping[str, AnchorGraph], last: Round, part: Part, projected: Floats
) -> Floats:
    """Return H, (items, bits), for any items, by updating their rows with the model held fixed."""
    e = LABEL_WEIGHT * part.labelled
    pulls, diagonal = np.zeros((len(part), len(last.mu))), e + BETA
    if e.any():
        pulls += e[:, None] * part.labels
    for name, x in part.views.items():
        pulls += last.a[name] ** 2 * modalities[name].links(x) @ (modalities[name].s.T @ last.f)
        diagonal += last.a[name] ** 2 * present(x)
    h: Floats = projected / len(modalities)
    for _ in range(ROUNDS):
        f = (pulls + BETA * (h @ last.u + last.mu)) / diagonal[:, None]
        h = _factor(f - last.mu, last.u, projected, len(modalities))
    return h


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    modalities = {name: AnchorGraph(x, rng) for name, x in items.views.items()}
    y, start = items.labels.astype(np.float64), rng.standard_normal((items.labels.shape[1], bits))

    def solve(strengths: Strengths) -> Encode:
        last = next(islice(rounds(modalities, y, start, strengths), ROUNDS - 1, None))
        rotation = fit_rotation(last.h.astype(np.float32), bits, rng)
        weights = {name: each.spectrum.axes @ last.w[name] for name, each in modalities.items()}

        def encode(part: Part) -> Floats:
            values = project(part, weights)
            if len(part.views) > 1:
                values = unified(modalities, last, part, values)
            return values @ rotation

        return encode

    return solve


METHOD = Method(
    "S3FH-style",
    "A reconstruction of Wang et al. (2017) from its abstract, and no replication. "
    "Its formulas and settings are guesses.",
    _prepare,
    uses_unlabelled=True,
)
