"""Terminal output: results on standard output, everything else on standard error."""

import codecs
import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len

from ssmh.progress import Progress, hearing_downloads

# With those that reorder or break a line, and the lone surrogates that no encoding has.
_CONTROL = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)
PROBLEMS_SHOWN = 10  # Few, so that they do not push the command's own output away.
SCREENFUL = 20


def printable(text: str) -> str:
    """Escape control characters, so that a user's text cannot drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def note(message: str) -> None:
    """Print a message on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def report_problems(problems: Sequence[object]) -> None:
    """Print the first few problems with a data set on standard error."""
    for problem in problems[:PROBLEMS_SHOWN]:
        note(str(problem))
    if hidden := len(problems[PROBLEMS_SHOWN:]):
        note(f"... and {hidden:,} more. `ssmh inspect DATA --json` lists them all.")


def report_failures(failed: Sequence[tuple[str, str]]) -> None:
    """Print the first few failures on standard error, each an item's id and a message."""
    for item_id, message in failed[:SCREENFUL]:
        note(f"item {item_id}: {message}")
    if hidden := len(failed[SCREENFUL:]):
        note(f"... and {hidden:,} more.")


def some(names: Sequence[str], most: int, total: int = 0) -> str:
    """List the first few names, and count the rest of them, or of a larger `total`."""
    hidden = max(total, len(names)) - len(names[:most])
    return ", ".join(names[:most]) + (f" and {hidden:,} more" if hidden else "")


def print_json(value: Any) -> None:
    """Print a result on standard output as indented JSON."""
    is_utf8 = codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8"
    text = json.dumps(value, indent=2, ensure_ascii=not is_utf8)
    print(_CONTROL.sub(lambda match: json.dumps(match[0])[1:-1], text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, a row a line and never cut, so that `grep` and `awk` work."""
    lines = [[printable(" ".join(str(cell).split())) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, widths, strict=True)
        print("  ".join(cell + " " * (width - cell_len(cell)) for cell, width in cells).rstrip())


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Show a bar per stage on a terminal, and a line per stage in a log."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        console=console,
        disable=not console.is_terminal,
        redirect_stdout=False,
    )
    stages: dict[str, bars.TaskID] = {}

    def report(stage: str, done: int, total: int) -> None:
        if stage not in stages:
            stages[stage] = display.add_task(stage)
            if display.disable:
                note(f"{stage}...")
        display.update(stages[stage], completed=done, total=total)

    with display, hearing_downloads(report):
        yield report
