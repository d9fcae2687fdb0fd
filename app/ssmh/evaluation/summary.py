"""An experiment's results as tables, and as JSON."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ssmh.errors import brief
from ssmh.evaluation.experiment import (
    BACKBONE,
    OWN,
    RIDGE,
    Grid,
    Result,
    average_directions,
    reason_to_skip,
)
from ssmh.evaluation.methods import METHODS
from ssmh.evaluation.protocols import RANKINGS
from ssmh.evaluation.splitting import Split
from ssmh.evaluation.words.measuring import measures
from ssmh.hashing.hasher import SOLVERS

TextTable = tuple[list[str], list[list[str]]]
"""A header and rows."""

ABSENT = "-"
RECALLS = np.arange(1, 10) / 10  # Where `curves_table` reads the precision.


def as_table(results: Sequence[Result], k: int) -> TextTable:
    """A row for each setting, protocol and direction of search by classes, with both rankings."""
    columns: dict[str, Callable[[Result], str]] = {
        "MAP": lambda result: _with_spread([run.map for run in result.by_seed]),
        f"P@{k}": lambda result: f"{result.mean.precision_at_k:.3f}",
        f"MAP@{k}": lambda result: f"{result.mean.map_at_k:.3f}",
    }
    header, groups = _grouped(results)
    figures = [(name, ranking) for name in columns for ranking in RANKINGS]
    header += [f"{name}({ranking})" for name, ranking in figures]
    rows = []
    for names, group in groups.items():
        cells = [columns[name](group[by]) if by in group else ABSENT for name, by in figures]
        rows.append([*names, *cells[:4], f"{group['score'].mean.chance:.3f}", *cells[4:]])
    return [*header[:-2], "chance", *header[-2:]], rows


def curves_table(results: Sequence[Result]) -> TextTable:
    """For each result by classes, the mean precision where the mean recall is each of `RECALLS`."""
    header, groups = _grouped(results)
    rows = []
    for names, group in groups.items():
        for ranking, result in group.items():
            reached, firsts = np.unique(result.mean.recall.round(9), return_index=True)
            precisions = np.interp(RECALLS, reached, result.mean.precision[firsts])
            rows.append([*names, ranking, *(f"{value:.3f}" for value in precisions)])
    return [*header, "ranking", *(f"P(R={recall:g})" for recall in RECALLS)], rows


def words_table(results: Sequence[Result], split: Split) -> TextTable:
    """A row for each kind of query, measure and setting of word search, with both rankings."""
    groups: defaultdict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)
    for result, entry in _word_entries(results, split):
        _, bits, share = result.setting
        setting = (str(bits), percent(share)) if bits else (ABSENT, ABSENT)
        asked = entry["query"], str(entry["queries"]), entry["measure"]
        groups[result.setting.title, *setting, *asked] |= {
            entry["ranking"]: _with_spread(entry["value_by_seed"]),
            "chance": f"{entry['chance']:.3f}",
        }
    figures = [*RANKINGS, "chance"]
    rows = [[*names, *(group.get(n, ABSENT) for n in figures)] for names, group in groups.items()]
    rows.sort(key=lambda row: (row[3], row[5]))
    return ["method", "bits", "labeled", "query", "queries", "measure", *figures], rows


def as_json(results: Sequence[Result], split: Split, grid: Grid) -> dict[str, Any]:
    """Every result and its curve, as `ssmh evaluate --json` prints them."""
    return {
        "items": item_counts(split),
        "modalities": {name: view.shape[1] for name, view in split.train.views.items()},
        "classes": split.train.labels.shape[1],
        "seeds": grid.seeds,
        "k": grid.k,
        "tag_weight": grid.tag_weight,
        "notes": notes(grid),
        "warnings": warnings(split, grid),
        "repeated_test_items": split.duplicates,
        "results": [
            {
                **_setting_json(result),
                **result.cell._asdict(),
                "map": result.mean.map,
                "map_std": result.spread,
                "map_by_seed": [run.map for run in result.by_seed],
                "precision_at_k": result.mean.precision_at_k,
                "chance": result.mean.chance,
                "map_at_k": result.mean.map_at_k,
                "curve": {
                    "depths": result.mean.depths.tolist(),
                    "precision": result.mean.precision.tolist(),
                    "recall": result.mean.recall.tolist(),
                },
            }
            for result in results
            if result.by_classes
        ],
        "words": [entry for _, entry in _word_entries(results, split)],
    }


def notes(grid: Grid) -> dict[str, str]:
    """For each other method, by its title, how far it follows its paper."""
    return {METHODS[name].title: METHODS[name].note for name in grid.methods if name != OWN}


def warnings(split: Split, grid: Grid) -> list[str]:
    """Sentences on duplicates that inflate the figures, and on methods that were left out."""
    duplicates = [
        f"{count:,} of {len(split.test):,} test items repeat another item's {brief(name)} "
        "features. A copy is easy to find, so the figures may be too high. "
        "Remove the duplicates."
        for name, count in split.duplicates.items()
    ]
    left_out = dict.fromkeys(reason_to_skip(setting, split) for setting in grid.settings())
    return [*duplicates, *filter(None, left_out)]


def item_counts(split: Split) -> dict[str, int]:
    """The numbers of training items, of labelled queries and of labelled items searched."""
    return {
        "train": len(split.train.labels),
        "queries": int(split.test.labelled.sum()),
        "searched": int((split.database or split.train).labelled.sum()),
    }


def describe(split: Split) -> str:
    """One sentence on the split's sizes, modalities and classes."""
    counts = item_counts(split)
    widths = ", ".join(f"{name} {view.shape[1]:,}-d" for name, view in split.train.views.items())
    text = f"{counts['train']:,} training items ({widths})"
    if counts["queries"]:
        text += (
            f" in {split.train.labels.shape[1]:,} classes; {counts['queries']:,} queries search "
            f"{counts['searched']:,} labelled items"
        )
    if split.word_search:
        text += f"; words search {len(split.word_search.pictures):,} bare test pictures"
    return f"{text}."


