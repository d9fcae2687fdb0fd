"""The paper's experiment: a model for each method, code length, share of labels and seed."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssmh.arrays import Mask
from ssmh.errors import InvalidInput, brief
from ssmh.evaluation.methods import METHODS, Comparator
from ssmh.evaluation.protocols import (
    PROTOCOLS,
    RANKINGS,
    Cell,
    FittedModel,
    Labels,
    Views,
    run_protocols,
)
from ssmh.evaluation.splitting import Split
from ssmh.evaluation.words import baselines
from ssmh.evaluation.words.measuring import ReadWords, measure_scores, run_words
from ssmh.hashing.estimator import SSMH
from ssmh.hashing.hasher import MAX_BITS, SOLVERS
from ssmh.hashing.metrics import Accuracy
from ssmh.progress import Progress, silent

OWN = "ssmh"  # The method that this package implements.
METHOD_NAMES = (OWN, *METHODS)
SOLVER_NAMES = {"paper": "SSMH (Tian et al. 2017)", "closed-form": "ssmh closed-form"}
RIDGE, BACKBONE = "kernel-ridge", "backbone"
"""The baselines of word search. They have no bits and see no labels."""


class Learner(FittedModel, Protocol):
    """A model that can be fitted and then measured, as `SSMH` and `Comparator` can."""

    def fit(self, views: Views, labels: Labels | None, labeled: Mask | None) -> Any:
        """Learn from the features and from the `labeled` rows of `labels`, (items, classes)."""


class Setting(NamedTuple):
    """What one model is trained with. `labeled` is the share of labels that it sees.

    `solver` is one of ssmh's solvers, or else the name of another method or of a baseline.
    """

    solver: str
    bits: int
    labeled: float

    @property
    def method(self) -> str:
        """ "ssmh" for any of its solvers, and otherwise the other method's name."""
        return OWN if self.solver in SOLVERS else self.solver

    @property
    def title(self) -> str:
        """The method as it is shown."""
        if self.solver in METHODS:
            return METHODS[self.solver].title
        return f"{OWN}-paper" if self.solver == "paper" else self.method

    @property
    def cited_as(self) -> str:
        """The method in a paper's table, where the published SSMH must not pass for ours."""
        return SOLVER_NAMES.get(self.solver, self.title)


@dataclass(frozen=True)
class Grid:
    """The settings of an experiment. Each combination is trained once for each of `seeds` seeds.

    `shares` are the shares of labels that are visible, and `k` is the depth of P@k and MAP@k.
    """

    solvers: Sequence[str]
    bits: Sequence[int]
    shares: Sequence[float]
    seeds: int = 3
    k: int = 10
    tag_weight: float | None = None
    methods: Sequence[str] = (OWN,)
    protocols: Sequence[str] = PROTOCOLS

    def __post_init__(self) -> None:
        """Refuse a wrong value before the first fit, not when its turn comes."""
        for method in self.methods:
            _require(method in METHOD_NAMES, "method", method, f"{', '.join(METHOD_NAMES)} or all")
        for solver in self.solvers:
            _require(solver in SOLVERS, "solver", solver, " or ".join(SOLVERS))
        for name in self.protocols:
            _require(name in PROTOCOLS, "protocol", name, " or ".join(PROTOCOLS))
        for bits in self.bits:
            fits = bits % 8 == 0 and 8 <= bits <= MAX_BITS
            _require(fits, "number of bits", bits, f"a multiple of 8 from 8 to {MAX_BITS:,}")
        for share in self.shares:
            _require(0 <= share <= 1, "share of labels", share, "from 0 to 1, such as 0.1 or 10%")

    def settings(self) -> list[Setting]:
        """Every combination of a method or solver, a number of bits and a share of labels."""
        names = [
            name for each in self.methods for name in (self.solvers if each == OWN else [each])
        ]
        return [Setting(*values) for values in product(names, self.bits, self.shares)]

    def suited_to(self, split: Split) -> "Grid":
        """This grid, with a share of 0 alone if no training or test item has a label."""
        labelled = split.train.labels.any() or split.test.labels.any()
        return self if labelled else replace(self, shares=[0.0])

    def model(self, setting: Setting, seed: int) -> SSMH:
        """A new, unfitted estimator for a setting whose method is ssmh."""
        model = SSMH(bits=setting.bits, solver=setting.solver, random_state=seed)
        return model if self.tag_weight is None else model.set_params(tag_weight=self.tag_weight)


@dataclass(frozen=True)
class Result:
    """One cell of one setting, with an accuracy for each seed."""

    setting: Setting
    cell: Cell
    by_seed: Sequence[Accuracy]

    @property
    def by_classes(self) -> bool:
        """Whether hits were judged by their labels, and not by tags or captions."""
        return self.cell.protocol in PROTOCOLS

    @property
    def mean(self) -> Accuracy:
        """The accuracy averaged over the seeds."""
        return _mean(self.by_seed)

    @property
    def spread(self) -> float | None:
        """The sample standard deviation of MAP over the seeds, if there are several."""
        maps = [run.map for run in self.by_seed]
        return float(np.std(maps, ddof=1)) if len(maps) > 1 else None


