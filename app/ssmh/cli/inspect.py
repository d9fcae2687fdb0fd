"""`ssmh inspect`: what was understood of a data set."""

from collections.abc import Mapping
from typing import Annotated, Any

from typer import Option

from ssmh.cli import options
from ssmh.cli.console import SCREENFUL, print_json, print_table, printable, showing_progress, some
from ssmh.errors import brief


def inspect(
    data: options.Data,
    as_json: Annotated[bool, Option("--json", help="Print everything, as JSON.")] = False,
    *,
    reading: options.Reading,
) -> None:
    """Show what a data set holds, and what is wrong with it, without training."""
    from ssmh.datasets import read_dataset
    from ssmh.datasets.summary import summarize
    from ssmh.settings import load_settings

    dataset = read_dataset(data, reading.options())
    with showing_progress() as progress:
        summary = summarize(dataset, max_pixels=load_settings().max_pixels, progress=progress)
    if as_json:
        print_json(summary)
        return
    print_table(("layout", summary["layout"]), _facts(summary))
    problems = summary["problems"]
    for problem in problems[:SCREENFUL]:
        where, message = problem["where"], problem["message"]
        print(printable(f"  {message}" if message.startswith(where) else f"  {where}: {message}"))
    if len(problems) > SCREENFUL:
        print(f"  ... and {len(problems) - SCREENFUL:,} more. --json lists them all.")


def _facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    labels = dict(sorted(summary["labels"].items(), key=lambda pair: -pair[1]))
    facts = [
        ("items", f"{summary['items']:,}"),
        *((f"modality {name}", _modality(facts)) for name, facts in summary["modalities"].items()),
        ("splits", _counted(summary["splits"])),
        ("labelled", f"{summary['labelled']:,}"),
        ("labels", _counted(labels)),
        ("top tags", _counted(summary["top_tags"], summary["distinct_tags"])),
        ("metadata", ", ".join(f"{key} ({kind})" for key, kind in summary["metadata"].items())),
        *(("example", _example(example)) for example in summary["examples"]),
        ("problems", f"{len(summary['problems']):,}"),
    ]
    return [(name, text) for name, text in facts if text]


def _example(example: dict[str, Any]) -> str:
    said = {
        "tags": some(example["tags"], 8),
        "captions": some([brief(caption, 70) for caption in example["captions"]], 1),
        "labels": some(example["labels"], 8),
        "split": example["split"],
    }
    return " | ".join([example["id"], *(f"{name}: {text}" for name, text in said.items() if text)])


def _modality(facts: dict[str, Any]) -> str:
    names = {"features": f"vectors of {facts['width']} values", "tags": "tagged", "text": "texts"}
    return ", ".join(f"{count:,} {names.get(kind, kind)}" for kind, count in facts["kinds"].items())


def _counted(counts: Mapping[str, int], total: int = 0) -> str:
    return some([f"{name} ({count:,})" for name, count in counts.items()], SCREENFUL, total)
