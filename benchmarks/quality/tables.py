"""A function for each table of MAP figures."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from operator import itemgetter

import numpy as np

from benchmarks.markdown import figure, table
from benchmarks.quality.data import DINO, WIKI
from benchmarks.quality.peers import COLUMNS, PEERS, targets
from benchmarks.quality.trials import (
    COUNTERPART,
    DEFAULT,
    NO_FUZZY,
    NO_TAGS,
    ONE_TAG,
    PAPER,
    Run,
    Trials,
)
from ssmh.evaluation import PROTOCOLS, RANKINGS
from ssmh.evaluation.metrics import Floats
from ssmh.evaluation.protocols import Mask
from ssmh.evaluation.summary import percent

Columns = Sequence[tuple[str, str, str]]

SHARES = (0.1, 0.5, 1.0)
RANKING_NAMES = {"hamming": "Hamming", "score": "score"}
LENIENT = [*COLUMNS[:2], *((COUNTERPART, *direction) for _, *direction in COLUMNS[2:])]
HEADINGS = [f"{protocol} {query} → {target}" for protocol, query, target in COLUMNS]


def peers(trials: Trials) -> str:
    trials.start([DEFAULT, NO_TAGS], SHARES, trials.data)
    rows, spreads = [], []
    for data, share in product(trials.data, SHARES):
        lead = [data, percent(share), _cell(PEERS[data, share])]
        for run in _allowed(data, share):
            strict, lenient = (_judge(trials, run, columns) for columns in (COLUMNS, LENIENT))
            rows.append(
                [
                    *lead,
                    "defaults" if run.method == DEFAULT else run.method,
                    *map(_cell, *strict),
                    _cell(*(each[:, 2:].ravel() for each in lenient)),
                ]
            )
            lead = [""] * 3
            spreads += [
                np.std(trials.by_seed(run, *cell), ddof=int(trials.seeds > 1))
                for cell in product(COLUMNS, RANKINGS)
            ]
    header = ["data", "labels", "peer", "SSMH with", "by Hamming", "by score", "with counterparts"]
    spread = (
        f"Seeds: {trials.seeds}. A cell's standard deviation over them has a median of "
        f"{figure(np.median(spreads))} and is at most {figure(max(spreads))}."
    )
    return "\n\n".join([table(header, rows), _tally(trials), spread])


def _allowed(data: str, share: float) -> list[Run]:
    """Few labels are met with the defaults; with many, a user may rank by classes alone."""
    return [Run(method, data, share) for method in (DEFAULT, NO_TAGS)[: 1 if share == 0.1 else 2]]


def _judge(trials: Trials, run: Run, columns: Columns) -> tuple[Floats, Mask]:
    """MAP as (rankings, columns), and where it is short of its target."""
    maps = np.array([_four(trials, run, ranking, columns) for ranking in RANKINGS])
    return maps, maps < [targets(run.data, run.share, ranking) for ranking in RANKINGS]


def _tally(trials: Trials) -> str:
    settings = [_allowed(*row) for row in product(trials.data, SHARES)]
    reached = [
        [[np.count_nonzero(~_judge(trials, run, columns)[1]) for run in row] for row in settings]
        for columns in (COLUMNS, LENIENT)
    ]
    policies = {
        "the defaults throughout": itemgetter(0),
        f"{NO_TAGS} at 50% and 100%": itemgetter(-1),
        "the better of the two in each such row": max,
    }
    cells = len(settings) * len(COLUMNS) * len(RANKINGS)
    return table(
        [f"targets reached, of {cells}", "as `ssmh evaluate` scores", "with counterparts"],
        (
            [name, *(str(sum(map(pick, rows))) for rows in reached)]
            for name, pick in policies.items()
        ),
    )


def baselines(trials: Trials) -> str:
    entrants = [(DEFAULT, "score"), ("logistic", "score")]
    entrants += [(method, "hamming") for method in (DEFAULT, PAPER, "SCM", "CVH")]
    trials.start([method for method, _ in entrants], SHARES, trials.data)
    rows, losses = [], defaultdict(list)
    for data, share in product(trials.data, SHARES):
        maps = np.array([_four(trials, Run(m, data, share), ranking) for m, ranking in entrants])
        rows.append([data, percent(share), *map(_cell, maps)])
        for column, best in enumerate(maps.argmax(axis=0)):
            if entrants[best][0] != DEFAULT and (lead := maps[best, column] - maps[0, column]) > 0:
                where = f"{data}, {percent(share)}, {HEADINGS[column]}"
                losses[entrants[best][0]].append((lead, where))
    names = [f"{method}, by {RANKING_NAMES[ranking]}" for method, ranking in entrants]
    verdicts = [
        f"In {len(leads)} of the {len(rows) * len(COLUMNS)} cells the best is {method}, ahead of "
        f"the closed-form solver's score by at most {figure(max(leads)[0])} ({max(leads)[1]})."
        for method, leads in losses.items()
    ]
    verdict = "\n".join(verdicts) or "No other method leads the closed-form solver in any cell."
    return f"{table(['data', 'labels', *names], rows)}\n\n{verdict}"


def tags(trials: Trials) -> str:
    methods, tagged = [DEFAULT, NO_TAGS, PAPER, "SCM", "CVH"], [d for d in trials.data if d != WIKI]
    trials.start(methods, [0.1], tagged)
    columns = list(product(tagged, RANKINGS))
    return table(
        ["method", *(f"{data}, by {RANKING_NAMES[ranking]}" for data, ranking in columns)],
        (
            [method, *(figure(trials.mean(Run(method, d, 0.1), ONE_TAG, r)) for d, r in columns)]
            for method in methods
        ),
    )


def paper(trials: Trials) -> str:
    shares = (0.1, 0.5, 0.9)
    chosen = [DINO] if DINO in trials.data else trials.data
    trials.start([PAPER], shares, chosen)

    def both_ways(run: Run, protocol: str) -> str:
        ways = ((protocol, "image", "text"), (protocol, "text", "image"))
        return _cell(trials.mean(run, way, "hamming") for way in ways)

    return table(
        ["data", "labels", *PROTOCOLS],
        (
            [data, percent(share), *(both_ways(Run(PAPER, data, share), p) for p in PROTOCOLS)]
            for data, share in product(chosen, shares)
        ),
    )


def ablations(trials: Trials) -> str:
    trials.start([DEFAULT, NO_TAGS], SHARES, trials.data)
    trials.start([NO_FUZZY], SHARES[:-1], trials.data)
    rows = []
    for data, share in product(trials.data, SHARES):
        run = Run(DEFAULT, data, share)
        whole = _four(trials, run, "score")
        changed = [
            None if share == 1 else _four(trials, run._replace(method=NO_FUZZY), "score"),
            _four(trials, run._replace(method=NO_TAGS), "score"),
            _four(trials, run, "hamming"),
        ]
        changes = [
            "n/a" if maps is None else " ".join(figure(gap, "+") for gap in maps - whole)
            for maps in changed
        ]
        rows.append([data, percent(share), *changes])
    return table(["data", "labels", NO_FUZZY, NO_TAGS, "no re-scoring"], rows)


def _four(trials: Trials, run: Run, ranking: str, columns: Columns = COLUMNS) -> Floats:
    return np.array([trials.mean(run, column, ranking) for column in columns])


def _cell(maps: Iterable[float], short: Mask | None = None) -> str:
    words = [figure(value) for value in maps]
    for column in [] if short is None else np.flatnonzero(short):
        words[column] += "†"
    return " ".join(words)
