"""The files that list items: a module for each layout."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import Reading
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
    NAME: str

    def recognises(self, path: Path) -> bool:
        """By the file's name, and at most its first few kilobytes."""

    def read(self, path: Path, reading: Reading) -> Iterator[Entry]: ...


# The more particular come first.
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
    return next((layout for layout in LAYOUTS if layout.recognises(path)), None)
