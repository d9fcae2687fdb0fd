"""Give a closed-form model its bits: a projection of its class scores, content and appearance."""

from math import hypot

import numpy as np

from ssmh.hashing.arrays import Floats, Mask
from ssmh.hashing.closed_form.bit_tuning import BitInputs, tune_ranking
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
    rotation = _rotation(combiner, predictions[-1], of_appearance, bits, rng)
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
            BitInputs(
                np.hstack([prediction.scores, prediction.probabilities - prior, constant]),
                np.hstack([prediction.content, prediction.appearance]) @ on_rest,
                np.flatnonzero(rows),
            )
            for prediction, rows in zip(predictions, [*has.T, has.any(axis=1)], strict=True)
        ]
        labels = labels if exclusive else labels**LABEL_POWER
        weights = tune_ranking(forms, labels, weights, rng, exclusive=exclusive)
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


def _rotation(
    combiner: Combiner,
    prediction: Prediction,
    of_appearance: float,
    bits: int,
    rng: np.random.Generator,
) -> Floats:
    """A rotation of the three parts, each scaled by its weight in the bits."""
    parts = [combiner.shorten(prediction.scores), prediction.content, prediction.appearance]
    weight = combiner.tag_weight
    sizes = np.array([1, CONTENT_IN_BITS * weight, of_appearance * weight]) / hypot(1, weight)
    scales = sizes.repeat([part.shape[1] for part in parts]).astype(np.float32)
    return scales[:, None] * fit_rotation(np.hstack(parts) * scales, bits, rng)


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
