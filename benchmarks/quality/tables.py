"""A function for each table of MAP figures."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from benchmarks.markdown import figure, table
from benchmarks.quality.peers import COLUMNS, PEERS
from benchmarks.quality.trials import DEFAULT, NO_FUZZY, NO_TAGS, PAPER, Run, Trials
from ssmh.evaluation import Cell
from ssmh.evaluation.methods import METHODS
from ssmh.evaluation.summary import percent
from ssmh.hashing.metrics import Floats

SHARES = (0.1, 0.5, 1.0)


def methods(trials: Trials) -> str:
    """From one seed, since each of the other methods is fitted ten times or more."""
    others = [name for name, method in METHODS.items() if method.has_codes]
    coded, scored = [*others, PAPER, DEFAULT], [DEFAULT, "logistic"]
    settings = [(data, share, 1) for data, share in PEERS if data in trials.data]
    trials.start(Run(name, *setting) for setting in settings for name in (*coded, *scored))
    rows = []
    for setting in settings:
        data, share, _ = setting
        by_hamming = [_four(trials, Run(name, *setting), "hamming") for name in coded]
        by_hamming.insert(len(others), np.array(PEERS[data, share]))
        by_score = [_four(trials, Run(name, *setting), "score") for name in scored]
        for place, (protocol, query, target) in enumerate(COLUMNS):
            lead = ["", ""] if place else [data, percent(share)]
            search = f"{protocol} {query[0].upper()}→{target[0].upper()}"
            rows.append([*lead, search])
            for group in (by_hamming, by_score):
                rows[-1] += _best_in_bold([maps[place] for maps in group])
    titles = [*(METHODS[name].title for name in others), "SCRATCH or BATCH", PAPER, DEFAULT]
    return table(["data", "labels", "search", *titles, *(f"{n} by score" for n in scored)], rows)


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


def _best_in_bold(maps: Sequence[float]) -> list[str]:
    best = figure(max(maps))
    return [f"**{text}**" if text == best else text for text in map(figure, maps)]
