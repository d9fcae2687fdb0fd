"""The argument and the flags of every command that reads a data set."""

from collections.abc import Callable, Sequence
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssmh.cli.console import note

if TYPE_CHECKING:
    from ssmh.datasets import Dataset, Problem, ReadOptions

PROBLEMS_SHOWN = 10  # Few, so that they do not push the command's own output away.


Data = Annotated[
    Path,
    typer.Argument(
        metavar="DATA",
        help="A folder of pictures, a manifest (.csv, .jsonl, .json, .xlsx, .parquet), a .tar, an "
        "array file (.mat, .npz, .h5), or a folder of such files.",
    ),
]

# By the field of ReadOptions that each sets.
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "encoding": (str | None, "NAME", "Text encoding, such as cp1252. Detected if left out."),
    "delimiter": (str | None, "CHAR", "What separates columns, such as ';' or 'tab'."),
    "image_key": (str | None, "KEY", "Column of pictures, or array of image features."),
    "text_key": (str | None, "KEY", "Columns of tags or captions, or array of text features."),
    "label_key": (str | None, "KEY", "Columns or array of labels; 'none' reads no labels."),
    "image_root": (str | None, "DIR", "The folder that holds a manifest's pictures."),
    "exclude": (
        list[str] | None,
        "GLOB",
        "Leave out a folder's files and folders that match. Repeatable.",
    ),
    "folder_labels": (bool, None, "Take dates, shard numbers and camera folders for labels too."),
    "no_manifest": (bool, None, "Read a folder as plain pictures, whatever else it holds."),
}


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading, which it takes together as `how`."""

    @wraps(command)
    def run(**given: Any) -> None:
        from ssmh.datasets import ReadOptions

        flags = {name: given.pop(name) for name in _FLAGS}
        command(**given, how=ReadOptions(**{name: flag for name, flag in flags.items() if flag}))

    own = [each for each in signature(command).parameters.values() if each.name != "how"]
    for name, (kind, metavar, text) in _FLAGS.items():
        flag = typer.Option(
            f"--{name.replace('_', '-')}",
            metavar=metavar,
            help=text,
            rich_help_panel="Reading the data",
        )
        default = False if kind is bool else None
        own.append(
            Parameter(
                name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, flag]
            )
        )
    run.__signature__ = Signature(own)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in own}
    return run


def read(data: Path, how: "ReadOptions | None" = None) -> "Dataset":
    """Read a data set, and say on standard error what was skipped or guessed."""
    from ssmh.datasets import ReadOptions, read_dataset

    dataset = read_dataset(data, how or ReadOptions())
    report_problems(dataset.problems)
    return dataset


def report_problems(problems: Sequence["Problem"]) -> None:
    """Print the first few problems on standard error."""
    for problem in problems[:PROBLEMS_SHOWN]:
        note(str(problem))
    if len(problems) > PROBLEMS_SHOWN:
        hidden = len(problems) - PROBLEMS_SHOWN
        note(f"... and {hidden:,} more. `ssmh inspect DATA --json` lists them all.")
