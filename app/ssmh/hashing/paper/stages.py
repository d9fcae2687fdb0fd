"""The published algorithm's two iterations: binary codes (stages 1, 3), fuzzy labels (stage 2).

The names follow the paper: X is a modality, W its projection, H the ±1 codes and L the labels.
The labels are one more modality, whose projection is the paper's V.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssmh.hashing.arrays import TINY, Floats, Mask, present
from ssmh.hashing.solution import PUBLISHED, Descent

# The paper's own settings for stage 2. It gives no fuzzifier, and 2 is the usual one.
FUZZY_ROUNDS = 15
FUZZIFIER = 2.0  # m


@dataclass(frozen=True)
class Centred:
    """A matrix less its mean row, never formed, so that sparse tags stay sparse.

    The rows outside `has` are items that lack the modality. They count as zero.
    """

    values: Any
    mean: Floats
    has: Mask

    @classmethod
    def of(cls, matrix: Any, mean: Floats | None = None) -> "Centred":
        """Centre `matrix`, (items, features), on the given mean or else on its own."""
        values, has = matrix.astype(np.float64), present(matrix)
        if mean is None:
            mean = values.sum(axis=0) / max(has.sum(), 1)
        return cls(values, mean, has)

    def times(self, projection: Floats) -> Floats:
        """X W."""
        product = self.values @ projection
        product -= self.mean @ projection
        product[~self.has] = 0
        return product

    def transposed_times(self, residual: Floats) -> Floats:
        """Xᵀ R."""
        return self.values.T @ residual - np.outer(self.mean, self.has @ residual)


def sign(values: Floats) -> Floats:
    """±1, with sign(0) = +1."""
    return (values >= 0) * 2.0 - 1.0


def data_gradient(view: Centred, projected: Floats, codes: Floats, weights: Floats) -> Floats:
    """The gradient in W of ½ Σ_r weights[r] ‖H[r] - X[r] W‖², given `projected` = X W."""
    residual = projected - codes
    residual *= weights[:, None]
    return view.transposed_times(residual)


def orthogonality_gradient(projection: Floats) -> Floats:
    """The gradient of ¼ ‖WᵀW - I‖²."""
    return projection @ (projection.T @ projection) - projection


def learn_projections(
    views: list[Centred],
    labels: Centred,
    weights: Floats,
    bits: int,
    rng: np.random.Generator,
    report: Callable[[int, int], None],
    descent: Descent = PUBLISHED,
) -> list[Floats]:
    """Alternate the codes with one gradient step. Gives each W, and V last."""
    terms, (alpha, gamma, step, rounds) = [*views, labels], descent
    starts = (rng.standard_normal((len(term.mean), bits)) for term in terms)
    projections: list[Floats] = [start / np.linalg.norm(start, axis=0) for start in starts]
    for done in range(rounds):
        projected = [term.times(w) for term, w in zip(terms, projections, strict=True)]
        codes = sign(sum(projected[:-1], alpha * projected[-1]))
        for term, projection, product in zip(terms, projections, projected, strict=True):
            gradient = data_gradient(term, product, codes, weights)
            # N(·) makes one step size fit every data set. It also cancels alpha in V's gradient.
            gradient /= np.abs(gradient).max(initial=0) or 1.0
            projection -= step * (gradient + gamma * orthogonality_gradient(projection))
        report(done + 1, rounds)
    return projections


def memberships(distances: Floats, fuzzifier: float = FUZZIFIER) -> Floats:
    """Share each item among its modalities, the nearest getting most.

    `distances` is (modalities, items), infinite where the item lacks the modality.
    """
    # Modalities that match exactly would divide by zero: they split the whole share instead.
    closeness = np.maximum(distances, TINY) ** (-1 / (fuzzifier - 1))
    closeness[:, ~closeness.any(axis=0)] = 1
    return closeness / closeness.sum(axis=0)


def fuzzy_labels(votes: Floats, has: Mask, label_projection: Floats) -> tuple[Floats, Floats]:
    """Minimise Σ_i p_i^m ‖L V - H_i‖² for each item. Gives the centred L, and the memberships p.

    `votes` holds the H_i as (modalities, items, bits), and `has` is (modalities, items).
    """
    inverse = np.linalg.pinv(label_projection)
    labels = votes[has.argmax(axis=0), np.arange(has.shape[1])]
    for _ in range(FUZZY_ROUNDS):
        distances = np.square(labels @ label_projection - votes).sum(axis=2)
        shares = memberships(np.where(has, distances, np.inf))
        pull = shares**FUZZIFIER
        labels = np.einsum("ir,irb->rb", pull / pull.sum(axis=0), votes) @ inverse
    return labels * has.any(axis=0, keepdims=True).T, shares
