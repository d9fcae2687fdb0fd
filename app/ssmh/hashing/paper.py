"""The published algorithm (Tian et al., arXiv 1712.03404). docs/method.md gives its objective.

The names follow the paper: X is a modality, W its projection, H the ±1 codes and L the labels.
The labels are one more modality, whose projection is the paper's V.

Where the paper is silent:

- Gradients are normalised by their largest absolute entry, from a start of unit columns. With the
  Frobenius norm, 400 rounds learn far too little.
- The fuzzifier is 2, the usual value.
- Modalities at distance 0 from an item's labels split its membership, which is the formula's limit.
- An item that lacks a modality counts as its mean, and casts no vote with it.
- The embedding is the value before the sign, at length 1. A class's confidence is the agreement of
  its code with the item's.

Where following it would fail:

- The labels are centred, or their mean would decide every bit.
- Fuzzy labels come from the mean of the votes weighted by p², not from a plain sum of features,
  because only that makes the gradient zero.
- With all items labelled, or none, stages 1 and 2 are skipped and every row weighs 1. The paper's
  weights would all be 0.
- V need not be invertible, so its pseudo-inverse is used.

Misprints:

- V is stepped from V, not from L. Stage 3's labelled and unlabelled matrices are swapped back, and
  codes are ±1, not 0 and 1.
- The paper's gradients have both gamma and twice gamma. Here they have gamma throughout.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssmh.arrays import Mask
from ssmh.errors import InvalidInput
from ssmh.hashing import quality
from ssmh.hashing.arrays import (
    TINY,
    Floats,
    Views,
    count_items,
    first_by_rank,
    present,
    sample,
    take,
)
from ssmh.hashing.labels import Labels
from ssmh.hashing.solution import PUBLISHED, Descent, Solution, SolverOptions, TrainingData
from ssmh.progress import Progress, silent

# The paper's own settings for stage 2. It gives no fuzzifier, and 2 is the usual one.
FUZZY_ROUNDS = 15
FUZZIFIER = 2.0  # m
UNLABELLED_WEIGHT = 0.1
"""As in the paper, an unlabelled row weighs this much times the share that is labelled."""
MAX_CLASSES = 1024
"""Stages 1 and 2 use a bit per class, so each round costs the cube of their number."""
MAX_QUALITY_ROWS = 1500
"""The size of the second fit, which estimates the quality. It bounds the time."""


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


@dataclass(frozen=True)
class Projection:
    """One modality's mean and W."""

    name: str
    mean: Floats
    weights: Floats

    def __call__(self, matrix: Any) -> Floats:
        return Centred.of(matrix, self.mean).times(self.weights)


@dataclass(frozen=True)
class PaperEncoder:
    """A linear projection for each modality, and one for the labels.

    The labels' is scaled so that it counts rightly under the published alpha, whichever was used.
    """

    modalities: list[Projection]
    labels: Projection

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        total = self.project(views, labels)
        lengths = np.linalg.norm(total, axis=1, keepdims=True)
        return total, total / np.where(lengths > 0, lengths, 1)

    def project(self, views: Views, labels: Labels | None) -> Floats:
        """B = sign(Σ_i X_i W_i + alpha L V), over whatever is known of each item."""
        total = np.sum(
            [part(views[part.name]) for part in self.modalities if part.name in views], 0
        )
        if labels is not None:
            total += PUBLISHED.alpha * self.labels(_signed(labels))
        return total

    def predict_labels(self, views: Views) -> Floats:
        """How far the item's code agrees with each class's, beyond the half due to chance."""
        classes = sign(self.labels(2 * np.eye(len(self.labels.mean)) - 1))
        return np.maximum(sign(self.project(views, None)) @ classes.T / classes.shape[1], 0)


