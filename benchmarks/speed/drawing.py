"""Large collections drawn around real rows, with the real rows' clusters and local spread."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ssmh.arrays import Floats

Rows = NDArray[np.intp]

BLOCK = 10_000
NEIGHBOURS, MIXED = 30, 5
LOCAL_SPREAD, WIDE_SPREAD = 0.6, 0.3
"""An item's distance from its real row, as shares of the spread among that row's neighbours and
among all rows."""


def unit(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def around(
    real: Floats, count: int, seed: int, among: Rows | None = None
) -> Iterator[tuple[Floats, Rows]]:
    """Yield blocks of drawn rows, each with the real row, out of `among`, that it lies around.

    A blend of two rows would lie on a line between them, which flatters every index.
    """
    rng = np.random.default_rng(seed)
    among = np.arange(len(real)) if among is None else among
    pool = real[among]
    neighbours = np.argsort(unit(pool) @ -unit(pool).T)[:, 1 : NEIGHBOURS + 1]
    for start in range(0, count, BLOCK):
        own = rng.integers(len(pool), size=min(BLOCK, count - start))
        near = neighbours[own[:, None], rng.integers(neighbours.shape[1], size=(len(own), MIXED))]
        far = rng.integers(len(pool), size=near.shape)
        rows = pool[own] + LOCAL_SPREAD * _noise(pool, near, rng)
        rows += WIDE_SPREAD * _noise(pool, far, rng)
        if real.min() >= 0:  # Histograms stay histograms.
            rows = rows.clip(0)
            rows *= (pool.sum(axis=1)[own] / rows.sum(axis=1))[:, None]
        else:
            rows = unit(rows) * np.linalg.norm(pool, axis=1)[own, None]
        yield rows, among[own]


def _noise(pool: Floats, chosen: Rows, rng: np.random.Generator) -> Floats:
    """Weights that sum to 0 and have length 1 give noise with the chosen rows' covariance."""
    weights = rng.standard_normal(chosen.shape, np.float32)
    weights = unit(weights - weights.mean(axis=1, keepdims=True))
    starts = np.arange(len(chosen) + 1) * MIXED
    return csr_array((weights.ravel(), chosen.ravel(), starts), (len(chosen), len(pool))) @ pool
