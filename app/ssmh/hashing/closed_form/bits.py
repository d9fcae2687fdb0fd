"""Give a closed-form model its bits: a projection of its class scores, content and appearance.

It starts as a rotation, and is then tuned so that Hamming distance ranks by relevance.
"""

from dataclasses import dataclass
from itertools import cycle, islice, permutations
from math import hypot

import numpy as np

from ssmh.arrays import Mask
from ssmh.hashing.arrays import TINY, Floats, Rows
from ssmh.hashing.closed_form.encoder import Combiner, Prediction
from ssmh.hashing.closed_form.estimates import Supervision

CONTENT_IN_BITS, APPEARANCE_IN_BITS = 0.6, 0.06
"""The weights of these parts beside the class scores, for each unit of `tag_weight`. Tuned."""
PAIRED_APPEARANCE_IN_BITS = 1.5
"""The appearance's weight under a picture-and-text model, which finds words by it alone.
Tuned on Corel5k's training photos."""
ROTATION_ROUNDS, ROTATION_ROWS = 20, 2500
"""These bound ITQ's time."""
MIN_TUNING_LABELS = 100
"""With fewer labelled items, tuning would fit their noise, so the bits stay as ITQ leaves them."""
BIAS_INPUT = 0.2
"""The constant input whose weights become the thresholds. It is about the size of a score."""
LABEL_POWER = 1.5
"""Sharpens estimates of several labels, or nearly every pair would be half relevant. Tuned."""
STEPS, PAIRS_PER_STEP, QUERIES, SEARCHED = 150, 4, 96, 256
"""Each step draws so many queries and items for a few pairs of forms. These bound the time."""
RATE = 0.05
"""The first step's size, as a share of the weights' size. It falls to 0 by the last. Tuned."""
STEEPNESS = 3.5
"""tanh(STEEPNESS * x) stands in for the sign of a typical x. Tuned."""
MIN_SLOPE, MAX_SLOPE, SLOPE_RATE = 1.0, 5.0, 3.0
"""The range and learning rate of the slope from two codes' agreement to a logit. Tuned."""
OFFSET_STEPS = 3
"""Newton's steps towards each query's offset, where items may have several labels."""


def fit_projection(
    combiner: Combiner,
    predictions: list[Prediction],
    has: Mask,
    labels: Floats,
    supervision: Supervision,
    bits: int,
    rng: np.random.Generator,
    *,
    paired: bool,
) -> tuple[Floats, Floats]:
    """The (inputs, bits) matrix that multiplies `Combiner.code_inputs`, and each bit's threshold.

    `predictions` are for the leave-one-out rows: from each modality alone, and last from all that
    is known of them. `has` is (rows, modalities), and `labels` is (rows, classes). `paired` says
    whether a picture-and-text model made the features.
    """
    prior, exclusive = combiner.shorten(combiner.fusion.prior), combiner.fusion.exclusive
    of_appearance = PAIRED_APPEARANCE_IN_BITS if paired else APPEARANCE_IN_BITS
    whole, weight = predictions[-1], combiner.tag_weight
    parts = [combiner.shorten(whole.scores), whole.content, whole.appearance]
    sizes = np.array([1, CONTENT_IN_BITS * weight, of_appearance * weight]) / hypot(1, weight)
    scales = sizes.repeat([part.shape[1] for part in parts]).astype(np.float32)
    rotation = scales[:, None] * fit_rotation(np.hstack(parts) * scales, bits, rng)
    on_scores, on_rest = np.split(rotation, [len(prior)])
    # The rows are for the scores, the probabilities and the bias. Only tuning uses the last two.
    weights = np.pad(on_scores, ((0, len(prior) + 1), (0, 0)))
    if (
        supervision.labels.informative
        and supervision.validation.sum() >= MIN_TUNING_LABELS
        and combiner.class_vectors is None
    ):
        constant = np.full((len(has), 1), BIAS_INPUT, np.float32)
        forms = [
            _BitInputs(
                np.hstack([prediction.scores, prediction.probabilities - prior, constant]),
                np.hstack([prediction.content, prediction.appearance]) @ on_rest,
                np.flatnonzero(rows),
            )
            for prediction, rows in zip(predictions, [*has.T, has.any(axis=1)], strict=True)
        ]
        labels = labels if exclusive else labels**LABEL_POWER
        weights = _tune_ranking(forms, labels, weights, rng, exclusive=exclusive)
    thresholds = prior @ weights[len(prior) : -1] - BIAS_INPUT * weights[-1]
    return np.vstack([weights[:-1], on_rest]), thresholds


def fit_decoder(values: Floats, embeddings: Floats) -> Floats:
    """The ridge regression of embeddings on their bits, as (width, bits).

    Multiply a direction by it, and the signs are the code of the items that lie farthest that way.
    On Corel5k, that code shortlists a word's pictures better than the word's own, by .01 of MAP.
    """
    signs = np.where(values >= 0, 1, -1).astype(np.float32)
    signs -= signs.mean(axis=0)
    gram = signs.T @ signs + len(signs) * np.eye(signs.shape[1], dtype=np.float32)
    return np.linalg.solve(gram, signs.T @ embeddings).T


