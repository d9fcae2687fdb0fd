"""Give a closed-form model its bits: a projection of its class scores, content and appearance."""

from math import hypot

import numpy as np

from ssmh.hashing.arrays import Floats, Mask
from ssmh.hashing.closed_form.bit_tuning import BitInputs, tune_ranking
from ssmh.hashing.closed_form.encoder import Combiner, Prediction
from ssmh.hashing.closed_form.estimates import Supervision

CONTENT_SCALE, APPEARANCE_SCALE = 0.6, 0.06
PAIRED_SCALE = 1.5
"""In place of the second, where any word is to be found by the appearance."""
ROTATION_ROUNDS, ROTATION_ROWS = 20, 2500
MIN_TUNING_LABELS = 100
CONSTANT_INPUT = 0.2
POPULARITY = 0.3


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
    """The matrix on `Combiner.code_inputs`, and each bit's threshold.

    `predictions` are for the leave-one-out rows: by each modality alone, and last by all that is
    known of them. `has` says which rows have which modality, and `labels` holds their classes.
    The appearance may be `paired` with words.
    """
    prior, exclusive = combiner.shorten(combiner.fusion.prior), combiner.fusion.exclusive
    of_appearance = PAIRED_SCALE if paired else APPEARANCE_SCALE
    rotation = _rotation(combiner, predictions[-1], of_appearance, bits, rng)
    on_scores, on_rest = np.split(rotation, [len(prior)])
    useful = supervision.labels.distinguish
    # Centring hides that items with popular labels are relevant to most queries: undo some of it.
    lean = POPULARITY / CONSTANT_INPUT if useful and not exclusive else 0.0
    weights = np.vstack([on_scores, np.zeros_like(on_scores), lean * prior @ on_scores])
    if (
        useful
        and supervision.validation.sum() >= MIN_TUNING_LABELS
        and combiner.class_vectors is None
    ):
        constant = np.full((len(has), 1), CONSTANT_INPUT, np.float32)
        forms = [
            BitInputs(
                np.hstack([prediction.scores, prediction.probabilities - prior, constant]),
                np.hstack([prediction.content, prediction.appearance]) @ on_rest,
                np.flatnonzero(rows),
            )
            for prediction, rows in zip(predictions, [*has.T, has.any(axis=1)], strict=True)
        ]
        # Soft estimates of several labels would make all pairs half relevant.
        labels = labels if exclusive else labels**1.5
        weights = tune_ranking(forms, labels, weights, rng, exclusive=exclusive)
    thresholds = prior @ weights[len(prior) : -1] - CONSTANT_INPUT * weights[-1]
    return np.vstack([weights[:-1], on_rest]), thresholds


def fit_decoder(values: Floats, embeddings: Floats) -> Floats:
    """The ridge regression of embeddings on their bits, as (width, bits).

    The signs of a direction times it are the code of the items that lie farthest that way. To
    shortlist by that code gains .01 of a word's MAP over its own code, on Corel5k.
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
    """A rotation of the three parts, each scaled by the say that it has in the bits."""
    parts = [combiner.shorten(prediction.scores), prediction.content, prediction.appearance]
    weight = combiner.tag_weight
    says = np.array([1, CONTENT_SCALE * weight, of_appearance * weight]) / hypot(1, weight)
    scales = says.repeat([part.shape[1] for part in parts]).astype(np.float32)
    return scales[:, None] * fit_rotation(np.hstack(parts) * scales, bits, rng)


def fit_rotation(rows: Floats, bits: int, rng: np.random.Generator) -> Floats:
    """ITQ (Gong and Lazebnik, 2011): the rotation that brings `rows` nearest to ±1 corners."""
    rows = rows[:: 1 + len(rows) // ROTATION_ROWS]
    rotation = start = _orthogonal(rng.standard_normal((rows.shape[1], bits)))
    for _ in range(ROTATION_ROUNDS):
        # The start decides the directions that the rows do not span.
        rotation = _orthogonal(rows.T @ np.sign(rows @ rotation) + 0.01 * start)
    return rotation


def _orthogonal(matrix: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrix.astype(np.float64), full_matrices=False)
    return (left @ right).astype(np.float32)
