"""The same treatment for every method: its features, its sample, and the search for its setting.

A method gets a `Part` of dense, centred features with a total variance of 1. A row of zeros is a
modality that the item lacks, or labels that are not visible.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.preprocessing import normalize

from ssmh.arrays import Mask
from ssmh.evaluation.protocols import Labels, Part, Views
from ssmh.hashing.arrays import Floats, Matrix, Rows, blocks, dense, present, unit_rows
from ssmh.hashing.closed_form.appearance import Components

Encode = Callable[[Part], Floats]
"""From items with some of the modalities to the values whose signs are the bits, (items, bits)."""
Strengths = Mapping[str, float]
"""The strength of the regularisation, by modality."""
Solve = Callable[[Strengths], Encode]

MAX_WIDTH, REDUCED_WIDTH = 2048, 512
"""The methods decompose a square matrix of their width, so wider features are reduced by PCA."""
LEAST_SPREAD = 1e-5  # Less than this is rounding in float32.
# Larger data is sampled for the fit, and for the search for strengths, to bound their time.
MAX_ITEMS, MAX_SEARCH_ITEMS = 20_000, 1600
FACTORS = (1.0, 0.1, 10.0, 0.01, 100.0)
"""A modality's strength is tried at these multiples of the method's own, which wins a tie."""
# Cross-validation stops once its folds have given enough queries, and is skipped below three labels
# a fold.
FOLDS, ENOUGH_QUERIES, MIN_LABELS = 4, 100, 12


@dataclass(frozen=True)
class Method:
    """A hashing method to compare with.

    `prepare(items, bits, rng)` does the work that is the same for all strengths of regularisation.
    It returns a `Solve`, which takes the strengths and returns an `Encode`. The search for the best
    strengths starts from `strength`. `note` tells the reader how far the method follows its paper.
    """

    title: str
    note: str
    prepare: Callable[[Part, int, np.random.Generator], Solve]
    strength: float = 3.0
    needs_labels: bool = True
    uses_unlabelled: bool = False
    only_two_modalities: bool = False
    has_codes: bool = True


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


class Comparator:
    """A method with the `fit` and `represent` of `SSMH`. `strengths_` holds what its search chose.

    With fewer than two modalities that vary among its items, it gives every item the same code.
    """

    def __init__(self, method: Method, bits: int, seed: int = 0) -> None:
        self.method, self.bits, self.seed = method, bits, seed

    def fit(self, views: Views, labels: Labels | None = None, labeled: Mask | None = None) -> Self:
        """Learn from (items, features) matrices, and the `labeled` rows of multi-hot `labels`."""
        rng = np.random.default_rng(self.seed)
        given = _part(views, labels, labeled)
        given = given.take(self._choose_rows(given, rng))
        scalers = {
            name: Standardizer(view[np.flatnonzero(has)], rng)
            for name, view in given.views.items()
            if (has := present(view)).any()
        }
        self._scalers = {name: scaler for name, scaler in scalers.items() if scaler.varies}
        items = self._scaled(given)
        self._encode: Encode | None = None
        self._width = 1
        self.strengths_: Strengths = {}
        if self._can_learn(items):
            self.strengths_ = self._search(items.take(np.arange(len(items))[:MAX_SEARCH_ITEMS]))
            self._encode = self.method.prepare(items, self.bits, rng)(self.strengths_)
            self._width = self._encode(items.take(np.arange(1))).shape[1]
        return self

    def represent(
        self, views: Views, labels: Labels | None = None, labeled: Mask | None = None
    ) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
        """Packed codes, (items, bytes), and the real values behind them, for a ranking by score."""
        given = _part(views, labels, labeled)
        values = np.zeros((len(given), self._width), np.float32)
        if self._encode and self._scalers.keys() & views.keys():
            for block in blocks(len(given), 4096):
                rows = np.arange(block.start, block.stop)
                values[block] = self._encode(self._scaled(given.take(rows)))
        # Without codes, the values are the method's own embedding, whose length has a meaning.
        scores = unit_rows(values) if self.method.has_codes else values
        return np.packbits(values >= 0, axis=1), scores.astype(np.float32, copy=False)

    def _choose_rows(self, given: Part, rng: np.random.Generator) -> Rows:
        """Sample the rows to learn from, in a random order with the labelled ones first."""
        rows, known = rng.permutation(len(given)), given.labelled
        others = rows[~known[rows] & self.method.uses_unlabelled]
        return np.concatenate([rows[known[rows]], others])[:MAX_ITEMS]

    def _scaled(self, given: Part) -> Part:
        names = [name for name in given.views if name in self._scalers]
        return Part({name: self._scalers[name](given.views[name]) for name in names}, given.labels)

    def _can_learn(self, items: Part) -> bool:
        usable = items.labelled | (not self.method.needs_labels)
        return len(items.views) > 1 and all(x[usable].any() for x in items.views.values())

    def _search(self, items: Part) -> Strengths:
        """Choose each modality's strength in turn, by cross-validated MAP."""
        best = dict.fromkeys(items.views, self.method.strength)
        labelled = np.flatnonzero(items.labelled)
        folds = []
        for fold in range(FOLDS if len(labelled) >= MIN_LABELS else 0):
            rows = labelled[fold::FOLDS]
            if fold * len(rows) >= ENOUGH_QUERIES:
                break
            held, rest = _hold_out(items, rows)
            if self._can_learn(rest):
                solve = self.method.prepare(rest, self.bits, np.random.default_rng(self.seed))
                folds.append((solve, held, rest))

        @cache
        def held_out_map(*values: float) -> float:
            strengths = dict(zip(items.views, values, strict=True))
            return sum(
                self._validation_map(solve(strengths), held, rest) for solve, held, rest in folds
            )

        for name in items.views:
            trials = [best | {name: self.method.strength * factor} for factor in FACTORS]
            best = max(trials, key=lambda strengths: held_out_map(*strengths.values()))
        return best

    def _validation_map(self, encode: Encode, held: Part, rest: Part) -> float:
        """The sum of the MAPs of each modality's queries, as in `paired` and in `unseen`."""

        def encoded(part: Part) -> Floats:
            values = encode(part)
            return np.where(values >= 0, 1, -1).astype("f4") if self.method.has_codes else values

        def alone(name: str) -> Floats:
            return encoded(_part({name: held.views[name]}, None, None))

        rest = rest.take(np.flatnonzero(rest.labelled))
        queries, stored = {name: alone(name) for name in held.views}, encoded(rest)
        marks = held.labels.astype(np.float32)
        paired, unseen = marks @ rest.labels.T > 0, marks @ marks.T > 0
        np.fill_diagonal(unseen, False)
        total = sum(_plain_map(queries[name] @ stored.T, paired) for name in queries)
        for asking, searched in permutations(queries.values(), 2):
            scores = asking @ searched.T
            np.fill_diagonal(scores, -np.inf)
            total += _plain_map(scores, unseen) / (len(queries) - 1)
        return total


