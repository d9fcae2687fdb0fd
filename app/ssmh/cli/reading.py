"""The argument and the flags of every command that reads a data set."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssmh.cli.console import note

if TYPE_CHECKING:
    from ssmh.datasets import Dataset, Problem

PROBLEMS_SHOWN = 10


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading the data")


Data = Annotated[
    Path,
    typer.Argument(
        metavar="DATA",
        help="A manifest (.csv, .tsv, .jsonl), an array file (.mat, .npz, .h5), "
        "or a folder of pictures or of array files.",
    ),
]
Encoding = Annotated[
    str | None,
    _flag("--encoding", "NAME", "Text encoding, such as cp1252. Detected if left out."),
]
Delimiter = Annotated[
    str | None,
    _flag("--delimiter", "CHAR", "What separates columns, such as ';' or 'tab'."),
]
ImageKey = Annotated[
    str | None,
    _flag("--image-key", "KEY", "Column of picture files, or array of image features."),
]
TextKey = Annotated[
    str | None,
    _flag("--text-key", "KEY", "Column of tags, or array of text features."),
]
LabelKey = Annotated[
    str | None,
    _flag("--label-key", "KEY", "Column or array of labels; 'none' reads no labels."),
]
Exclude = Annotated[
    list[str] | None,
    _flag("--exclude", "GLOB", "Leave out a folder's files and folders that match. Repeatable."),
]


def read(
    data: Path,
    encoding: str | None = None,
    delimiter: str | None = None,
    image_key: str | None = None,
    text_key: str | None = None,
    label_key: str | None = None,
    exclude: Sequence[str] | None = None,
) -> "Dataset":
    """Read a data set, and say on standard error what was skipped or guessed."""
    from ssmh.datasets import ReadOptions, read_dataset

    how = ReadOptions(encoding, delimiter, image_key, text_key, label_key, tuple(exclude or ()))
    dataset = read_dataset(data, how)
    report_problems(dataset.problems)
    return dataset


def report_problems(problems: Sequence["Problem"]) -> None:
    for problem in problems[:PROBLEMS_SHOWN]:
        note(str(problem))
    if len(problems) > PROBLEMS_SHOWN:
        hidden = len(problems) - PROBLEMS_SHOWN
        note(f"... and {hidden:,} more. `ssmh inspect DATA --json` lists them all.")
