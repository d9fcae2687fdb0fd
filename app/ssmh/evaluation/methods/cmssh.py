"""Boosted hashing in the style of CMSSH (Bronstein et al., 2010). The constants are guesses.

Each bit is a weak classifier of pairs, h = sign(pᵀx - a) sign(qᵀy - b). AdaBoost adds them to
minimise Σ exp(-s Σ_t vote_t h_t) over sampled pairs. s is +1 for a shared label, and else -1.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ssmh.evaluation.methods.comparator import Encode, Method, Solve, Strengths
from ssmh.evaluation.methods.linear import Spectrum, whiten
from ssmh.evaluation.protocols import Part
from ssmh.hashing.arrays import TINY, Floats, Rows, present, unit_rows
from ssmh.hashing.closed_form.appearance import leading_eigenvectors

# Pairs to learn from, and the random draws that look for them.
PAIRS_OF_A_SIGN, DRAWS_PER_ITEM = 10_000, 200
# The singular pairs that are mixed, the mixtures tried for each bit, and the thresholds tried on
# each side.
SUBSPACE, CANDIDATES, QUANTILES = 4, 20, 32
MAX_AGREEMENT = 0.999  # Keeps the vote of a perfect bit finite.


class Pairs(NamedTuple):
    """Rows of the first modality and of the second, and +1 where they share a label or else -1."""

    first: Rows
    second: Rows
    signs: Floats


class Bit(NamedTuple):
    """A direction and a threshold for each of the two modalities, and the bit's vote."""

    directions: tuple[Floats, Floats]
    thresholds: tuple[float, float]
    vote: float


def draw_pairs(items: Part, rng: np.random.Generator) -> Pairs:
    """Up to 10,000 random pairs of each sign."""
    draws = DRAWS_PER_ITEM * len(items)
    first, second = (rng.choice(np.flatnonzero(present(x)), draws) for x in items.views.values())
    shared = np.zeros(draws, bool)
    for byte in np.packbits(items.labels, axis=1).T:
        shared |= byte[first] & byte[second] > 0
    count = min(PAIRS_OF_A_SIGN, max(min(shared.sum(), draws - shared.sum()), 1))
    kept = np.concatenate([np.flatnonzero(sign)[:count] for sign in (shared, ~shared)])
    return Pairs(first[kept], second[kept], np.where(shared[kept], 1.0, -1.0))


def boost(x: Floats, y: Floats, pairs: Pairs, rng: np.random.Generator) -> Iterator[Bit]:
    """Yield one AdaBoost bit after another, for the two modalities' (items, width) features."""
    weights = np.full(len(pairs.signs), 1 / len(pairs.signs))
    while True:
        signed = weights * pairs.signs
        p, q = _candidates(x, y, csr_array((signed, pairs[:2]), (len(x),) * 2, np.float32), rng)
        along_x, along_y = p @ x.T, q @ y.T
        found = [
            best_thresholds(*both, pairs, signed) for both in zip(along_x, along_y, strict=True)
        ]
        best = int(np.argmax([agreement for agreement, _, _ in found]))
        agreement, a, b = found[best]
        vote = float(np.arctanh(np.clip(agreement, 0, MAX_AGREEMENT)))
        alike = (along_x[best] > a)[pairs.first] == (along_y[best] > b)[pairs.second]
        weights *= np.exp(-vote * np.where(alike, pairs.signs, -pairs.signs))
        weights /= weights.sum()
        yield Bit((p[best], q[best]), (a, b), vote)


def best_thresholds(
    along_x: Floats, along_y: Floats, pairs: Pairs, signed: Floats
) -> tuple[float, float, float]:
    """The highest Σ w s h over a grid of quantiles, and its two thresholds. `signed` is w s."""
    places = np.arange(1, QUANTILES) * len(along_x) // QUANTILES
    edges_x, edges_y = np.sort(along_x)[places], np.sort(along_y)[places]
    cells = edges_x.searchsorted(along_x)[pairs.first] * QUANTILES
    cells += edges_y.searchsorted(along_y)[pairs.second]
    below = np.bincount(cells, signed, QUANTILES**2).reshape(QUANTILES, -1).cumsum(0).cumsum(1)
    agreement = below[-1, -1] - 2 * below[:-1, -1:] - 2 * below[-1:, :-1] + 4 * below[:-1, :-1]
    row, column = divmod(int(agreement.argmax()), QUANTILES - 1)
    return agreement[row, column], edges_x[row], edges_y[column]


def _candidates(
    x: Floats, y: Floats, signed: csr_array, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The leading singular pair of Xᵀ `signed` Y and random mixtures of the first few, as rows."""

    def times(columns: Floats) -> Floats:
        return x.T @ (signed @ (y @ columns))

    right = leading_eigenvectors(
        lambda columns: y.T @ (signed.T @ (x @ times(columns))), y.shape[1], SUBSPACE, rng
    )
    left = times(right)
    left /= np.linalg.norm(left, axis=0) + TINY
    mixtures = unit_rows(rng.standard_normal((CANDIDATES, right.shape[1]), np.float32))
    mixtures[0] = np.eye(1, right.shape[1])
    return mixtures @ left.T, mixtures @ right.T


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    spectra, pairs = {name: Spectrum(x) for name, x in items.views.items()}, draw_pairs(items, rng)

    def solve(strengths: Strengths) -> Encode:
        (x, y), whiteners = whiten(spectra, strengths)
        # The products of a pair's whitened features are so small that their squares would vanish.
        learned = list(islice(boost(x * len(x) ** 0.5, y * len(x) ** 0.5, pairs, rng), bits))
        functions = {}
        for side, (name, whitener) in enumerate(whiteners.items()):
            weights = whitener @ np.array([bit.directions[side] for bit in learned]).T
            thresholds = np.array([bit.thresholds[side] for bit in learned]) / len(x) ** 0.5
            spread = (items.views[name] @ weights).std(axis=0) + TINY
            functions[name] = weights / spread, thresholds / spread

        def margins(name: str, rows: Floats) -> Floats:
            weights, thresholds = functions[name]
            return (rows @ weights - thresholds) * present(rows)[:, None]

        return lambda part: np.sum([margins(*named) for named in part.views.items()], axis=0)

    return solve


METHOD = Method(
    "CMSSH-style",
    "A reconstruction of Bronstein et al. (2010) without the paper, and no replication. "
    "Its settings are guesses, its features are whitened, and its bits count equally.",
    _prepare,
    strength=30.0,
    only_two_modalities=True,
)