def solve(
    data: TrainingData, options: SolverOptions, rng: np.random.Generator, progress: Progress
) -> Solution:
    """Run the paper's three stages, and a second, smaller fit to estimate the quality."""
    views, labels = data.views, data.labels
    if labels.matrix.shape[1] > MAX_CLASSES:
        raise InvalidInput(
            "too_many_classes",
            f"There are {labels.matrix.shape[1]} classes, and the paper solver takes at most "
            f"{MAX_CLASSES}. Use the closed-form solver.",
        )
    encoder, estimates, shares = _train(views, labels, options, rng, progress)
    return Solution(encoder, estimates, shares, _held_out_quality(data, options, rng))


def _train(
    views: Views,
    labels: Labels,
    options: SolverOptions,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[PaperEncoder, Floats, Floats]:
    centred = [Centred.of(matrix) for matrix in views.values()]
    known, signed, descent = labels.known, _signed(labels), options.descent
    has = np.stack([view.has for view in centred], axis=1) + 1e-9
    shares = has / has.sum(axis=1, keepdims=True)
    weights = np.ones(len(known))
    if known.any() and not known.all():
        signed[~known], shares[~known] = _estimate_labels(centred, labels, descent, rng, progress)
        unlabelled = UNLABELLED_WEIGHT * known.mean() if options.fuzzy_labels else 0.0
        weights = np.where(known, 1 - known.mean(), unlabelled)
    target = Centred.of(signed if options.fuzzy_labels else _signed(labels))
    *projections, label_projection = learn_projections(
        centred, target, weights, options.bits, rng, partial(progress, "Learning codes"), descent
    )
    encoder = PaperEncoder(
        [Projection(n, v.mean, w) for n, v, w in zip(views, centred, projections, strict=True)],
        Projection("labels", target.mean, descent.alpha / PUBLISHED.alpha * label_projection),
    )
    return encoder, np.clip((signed + 1) / 2, 0, 1), shares


def _estimate_labels(
    views: list[Centred],
    labels: Labels,
    descent: Descent,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Floats, Floats]:
    """Stages 1 and 2. Gives the unlabelled rows' labels, on the ±1 scale, and memberships."""
    known = labels.known
    given = Centred.of(_signed(labels)[known])
    *projections, label_projection = learn_projections(
        [Centred.of(view.values[known], view.mean) for view in views],
        given,
        np.ones(known.sum()),
        len(given.mean),
        rng,
        partial(progress, "Learning from labels"),
        descent,
    )
    votes = np.stack([sign(v.times(w)[~known]) for v, w in zip(views, projections, strict=True)])
    has = np.stack([view.has[~known] for view in views])
    estimates, shares = fuzzy_labels(votes, has, label_projection)
    return estimates + given.mean, shares.T


def _held_out_quality(
    data: TrainingData, options: SolverOptions, rng: np.random.Generator
) -> dict[str, Any] | None:
    """Train again, on a sample that leaves out some items, and search among those."""
    views, labels, test = data.views, data.labels, quality.choose_word_test(data)
    count = min(int(labels.known.sum()) // 3, quality.MAX_ITEMS)
    held = first_by_rank(labels.known, count, data.ranks)
    if len(held) < quality.MIN_ITEMS and test is None:
        return None
    rest = np.setdiff1d(np.arange(count_items(views)), np.r_[held, test.rows if test else held])
    rest = sample(rest, MAX_QUALITY_ROWS, rng)
    encoder, _, _ = _train(take(views, rest), labels.take(rest), options, rng, silent)
    forms = [
        quality.HeldOut(*encoder.represent({name: matrix}, None), present(matrix))
        for name, matrix in take(views, held).items()
    ]
    words = None
    if test and data.words:
        pictures = {name: views[name][test.rows] for name in quality.picture_modalities(data)}
        values, embeddings = encoder.represent(pictures, None)
        asking, queries = encoder.represent(data.words.as_queries(test.columns), None)
        words = quality.word_quality(test, asking, values, queries @ embeddings.T)
    classes = quality.class_quality(forms, labels.matrix[held])
    return quality.overall_quality(classes, words, "items held out of a second, smaller fit")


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


def _signed(labels: Labels) -> Floats:
    """±1 for labelled items, and 0 for the others."""
    return (2.0 * labels.matrix - 1) * labels.known[:, None]