def fit_rotation(rows: Floats, bits: int, rng: np.random.Generator) -> Floats:
    """ITQ (Gong and Lazebnik, 2011): the (width, bits) rotation that brings `rows` nearest ±1."""
    rows = rows[:: 1 + len(rows) // ROTATION_ROWS]
    rotation = start = _orthogonal(rng.standard_normal((rows.shape[1], bits)))
    for _ in range(ROTATION_ROUNDS):
        # The start decides the directions that the rows do not span.
        rotation = _orthogonal(rows.T @ np.sign(rows @ rotation) + 0.01 * start)
    return rotation


def _orthogonal(matrix: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrix.astype(np.float64), full_matrices=False)
    return (left @ right).astype(np.float32)


@dataclass(frozen=True)
class _BitInputs:
    """The leave-one-out items as known in one way: by a single modality, or by all that they have.

    Their bits are the signs of `inputs` @ weights + `fixed`. Only those in `rows` have this form.
    """

    inputs: Floats
    fixed: Floats
    rows: Rows

    def draw(
        self, count: int, weights: Floats, steepness: float, rng: np.random.Generator
    ) -> tuple[Rows, Floats]:
        """Some random rows, and a smooth stand-in for their bits."""
        rows = self.rows[rng.integers(len(self.rows), size=min(count, len(self.rows)))]
        return rows, np.tanh(steepness * (self.inputs[rows] @ weights + self.fixed[rows]))


def _tune_ranking(
    forms: list[_BitInputs],
    labels: Floats,
    start: Floats,
    rng: np.random.Generator,
    *,
    exclusive: bool,
) -> Floats:
    """Improve `start` by gradient descent, so that a nearer code means a likelier shared label.

    `start` is (inputs, bits), and `labels` is (items, classes). Each single modality searches
    every other form, of which the last is the unified one. The tuned part is held at its first
    mean square, or it would outgrow the fixed part and the bits would forget the tags.
    """
    pairs = [(q, s) for q, s in permutations(range(len(forms)), 2) if q < len(forms) - 1]
    slopes, turns = dict.fromkeys(pairs, MAX_SLOPE), cycle(pairs)
    inputs = np.concatenate([form.inputs[form.rows] for form in forms])
    fixed = np.concatenate([form.fixed[form.rows] for form in forms])
    moments = inputs.T @ inputs / len(inputs)
    energy = np.vdot(start, moments @ start)
    steepness = STEEPNESS / _root_mean_square(inputs @ start + fixed)
    weights = start.copy()
    for step in range(STEPS):
        gradient = np.zeros_like(start)
        for pair in islice(turns, PAIRS_PER_STEP):
            asking, searched = (forms[side] for side in pair)
            rows, queries = asking.draw(QUERIES, weights, steepness, rng)
            columns, items = searched.draw(SEARCHED, weights, steepness, rng)
            similar = queries @ items.T / start.shape[1]
            relevance = np.minimum(labels[rows] @ labels[columns].T, 1) * (rows[:, None] != columns)
            error = _ranking_error(slopes[pair] * similar, relevance, exclusive=exclusive)
            gradient += asking.inputs[rows].T @ (error @ items * (1 - queries**2))
            gradient += searched.inputs[columns].T @ (error.T @ queries * (1 - items**2))
            # A weak modality gets a gentle slope, or the loss would rather silence it than rank.
            slope = slopes[pair] - SLOPE_RATE * float(np.vdot(error, similar)) / len(rows)
            slopes[pair] = min(max(slope, MIN_SLOPE), MAX_SLOPE)
        size = RATE * _root_mean_square(start) * (1 - step / STEPS)
        weights -= size * gradient / _root_mean_square(gradient)
        weights *= np.sqrt(energy / (np.vdot(weights, moments @ weights) + TINY))
    return weights


def _ranking_error(logits: Floats, relevance: Floats, *, exclusive: bool) -> Floats:
    """Predicted less true relevance, (queries, items): the log loss's gradient in the logits.

    Only the order of a query's hits matters, so each query gets the offset that makes its
    predictions add up to its number of relevant items, and all queries weigh about the same.
    """
    total = relevance.sum(axis=1, keepdims=True) + 1e-3
    odds = np.exp(logits)
    odds *= total / odds.sum(axis=1, keepdims=True)
    if exclusive:
        return (odds - relevance) / (total + 1)
    # With several labels per item relevance is common, so odds are far from probabilities.
    for _ in range(OFFSET_STEPS):
        probabilities = odds / (1 + odds)
        missing = total[:, 0] - probabilities.sum(axis=1)
        odds *= np.exp(
            (missing / (np.vecdot(probabilities, 1 - probabilities) + 1e-3)).clip(-2, 2)
        )[:, None]
    return (odds / (1 + odds) - relevance) / (total + 1)


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.square(values).mean())) + TINY
