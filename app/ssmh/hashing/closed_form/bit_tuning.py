"""Tune the projection whose signs are the bits, so that Hamming distance ranks by relevance."""

from dataclasses import dataclass
from itertools import cycle, islice, permutations

import numpy as np

from ssmh.hashing.arrays import TINY, Floats, Rows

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


@dataclass(frozen=True)
class BitInputs:
    """The leave-one-out items as known in one way: by a single modality, or by all that they have.

    Their bits are the signs of `inputs` @ weights + `fixed`. Only those in `rows` have this form.
    """

    inputs: Floats
    fixed: Floats
    rows: Rows


def tune_ranking(
    forms: list[BitInputs],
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
            rows, columns = _draw(asking.rows, QUERIES, rng), _draw(searched.rows, SEARCHED, rng)
            queries = _soft_codes(asking, rows, weights, steepness)
            items = _soft_codes(searched, columns, weights, steepness)
            similar = queries @ items.T / start.shape[1]
            relevance = np.minimum(labels[rows] @ labels[columns].T, 1) * (rows[:, None] != columns)
            error = ranking_error(slopes[pair] * similar, relevance, exclusive=exclusive)
            gradient += asking.inputs[rows].T @ (error @ items * (1 - queries**2))
            gradient += searched.inputs[columns].T @ (error.T @ queries * (1 - items**2))
            # A weak modality gets a gentle slope, or the loss would rather silence it than rank.
            slope = slopes[pair] - SLOPE_RATE * float(np.vdot(error, similar)) / len(rows)
            slopes[pair] = min(max(slope, MIN_SLOPE), MAX_SLOPE)
        size = RATE * _root_mean_square(start) * (1 - step / STEPS)
        weights -= size * gradient / _root_mean_square(gradient)
        weights *= np.sqrt(energy / (np.vdot(weights, moments @ weights) + TINY))
    return weights


def ranking_error(logits: Floats, relevance: Floats, *, exclusive: bool) -> Floats:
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


def _draw(rows: Rows, count: int, rng: np.random.Generator) -> Rows:
    return rows[rng.integers(len(rows), size=min(count, len(rows)))]


def _soft_codes(form: BitInputs, rows: Rows, weights: Floats, steepness: float) -> Floats:
    return np.tanh(steepness * (form.inputs[rows] @ weights + form.fixed[rows]))


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.square(values).mean())) + TINY
