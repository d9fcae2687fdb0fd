"""A function for each table of MAP figures."""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np

from benchmarks.markdown import figure, table
from benchmarks.quality.peers import COLUMNS, PEERS
from benchmarks.quality.trials import DEFAULT, NO_FUZZY, NO_TAGS, PAPER, Run, Trials
from ssmh.evaluation import Cell
from ssmh.evaluation.methods import METHODS
from ssmh.evaluation.protocols import PROTOCOLS
from ssmh.evaluation.summary import percent
from ssmh.hashing.arrays import Floats

SHARES = (0.1, 0.5, 1.0)


def methods(trials: Trials) -> str:
    """From one seed, since each of the other methods is fitted ten times or more."""
    others = [name for name, method in METHODS.items() if method.has_codes]
    coded, scored = [*others, PAPER, DEFAULT], [DEFAULT, "logistic"]
    settings = [(data, share, 1) for data, share in PEERS if data in trials.data]
    trials.start(Run(name, *setting) for setting in settings for name in (*coded, *scored))
    rows = []
    for (data, share, seeds), protocol in product(settings, PROTOCOLS):
        by_hamming, by_score = (
            [_both_ways(trials, Run(name, data, share, seeds), protocol, ranking) for name in names]
            for names, ranking in ((coded, "hamming"), (scored, "score"))
        )
        recorded = zip(PEERS[data, share], COLUMNS, strict=True)
        by_hamming.insert(len(others), [peer for peer, at in recorded if at[0] == protocol])
        lead = [data, percent(share)] if protocol == PROTOCOLS[0] else ["", ""]
        rows.append([*lead, protocol, *_best_in_bold(by_hamming), *_best_in_bold(by_score)])
    titles = [*(METHODS[name].title for name in others), "SCRATCH or BATCH", PAPER, DEFAULT]
    return table(["data", "labels", "protocol", *titles, *(f"{n} by score" for n in scored)], rows)


def ablations(trials: Trials) -> str:
    wholes = [Run(DEFAULT, *setting, trials.seeds) for setting in product(trials.data, SHARES)]
    trials.start(run._replace(method=name) for run in wholes for name in (DEFAULT, NO_TAGS))
    trials.start(run._replace(method=NO_FUZZY) for run in wholes if run.share < 1)
    rows = []
    for run in wholes:
        whole = _four(trials, run, "score")
        changed = [
            None if run.share == 1 else _four(trials, run._replace(method=NO_FUZZY), "score"),
            _four(trials, run._replace(method=NO_TAGS), "score"),
        ]
        changes = [
            "n/a" if maps is None else " ".join(figure(gap, "+") for gap in maps - whole)
            for maps in changed
        ]
        rows.append([run.data, percent(run.share), *changes])
    return table(["data", "labels", NO_FUZZY, NO_TAGS], rows)


def _four(trials: Trials, run: Run, ranking: str) -> Floats:
    return np.array([trials.mean(run, Cell(*column, ranking)) for column in COLUMNS])


def _both_ways(trials: Trials, run: Run, protocol: str, ranking: str) -> list[float]:
    pairs = permutations(("image", "text"))
    return [trials.mean(run, Cell(protocol, *pair, ranking)) for pair in pairs]


def _best_in_bold(cells: Sequence[list[float]]) -> list[str]:
    """Each cell's two figures, or none, with the best of each direction in bold."""
    bests = [figure(max(maps)) for maps in zip(*filter(None, cells), strict=True)]

    def marked(value: float, best: str) -> str:
        return f"**{best}**" if figure(value) == best else figure(value)

    return ["/".join(map(marked, cell, bests)) or "n/a" for cell in cells]
