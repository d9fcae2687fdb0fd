"""Which unlabelled items are most worth a label."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Rows = NDArray[np.intp]

POOL = 3000
BLOCK_ROWS = 512


def choose(
    embeddings: Floats, probabilities: Floats, labelled_embeddings: Floats, k: int, *, seed: int = 0
) -> Rows:
    """Row numbers of the `k` items to label next, best first."""
    pool = np.random.default_rng(seed).permutation(len(embeddings))[: max(POOL, k)]
    if not len(pool):
        return pool
    points = _unit(embeddings[pool])
    covered = np.zeros(len(pool), np.float32)
    for start in range(0, len(labelled_embeddings), BLOCK_ROWS):
        block = _unit(labelled_embeddings[start : start + BLOCK_ROWS])
        covered = np.maximum(covered, (block @ points.T).max(axis=0))
    return pool[_cover(points @ points.T, covered, np.ones(len(pool), np.float32), k)]


def _cover(similarity: Floats, covered: Floats, weights: Floats, k: int) -> Rows:
    """Greedy facility location: each pick adds most to Σ weight * (similarity to nearest pick)."""
    shortfall = np.maximum(similarity - covered[:, None], 0)
    gains = weights @ shortfall
    picks = np.empty(min(k, len(gains)), np.intp)
    for place in range(len(picks)):
        picks[place] = pick = gains.argmax()
        served = np.flatnonzero(shortfall[:, pick])
        before = shortfall[served]
        taken = np.minimum(before, before[:, pick, None])
        shortfall[served] = before - taken
        gains -= weights[served] @ taken
        gains[pick] = -np.inf
    return picks


def _unit(rows: Floats) -> Floats:
    rows = np.asarray(rows, np.float32)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.float32(1e-12))
