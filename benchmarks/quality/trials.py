"""Fit each model once, a process to a core, and keep its figures for every table."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from benchmarks.quality.baselines import CVH, SCM, Logistic
from benchmarks.quality.data import WIKI, load
from ssmh import SSMH
from ssmh.datasets.dataset import dense
from ssmh.evaluation import RANKINGS, Cell, Part, accuracy
from ssmh.evaluation.experiment import Learner, run_trial

BITS = 64
MIN_PHOTOS = 5
ONE_TAG = ("one tag", "text", "image")
COUNTERPART = "unseen with counterparts"

DEFAULT, NO_TAGS, NO_FUZZY = "closed-form", "`tag_weight=0`", "`fuzzy_labels=False`"
PAPER = "paper solver"
METHODS: dict[str, Callable[..., Learner]] = {
    DEFAULT: partial(SSMH, BITS),
    NO_TAGS: partial(SSMH, BITS, tag_weight=0),
    NO_FUZZY: partial(SSMH, BITS, fuzzy_labels=False),
    PAPER: partial(SSMH, BITS, solver="paper"),
    "CVH": lambda random_state: CVH(BITS),
    "SCM": lambda random_state: SCM(BITS),
    "logistic": lambda random_state: Logistic(),
}


class Run(NamedTuple):
    method: str
    data: str
    share: float

    def needs_one_seed(self) -> bool:
        """A seed does little once every label is visible, and the paper solver is slow."""
        if self.method == PAPER:
            return self.share in (0.5, 1)
        return self.share == 1 and self.method not in (DEFAULT, NO_TAGS)


class Trials:
    def __init__(self, pool: Executor, data: list[str], seeds: int) -> None:
        self.pool, self.data, self.seeds = pool, data, seeds
        self.futures: dict[Run, list[Future[dict[Cell, float]]]] = {}

    def start(self, methods: Iterable[str], shares: Iterable[float], data: Iterable[str]) -> None:
        """Queue the runs that a table will ask for, so that no core waits."""
        for run in (Run(m, d, s) for d in data for s in shares for m in methods):
            if run not in self.futures:
                seeds = range(1 if run.needs_one_seed() else self.seeds)
                self.futures[run] = [self.pool.submit(measure, run, seed) for seed in seeds]

    def by_seed(self, run: Run, column: tuple[str, str, str], ranking: str) -> list[float]:
        return [future.result()[Cell(*column, ranking)] for future in self.futures[run]]

    def mean(self, run: Run, column: tuple[str, str, str], ranking: str) -> float:
        return float(np.mean(self.by_seed(run, column, ranking)))


def measure(run: Run, seed: int) -> dict[Cell, float]:
    split, model = load(run.data), METHODS[run.method](random_state=seed)
    protocols = ["paired", "unseen", *(["encoded"] if run.method == PAPER else [])]
    cells = run_trial(model, split, run.share, seed, protocols=protocols)
    maps = {cell: measured.map for cell, measured in cells.items()}
    maps |= with_counterparts(model, split.test)
    return maps if run.data == WIKI else maps | one_tag_search(model, split.test)


def with_counterparts(model: Learner, test: Part) -> dict[Cell, float]:
    """`unseen` as papers often score it, where a picture's own text counts as one of its hits."""
    encoded = {name: model.represent({name: view}) for name, view in test.views.items()}
    return {
        Cell(COUNTERPART, query, target, ranking): accuracy(*pair, test.labels, test.labels).map
        for query, target in permutations(encoded, 2)
        for ranking, *pair in zip(RANKINGS, encoded[query], encoded[target], strict=True)
    }


def one_tag_search(model: Learner, test: Part) -> dict[Cell, float]:
    """Ask with each frequent tag for the test photos that carry it, knowing only their pixels."""
    carried = dense(test.views["text"]) > 0
    asked = np.eye(carried.shape[1], dtype=np.float32)[carried.sum(axis=0) >= MIN_PHOTOS]
    tags, photos = model.represent({"text": asked}), model.represent({"image": test.views["image"]})
    return {
        Cell(*ONE_TAG, ranking): accuracy(queries, searched, asked, carried).map
        for ranking, queries, searched in zip(RANKINGS, tags, photos, strict=True)
    }
