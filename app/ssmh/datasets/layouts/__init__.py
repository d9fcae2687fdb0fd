"""The files that list items: a module for each layout."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.layouts import (
    clip_retrieval,
    coco,
    json_lines,
    karpathy,
    keyed_json,
    parquet,
    picture_list,
    table,
    webdataset,
    workbook,
)


class Layout(Protocol):
    """What each module in this package offers. `NAME` is shown to the user."""

    NAME: str

    def recognises(self, path: Path) -> bool:
        """Whether a file has this layout, judging by its name and at most its first 64 KiB."""

    def read(self, path: Path, context: ReadContext) -> Iterator[Entry]:
        """Yield an entry for each row, and report skipped rows and guesses to `context`."""


# The first layout that recognises a file reads it, so the more specific come first.
LAYOUTS: tuple[Layout, ...] = (
    karpathy,
    coco,
    keyed_json,
    json_lines,
    picture_list,
    table,
    workbook,
    clip_retrieval,
    parquet,
    webdataset,
)


def layout_of(path: Path) -> Layout | None:
    """The first layout that recognises the file, if any does."""
    return next((layout for layout in LAYOUTS if layout.recognises(path)), None)
