"""An experiment's results as a table, and as JSON."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ssmh.evaluation.experiment import Plan, Result, condense
from ssmh.evaluation.splitting import Split


def as_table(results: Sequence[Result], k: int) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each setting, protocol and direction, with both rankings."""
    header = ["solver", "bits", "labeled", "protocol", "query", "target"]
    header += ["MAP(hamming)", "MAP(score)", f"P@{k}(hamming)", f"P@{k}(score)", "chance"]
    groups: defaultdict[tuple[str, ...], list[Result]] = defaultdict(list)
    for result in condense(results):
        solver, bits, share = result.setting
        protocol, query, target, _ = result.cell
        groups[solver, str(bits), percent(share), protocol, query, target].append(result)
    return header, [
        [
            *names,
            *map(_map_and_spread, rankings),
            *(f"{result.mean.precision_at_k:.3f}" for result in rankings),
            f"{rankings[0].mean.chance:.3f}",
        ]
        for names, rankings in groups.items()
    ]


def as_json(results: Sequence[Result], split: Split, plan: Plan) -> dict[str, Any]:
    return {
        "items": item_counts(split),
        "modalities": {name: view.shape[1] for name, view in split.train.views.items()},
        "classes": split.train.labels.shape[1],
        "seeds": plan.seeds,
        "k": plan.k,
        "tag_weight": plan.tag_weight,
        "results": [
            {
                **result.setting._asdict(),
                **result.cell._asdict(),
                "map": result.mean.map,
                "map_std": result.spread,
                "map_by_seed": [run.map for run in result.by_seed],
                "precision_at_k": result.mean.precision_at_k,
                "chance": result.mean.chance,
            }
            for result in results
        ],
    }


def item_counts(split: Split) -> dict[str, int]:
    """How many items train, and how many labelled ones ask and are searched."""
    return {
        "train": len(split.train.labels),
        "queries": int(split.test.labels.any(axis=1).sum()),
        "searched": int((split.database or split.train).labels.any(axis=1).sum()),
    }


def describe(split: Split) -> str:
    counts = item_counts(split)
    widths = ", ".join(f"{name} {view.shape[1]:,}-d" for name, view in split.train.views.items())
    return (
        f"{counts['train']:,} training items ({widths}) in {split.train.labels.shape[1]:,} "
        f"classes; {counts['queries']:,} queries search {counts['searched']:,} labelled items."
    )


def percent(share: float) -> str:
    return f"{share * 100:g}%"


def _map_and_spread(result: Result) -> str:
    spread = "" if result.spread is None else f"±{result.spread:.3f}"
    return f"{result.mean.map:.3f}{spread}"
