"""Fit each model once, a process to a core, and keep its figures for every table."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.quality.data import load
from ssmh import SSMH
from ssmh.evaluation import Cell
from ssmh.evaluation.experiment import SOLVER_NAMES, Learner, run_trial
from ssmh.evaluation.methods import METHODS, Comparator

BITS = 64

DEFAULT, PAPER = SOLVER_NAMES["closed-form"], SOLVER_NAMES["paper"]
NO_TAGS, NO_FUZZY = "`tag_weight=0`", "`fuzzy_labels=False`"
VARIANTS: dict[str, Callable[..., Learner]] = {
    DEFAULT: partial(SSMH, BITS),
    NO_TAGS: partial(SSMH, BITS, tag_weight=0),
    NO_FUZZY: partial(SSMH, BITS, fuzzy_labels=False),
    PAPER: partial(SSMH, BITS, solver="paper"),
}


class Run(NamedTuple):
    """One of the `VARIANTS` or of the other `METHODS`, over so many seeds."""

    method: str
    data: str
    share: float
    seeds: int


class Trials:
    def __init__(self, pool: Executor, data: list[str], seeds: int) -> None:
        self.pool, self.data, self.seeds = pool, data, seeds
        self.futures: dict[tuple[str, str, float, int], Future[dict[Cell, float]]] = {}

    def start(self, runs: Iterable[Run]) -> None:
        """Queue the runs that a table will ask for, so that no core waits."""
        for trial in ((*run[:3], seed) for run in runs for seed in range(run.seeds)):
            if trial not in self.futures:
                self.futures[trial] = self.pool.submit(measure, *trial)

    def mean(self, run: Run, cell: Cell) -> float:
        futures = (self.futures[*run[:3], seed] for seed in range(run.seeds))
        return float(np.mean([future.result()[cell] for future in futures]))


def measure(method: str, data: str, share: float, seed: int) -> dict[Cell, float]:
    if method in METHODS:
        model = Comparator(METHODS[method], BITS, seed)
    else:
        model = VARIANTS[method](random_state=seed)
    cells = run_trial(model, load(data), share, seed)
    return {cell: measured.map for cell, measured in cells.items()}
