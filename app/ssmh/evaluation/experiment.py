"""The paper's experiment: a model for each code length, share of labels and seed."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssmh.errors import InvalidInput, brief
from ssmh.evaluation.metrics import Accuracy
from ssmh.evaluation.protocols import PROTOCOLS, Cell, Encoder, Labels, Mask, Views, run_protocols
from ssmh.evaluation.splitting import Split
from ssmh.hashing.estimator import SSMH
from ssmh.hashing.hasher import MAX_BITS, SOLVERS
from ssmh.progress import Progress, silent


class Learner(Encoder, Protocol):
    def fit(self, views: Views, labels: Labels | None, labeled: Mask | None) -> Any: ...


class Setting(NamedTuple):
    solver: str
    bits: int
    labeled: float


@dataclass(frozen=True)
class Plan:
    solvers: Sequence[str]
    bits: Sequence[int]
    shares: Sequence[float]
    seeds: int = 3
    k: int = 10
    tag_weight: float | None = None

    def __post_init__(self) -> None:
        """Refuse a wrong value before the first fit, not when its turn comes."""
        for solver in self.solvers:
            _require(solver in SOLVERS, "solver", solver, " or ".join(SOLVERS))
        for bits in self.bits:
            fits = bits % 8 == 0 and 8 <= bits <= MAX_BITS
            _require(fits, "number of bits", bits, f"a multiple of 8 from 8 to {MAX_BITS:,}")
        for share in self.shares:
            _require(0 <= share <= 1, "share of labels", share, "from 0 to 1, such as 0.1 or 10%")

    def settings(self) -> list[Setting]:
        return [Setting(*values) for values in product(self.solvers, self.bits, self.shares)]

    def model(self, setting: Setting, seed: int) -> SSMH:
        model = SSMH(bits=setting.bits, solver=setting.solver, random_state=seed)
        return model if self.tag_weight is None else model.set_params(tag_weight=self.tag_weight)


@dataclass(frozen=True)
class Result:
    """One cell of one setting, with an accuracy for each seed."""

    setting: Setting
    cell: Cell
    by_seed: Sequence[Accuracy]

    @property
    def mean(self) -> Accuracy:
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
) -> dict[Cell, Accuracy]:
    """Fit `model` in place with a share of the training labels, and measure it."""
    labels, labeled = split.train.reveal(share, seed)
    # A class that only hidden labels name is hidden too.
    known = (labels[:, labels.any(axis=0)], labeled) if labeled.any() else (None, None)
    model.fit(split.train.views, *known)
    searched = (split.train, *known) if split.database is None else (split.database, None, None)
    return dict(run_protocols(model, split.test, *searched, protocols=protocols, k=k))


def run_experiment(split: Split, plan: Plan, progress: Progress = silent) -> list[Result]:
    runs: defaultdict[tuple[Setting, Cell], list[Accuracy]] = defaultdict(list)
    trials = list(product(plan.settings(), range(plan.seeds)))
    for done, (setting, seed) in enumerate(trials):
        progress("Training and measuring", done, len(trials))
        cells = run_trial(plan.model(setting, seed), split, setting.labeled, seed, k=plan.k)
        if not cells:
            raise InvalidInput(
                "no_queries",
                "No labelled test item has a modality that labelled items could be searched with. "
                "Check the inputs with `ssmh inspect DATA`, or draw more queries with --queries.",
            )
        for cell, measured in cells.items():
            runs[setting, cell].append(measured)
    progress("Training and measuring", len(trials), len(trials))
    return [Result(setting, cell, by_seed) for (setting, cell), by_seed in runs.items()]


def condense(results: Sequence[Result]) -> Sequence[Result]:
    """Average over the directions where there are more than two: six modalities have thirty."""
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
    )
