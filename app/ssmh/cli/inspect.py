"""`ssmh inspect`: what was understood of a data set."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssmh.cli.console import print_json, print_table, printable, showing_progress
from ssmh.cli.reading import Data, with_flags
from ssmh.errors import brief

if TYPE_CHECKING:
    from ssmh.datasets import ReadOptions

_SHOWN = 20  # Problems, labels or tags: about a screenful.


@with_flags
def inspect(
    data: Data,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    *,
    how: "ReadOptions",
) -> None:
    """Show what a data set holds, and what is wrong with it, without training."""
    from ssmh.datasets import read_dataset
    from ssmh.datasets.summary import summarize
    from ssmh.settings import load_settings

    dataset = read_dataset(data, how)
    with showing_progress() as progress:
        summary = summarize(dataset, max_pixels=load_settings().max_pixels, progress=progress)
    if as_json:
        print_json(summary)
        return
    print_table(("layout", summary["layout"]), _facts(summary))
    problems = summary["problems"]
    for problem in problems[:_SHOWN]:
        where, message = problem["where"], problem["message"]
        print(printable(f"  {message}" if message.startswith(where) else f"  {where}: {message}"))
    if len(problems) > _SHOWN:
        print(f"  ... and {len(problems) - _SHOWN:,} more. --json lists them all.")


def _facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    labels = dict(sorted(summary["labels"].items(), key=lambda pair: -pair[1]))
    facts = [
        ("items", f"{summary['items']:,}"),
        *((f"modality {name}", _modality(facts)) for name, facts in summary["modalities"].items()),
        ("splits", _counted(summary["splits"], len(summary["splits"]))),
        ("labelled", f"{summary['labelled']:,}"),
        ("labels", _counted(labels, len(labels))),
        ("top tags", _counted(summary["top_tags"], summary["distinct_tags"])),
        ("metadata", ", ".join(f"{key} ({kind})" for key, kind in summary["metadata"].items())),
        *(("example", _example(example)) for example in summary["examples"]),
        ("problems", f"{len(summary['problems']):,}"),
    ]
    return [(name, text) for name, text in facts if text]


def _example(example: dict[str, Any]) -> str:
    said = {
        "tags": _some(example["tags"], 8),
        "captions": _some([brief(caption, 70) for caption in example["captions"]], 1),
        "labels": _some(example["labels"], 8),
        "split": example["split"],
    }
    return " | ".join([example["id"], *(f"{name}: {text}" for name, text in said.items() if text)])


def _some(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def _modality(facts: dict[str, Any]) -> str:
    names = {"features": f"vectors of {facts['width']} values", "tags": "tagged", "text": "texts"}
    return ", ".join(f"{count:,} {names.get(kind, kind)}" for kind, count in facts["kinds"].items())


def _counted(counts: Mapping[str, int], total: int) -> str:
    shown = [f"{name} ({count:,})" for name, count in list(counts.items())[:_SHOWN]]
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")