def _hold_out(items: Part, rows: Rows) -> tuple[Part, Part]:
    """Split off these rows, and centre both parts on the rest, as the methods assume."""
    rest, views = np.delete(np.arange(len(items)), rows), {}
    for name, x in items.views.items():
        has = present(x)
        mean = x[rest].sum(axis=0, dtype=np.float64) / max(has[rest].sum(), 1)
        views[name] = (x - mean.astype(np.float32)) * has[:, None]
    centred = Part(views, items.labels)
    return centred.take(rows), centred.take(rest)


def _plain_map(scores: Floats, relevant: Mask) -> float:
    """The MAP of (queries, items) scores, with ties left in the items' random order.

    The search calls this for every trial, and it is quicker than `metrics.accuracy`, which
    averages over the orders of each tie one query at a time.
    """
    hits = np.take_along_axis(relevant, np.argsort(-scores, axis=1), axis=1)
    precisions = hits.cumsum(axis=1) / np.arange(1, hits.shape[1] + 1)
    return float((np.vecdot(precisions, hits) / np.maximum(hits.sum(axis=1), 1)).mean())


def _part(views: Views, labels: Labels | None, labeled: Mask | None) -> Part:
    if labels is None:
        return Part(views, np.zeros((next(iter(views.values())).shape[0], 0), np.uint8))
    return Part(views, labels if labeled is None else labels * labeled[:, None])