def percent(share: float) -> str:
    """Format a share without needless zeros: 0.1 is "10%"."""
    return f"{share * 100:g}%"


def _grouped(
    results: Sequence[Result],
) -> tuple[list[str], dict[tuple[str, ...], dict[str, Result]]]:
    """A header for what names a row, and each row's results by ranking."""
    shown = list(average_directions(results))
    compares = any(result.setting.method != OWN for result in shown)
    if compares:  # The methods of one cell stand together.
        cells = list(dict.fromkeys(result.cell[:3] for result in shown))
        shown.sort(key=lambda result: (result.setting[1:], cells.index(result.cell[:3])))
    groups: defaultdict[tuple[str, ...], dict[str, Result]] = defaultdict(dict)
    for result in shown:
        solver, bits, share = result.setting
        name = result.setting.title if compares else solver
        groups[name, str(bits), percent(share), *result.cell[:3]][result.cell.ranking] = result
    first = "method" if compares else "solver"
    return [first, "bits", "labeled", "protocol", "query", "target"], groups


def _setting_json(result: Result) -> dict[str, Any]:
    setting = result.setting
    is_baseline = setting.solver in (RIDGE, BACKBONE)
    return {
        "method": setting.method,
        "title": setting.title,
        "solver": setting.solver if setting.solver in SOLVERS else None,
        "bits": None if is_baseline else setting.bits,
        "labeled": None if is_baseline else setting.labeled,
    }


def _word_entries(
    results: Sequence[Result], split: Split
) -> Iterator[tuple[Result, dict[str, Any]]]:
    if split.word_search is None:
        return
    counts = {each.kind: len(each.inputs) for each in split.word_search.query_sets}
    for result in (result for result in results if not result.by_classes):
        kind = result.cell.protocol
        by_seed = [measures(kind, run) for run in result.by_seed]
        for name, (_, chance) in by_seed[0].items():
            values = [run[name][0] for run in by_seed]
            yield (
                result,
                {
                    **_setting_json(result),
                    "query": kind,
                    "queries": counts[kind],
                    "searched": len(split.word_search.pictures),
                    "ranking": result.cell.ranking,
                    "measure": name,
                    "value": float(np.mean(values)),
                    "value_by_seed": values,
                    "chance": chance,
                },
            )


def _with_spread(values: Sequence[float]) -> str:
    spread = f"±{np.std(values, ddof=1):.3f}" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}"
