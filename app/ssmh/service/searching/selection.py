"""Which unlabelled items are most worth a label. docs/quality.md measures the choice."""

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats

Rows = NDArray[np.intp]

POOL = 4000  # Items compared with each other. Time and memory grow with its square.
BLOCK_ROWS = 512  # Rows at a time, which bounds the temporary arrays.
UNCERTAINTY_POWER = 2
"""An item weighs its uncertainty to this power. With some labels, that did better on development
data than coverage alone."""


def choose(
    embeddings: Floats, probabilities: Floats, labelled_embeddings: Floats, k: int, *, seed: int = 0
) -> Rows:
    """Return the rows of up to `k` items to label next, best first.

    Each is the item that best stands for others that are uncertain and that no labelled or earlier
    item resembles. So asking again after each page goes on to new ground, without retraining.

    `embeddings` is `(items, width)` and `labelled_embeddings` is `(labelled, width)`.
    `probabilities` is `(items, classes)`, and may have no columns.
    """
    pool = np.random.default_rng(seed).permutation(len(embeddings))[: max(POOL, k)]
    if k <= 0 or not len(pool):
        return pool[:0]
    points = _unit(embeddings[pool])
    covered = np.zeros(len(pool), np.float32)
    for start in range(0, len(labelled_embeddings), BLOCK_ROWS):
        block = _unit(labelled_embeddings[start : start + BLOCK_ROWS])
        covered = np.maximum(covered, (block @ points.T).max(axis=0))
    weights = _uncertainty(probabilities[pool]) ** UNCERTAINTY_POWER
    return pool[_cover(points @ points.T, covered, weights, k)]


def _uncertainty(probabilities: Floats) -> Floats:
    """The share of the items that the model is at least as sure of, in (0, 1].

    Sureness is the gap between the classes that it accepts (the likeliest, and any above one half)
    and the rest. Ranks, unlike the gaps themselves, mean the same for any number of classes.
    """
    if probabilities.shape[1] < 2:
        return np.ones(len(probabilities), np.float32)
    accepted = probabilities > 0.5
    accepted[np.arange(len(accepted)), probabilities.argmax(axis=1)] = True
    weakest = probabilities.min(axis=1, where=accepted, initial=1)
    gaps = weakest - probabilities.max(axis=1, where=~accepted, initial=0)
    return (1 - np.sort(gaps).searchsorted(gaps) / len(gaps)).astype(np.float32)


def _cover(similarity: Floats, covered: Floats, weights: Floats, k: int) -> Rows:
    """Greedy facility location: each pick adds most to Σ weight * similarity to the nearest pick.

    `covered` is each item's similarity to the nearest labelled one. `similarity` is overwritten.
    """
    # benefit[i, j] is how much nearer than its nearest pick so far item j is to item i.
    benefit = np.subtract(similarity, covered[:, None], out=similarity)
    np.maximum(benefit, 0, out=benefit)
    gains = weights @ benefit
    picks = np.empty(min(k, len(gains)), np.intp)
    for place in range(len(picks)):
        picks[place] = pick = gains.argmax()
        served = np.flatnonzero(benefit[:, pick])
        for start in range(0, len(served), BLOCK_ROWS):
            rows = served[start : start + BLOCK_ROWS]
            before = benefit[rows]
            spent = np.minimum(before, before[:, pick, None])
            benefit[rows] = before - spent
            gains -= weights[rows] @ spent
        gains[pick] = -np.inf
    return picks


def _unit(rows: Floats) -> Floats:
    rows = np.asarray(rows, np.float32)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.float32(1e-12))
