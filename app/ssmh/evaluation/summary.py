"""An experiment's results as tables, and as JSON."""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from ssmh.errors import brief
from ssmh.evaluation.experiment import OWN, Grid, Result, average_directions, reason_to_skip
from ssmh.evaluation.methods import METHODS
from ssmh.evaluation.protocols import RANKINGS
from ssmh.evaluation.splitting import Split
from ssmh.evaluation.words.measuring import measures
from ssmh.hashing.hasher import SOLVERS

TextTable = tuple[list[str], list[list[str]]]
"""A header and rows."""
Names = tuple[str, ...]
"""The first cells of a row, which tell it from the others."""

ABSENT = "-"
RECALLS = np.arange(1, 10) / 10  # Where `curves_table` reads the precision.


def pivot(
    header: list[str], columns: Sequence[str], entries: Iterable[tuple[Names, dict[str, str]]]
) -> TextTable:
    """Make a table of figures by their `columns`. Entries with the same names share a row."""
    rows: dict[Names, dict[str, str]] = {}
    for names, figures in entries:
        rows.setdefault(names, {}).update(figures)
    cells = [[*names, *(row.get(each, ABSENT) for each in columns)] for names, row in rows.items()]
    return [*header, *columns], cells


def as_table(results: Sequence[Result], k: int) -> TextTable:
    """A row for each setting, protocol and direction of search by classes, with both rankings."""

    def figures(result: Result) -> dict[str, str]:
        mean, ranking = result.mean, result.cell.ranking
        return {
            f"MAP({ranking})": _with_spread([run.map for run in result.by_seed]),
            f"P@{k}({ranking})": f"{mean.precision_at_k:.3f}",
            "chance": f"{mean.chance:.3f}",
            f"MAP@{k}({ranking})": f"{mean.map_at_k:.3f}",
        }

    header, named = _named(results)
    columns = [f"{name}({by})" for name in ("MAP", f"P@{k}", f"MAP@{k}") for by in RANKINGS]
    columns.insert(-len(RANKINGS), "chance")
    return pivot(header, columns, ((names, figures(result)) for names, result in named))


def curves_table(results: Sequence[Result]) -> TextTable:
    """For each result by classes, the mean precision where the mean recall is each of `RECALLS`."""
    header, named = _named(results)
    rows = []
    for names, result in named:
        reached, firsts = np.unique(result.mean.recall.round(9), return_index=True)
        precisions = np.interp(RECALLS, reached, result.mean.precision[firsts])
        rows.append([*names, result.cell.ranking, *(f"{value:.3f}" for value in precisions)])
    return [*header, "ranking", *(f"P(R={recall:g})" for recall in RECALLS)], rows


def words_table(results: Sequence[Result], split: Split) -> TextTable:
    """A row for each kind of query, measure and setting of word search, with both rankings."""
    entries = []
    for each in sorted(_word_entries(results, split), key=itemgetter("query", "measure")):
        setting = (str(each["bits"]), percent(each["labeled"])) if each["bits"] else (ABSENT,) * 2
        names = each["title"], *setting, each["query"], str(each["queries"]), each["measure"]
        value, chance = _with_spread(each["value_by_seed"]), f"{each['chance']:.3f}"
        entries.append((names, {each["ranking"]: value, "chance": chance}))
    header = ["method", "bits", "labeled", "query", "queries", "measure"]
    return pivot(header, [*RANKINGS, "chance"], entries)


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
        "words": list(_word_entries(results, split)),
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


def _named(results: Sequence[Result]) -> tuple[list[str], list[tuple[Names, Result]]]:
    """A header for what names a row, and each result by classes with its row's names."""
    shown = list(average_directions(results))
    compares = any(result.setting.method != OWN for result in shown)
    if compares:  # The methods of one cell stand together.
        cells = list(dict.fromkeys(result.cell[:3] for result in shown))
        shown.sort(key=lambda result: (result.setting[1:], cells.index(result.cell[:3])))
    named: list[tuple[Names, Result]] = []
    for result in shown:
        solver, bits, share = result.setting
        name = result.setting.title if compares else solver
        named.append(((name, str(bits), percent(share), *result.cell[:3]), result))
    first = "method" if compares else "solver"
    return [first, "bits", "labeled", "protocol", "query", "target"], named


def _setting_json(result: Result) -> dict[str, Any]:
    setting = result.setting
    is_baseline = not setting.bits
    return {
        "method": setting.method,
        "title": setting.title,
        "solver": setting.solver if setting.solver in SOLVERS else None,
        "bits": None if is_baseline else setting.bits,
        "labeled": None if is_baseline else setting.labeled,
    }


def _word_entries(results: Sequence[Result], split: Split) -> Iterator[dict[str, Any]]:
    if split.word_search is None:
        return
    counts = {each.kind: len(each.inputs) for each in split.word_search.query_sets}
    for result in (result for result in results if not result.by_classes):
        kind = result.cell.protocol
        by_seed = [measures(kind, run) for run in result.by_seed]
        for name, (_, chance) in by_seed[0].items():
            values = [run[name][0] for run in by_seed]
            yield {
                **_setting_json(result),
                "query": kind,
                "queries": counts[kind],
                "searched": len(split.word_search.pictures),
                "ranking": result.cell.ranking,
                "measure": name,
                "value": float(np.mean(values)),
                "value_by_seed": values,
                "chance": chance,
            }


def _with_spread(values: Sequence[float]) -> str:
    spread = f"±{np.std(values, ddof=1):.3f}" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}"
