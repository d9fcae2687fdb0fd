"""The features that every comparator starts from."""

import numpy as np
from scipy.sparse import csr_array
from sklearn.preprocessing import normalize

from ssmh.hashing.arrays import Floats, Matrix, dense, present
from ssmh.hashing.closed_form.appearance import Components

MAX_WIDTH, REDUCED_WIDTH = 2048, 512
"""The methods decompose a square matrix of their width, so wider features are reduced by PCA."""
LEAST_SPREAD = 1e-5  # Less than this is rounding in float32.


class Standardizer:
    """A square root for counts, unit rows, and then zero mean and a total variance of 1.

    `varies` is false if the rows that it learned from are all alike, so that they teach nothing.
    """

    def __init__(self, rows: Matrix, rng: np.random.Generator) -> None:
        """`rows` is (items, features), and each of the items has this modality."""
        self._counts = rows.min() >= 0
        self._components = None
        if rows.shape[1] > MAX_WIDTH:
            self._components = Components.fit(self._unit(rows), REDUCED_WIDTH, rng)
        values = self._reduced(rows)
        self._mean = values.mean(axis=0, dtype=np.float64).astype(np.float32)
        self._spread = float(np.sqrt(np.square(values - self._mean).sum() / len(values)))
        self.varies = self._spread > LEAST_SPREAD

    def __call__(self, rows: Matrix) -> Floats:
        """Dense (items, features), in which a row of zeros stays so."""
        return (self._reduced(rows) - self._mean) / self._spread * present(rows)[:, None]

    def _reduced(self, rows: Matrix) -> Floats:
        unit = self._unit(rows)
        return self._components(unit) if self._components else dense(unit)

    def _unit(self, rows: Matrix) -> Matrix:
        values = rows.astype(np.float64)  # In which no square of a float32 overflows.
        unit = normalize(abs(values) ** 0.5 if self._counts else values).astype(np.float32)
        return unit if isinstance(unit, np.ndarray) else csr_array(unit)