def run_trial(
    model: Learner,
    split: Split,
    share: float,
    seed: int,
    *,
    protocols: Collection[str] = PROTOCOLS,
    k: int = 10,
    rankings: Collection[str] = RANKINGS,
    read_words: ReadWords | None = None,
) -> dict[Cell, Accuracy]:
    """Fit `model` in place with a share of the training labels, and measure it.

    With `read_words`, any words of the test items are measured too.
    """
    labels, labeled = split.train.reveal(share, seed)
    # A class that only hidden labels name is hidden too.
    known = (labels[:, labels.any(axis=0)], labeled) if labeled.any() else (None, None)
    if (word_training := split.word_training) and isinstance(model, SSMH):
        model.fit(split.train.views, *known, words=word_training.matrix)
    else:
        model.fit(split.train.views, *known)
    searched = (split.train, *known) if split.database is None else (split.database, None, None)
    cells = dict(
        run_protocols(model, split.test, *searched, protocols=protocols, rankings=rankings, k=k)
    )
    if read_words and (test := split.word_search):
        requests = None
        if (
            isinstance(model, SSMH)
            and word_training
            and test.source in word_training.matrix.sources
        ):
            requests = word_training.read(model, labels, test, read_words)
        cells |= run_words(model, test, rankings, requests)
    return cells


def reason_to_skip(setting: Setting, split: Split) -> str | None:
    """Why a method cannot run on this data with this share of labels, if it cannot."""
    if (method := METHODS.get(setting.solver)) is None:
        return None
    if method.only_two_modalities and (count := len(split.train.views)) > 2:
        return f"{method.title} is left out: it takes two modalities, and the data has {count}."
    if method.needs_labels and not (setting.labeled and split.train.labels.any()):
        return f"{method.title} is left out where no training label is visible: it needs some."
    return None


def run_experiment(
    split: Split, grid: Grid, progress: Progress = silent, read_words: ReadWords | None = None
) -> list[Result]:
    """Train and measure every setting that can run. With `read_words`, measure word search too."""
    settings = [setting for setting in grid.settings() if not reason_to_skip(setting, split)]
    if not settings:
        raise InvalidInput(
            "wrong_setting",
            f"No method can run. {reason_to_skip(grid.settings()[0], split)} Choose another with "
            "--method, such as ssmh or cvh.",
        )

    @cache
    def measure(setting: Setting, seed: int) -> dict[Cell, Accuracy]:
        method = METHODS.get(setting.solver)
        if method and not method.has_codes and setting.bits != grid.bits[0]:
            return measure(setting._replace(bits=grid.bits[0]), seed)
        return run_trial(
            Comparator(method, setting.bits, seed) if method else grid.model(setting, seed),
            split,
            setting.labeled,
            seed,
            protocols=grid.protocols,
            k=grid.k,
            rankings=("score",) if method and not method.has_codes else RANKINGS,
            read_words=read_words,
        )

    runs: defaultdict[tuple[Setting, Cell], list[Accuracy]] = defaultdict(list)
    trials = list(product(settings, range(grid.seeds)))
    for done, (setting, seed) in enumerate(trials):
        progress("Training and measuring", done, len(trials))
        if not (cells := measure(setting, seed)):
            raise InvalidInput(
                "no_queries",
                "No labelled test item has a modality that labelled items could be searched with, "
                "and fewer than two have both words and a picture. "
                "Check the inputs with `ssmh inspect DATA`, or draw more queries with --queries.",
            )
        for cell, measured in cells.items():
            runs[setting, cell].append(measured)
    results = [Result(setting, cell, by_seed) for (setting, cell), by_seed in runs.items()]
    results += _word_baselines(split) if read_words else []
    progress("Training and measuring", len(trials), len(trials))
    return results


def _word_baselines(split: Split) -> list[Result]:
    if (test := split.word_search) is None:
        return []
    scores = {RIDGE: baselines.ridge_scores(test)}
    if side := split.word_training and split.word_training.text_side(test.target):
        scores[BACKBONE] = baselines.backbone_scores(test, side)
    return [
        Result(Setting(name, 0, 0.0), cell, [measured])
        for name, rows in scores.items()
        for cell, measured in measure_scores(test, rows, "score").items()
    ]


def average_directions(results: Sequence[Result]) -> Sequence[Result]:
    """The results by classes, averaged over the directions where there are more than two."""
    results = [result for result in results if result.by_classes]
    if len({(result.cell.query, result.cell.target) for result in results}) <= 2:
        return results
    groups: defaultdict[tuple[Setting, Cell], list[Sequence[Accuracy]]] = defaultdict(list)
    for result in results:
        cell = result.cell._replace(query="any", target="other")
        groups[result.setting, cell].append(result.by_seed)
    return [
        Result(setting, cell, [_mean(seed) for seed in zip(*directions, strict=True)])
        for (setting, cell), directions in groups.items()
    ]


def _require(holds: bool, what: str, value: object, allowed: str) -> None:
    if not holds:
        raise InvalidInput("wrong_setting", f"The {what} is {brief(value)}, but must be {allowed}.")


def _mean(runs: Sequence[Accuracy]) -> Accuracy:
    def mean(values: Iterable[float]) -> float:
        return float(np.mean(list(values)))

    # Directions search different numbers of items, so their curves are read at common depths.
    depths = max((run.depths for run in runs), key=lambda depths: depths[-1])
    return Accuracy(
        map=mean(run.map for run in runs),
        chance=mean(run.chance for run in runs),
        precision_at_k=mean(run.precision_at_k for run in runs),
        depths=depths,
        precision=np.mean([np.interp(depths, run.depths, run.precision) for run in runs], axis=0),
        recall=np.mean([np.interp(depths, run.depths, run.recall) for run in runs], axis=0),
        map_at_k=mean(run.map_at_k for run in runs),
    )
