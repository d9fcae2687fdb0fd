"""Tune the projection whose signs are the bits, so that Hamming distance ranks by relevance."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice, permutations

import numpy as np

from ssmh.hashing.arrays import TINY, Floats, Rows

STEPS = 150
PAIRS_PER_STEP = 4
QUERIES, SEARCHED = 96, 256
RATE = 0.05
STEEPNESS = (2.0, 5.0)
"""tanh stands in for the sign, and grows this much steeper from the first step to the last."""
MIN_SLOPE, MAX_SLOPE, SLOPE_RATE = 1.0, 5.0, 3.0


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
    """Improve the weights `start` by Adam, so that a nearer code means a likelier shared label.

    Each single modality searches every other form; the last form is the unified one. The weights
    keep their energy, so the fixed part keeps its say in the bits.
    """
    pairs = [(q, s) for q, s in permutations(range(len(forms)), 2) if q < len(forms) - 1]
    slopes, turns = dict.fromkeys(pairs, MAX_SLOPE), cycle(pairs)
    inputs = np.concatenate([form.inputs[form.rows] for form in forms])
    fixed = np.concatenate([form.fixed[form.rows] for form in forms])
    moments = inputs.T @ inputs / len(inputs)
    energy = np.vdot(start, moments @ start)
    size = _root_mean_square(inputs @ start + fixed)
    weights, direction = start.copy(), _adam()
    for step, steepness in enumerate(np.linspace(*STEEPNESS, STEPS) / size):
        gradient = np.zeros_like(start)
        for pair in islice(turns, PAIRS_PER_STEP):
            asking, searched = (forms[side] for side in pair)
            rows, columns = _draw(asking.rows, QUERIES, rng), _draw(searched.rows, SEARCHED, rng)
            queries = _soft_codes(asking, rows, weights, float(steepness))
            items = _soft_codes(searched, columns, weights, float(steepness))
            similar = queries @ items.T / start.shape[1]
            relevance = np.minimum(labels[rows] @ labels[columns].T, 1) * (rows[:, None] != columns)
            error = ranking_error(slopes[pair] * similar, relevance, exclusive=exclusive)
            gradient += asking.inputs[rows].T @ (error @ items * (1 - queries**2))
            gradient += searched.inputs[columns].T @ (error.T @ queries * (1 - items**2))
            # A weak modality gets a gentle slope, or the loss would rather silence it than rank.
            slope = slopes[pair] - SLOPE_RATE * float(np.vdot(error, similar)) / len(rows)
            slopes[pair] = min(max(slope, MIN_SLOPE), MAX_SLOPE)
        weights -= RATE * _root_mean_square(start) * (1 - step / STEPS) * direction(gradient)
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
    for _ in range(3):
        probabilities = odds / (1 + odds)
        missing = total[:, 0] - probabilities.sum(axis=1)
        odds *= np.exp(
            (missing / (np.vecdot(probabilities, 1 - probabilities) + 1e-3)).clip(-2, 2)
        )[:, None]
    return (odds / (1 + odds) - relevance) / (total + 1)


def _adam() -> Callable[[Floats], Floats]:
    """Adam's direction, with one scale for all the weights."""
    momentum, power, steps = np.zeros((), np.float32), 0.0, 0

    def direction(gradient: Floats) -> Floats:
        nonlocal momentum, power, steps
        momentum, steps = 0.9 * momentum + 0.1 * gradient, steps + 1
        power = 0.99 * power + 0.01 * _root_mean_square(gradient) ** 2
        return momentum / (power / (1 - 0.99**steps)) ** 0.5

    return direction


def _draw(rows: Rows, count: int, rng: np.random.Generator) -> Rows:
    return rows[rng.integers(len(rows), size=min(count, len(rows)))]


def _soft_codes(form: BitInputs, rows: Rows, weights: Floats, steepness: float) -> Floats:
    return np.tanh(steepness * (form.inputs[rows] @ weights + form.fixed[rows]))


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.square(values).mean())) + TINY
