"""The kinds of file that list items: how each is recognised, and what reads it."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ssmh.datasets.layouts import json_files, parquet
from ssmh.datasets.layouts.picture_list import is_picture_list, line_records
from ssmh.datasets.layouts.spreadsheets import delimited_entries, workbook_entries
from ssmh.datasets.layouts.webdataset import TAR_SUFFIXES, sample_records
from ssmh.datasets.manifest import Entry, Manifest
from ssmh.datasets.tables.rows import Records, record_entries

Reader = Callable[[Manifest], Iterator[Entry]]
"""Yields an entry for each row, and reports skipped rows and guesses to the manifest."""


class Layout(NamedTuple):
    """A kind of manifest. `fits` judges a file with one of its suffixes by at most 64 KiB."""

    name: str  # It is shown to the user.
    suffixes: tuple[str, ...]
    read: Reader
    fits: Callable[[Path], object] = lambda _: True


def _via(records: Callable[[Manifest], Records], unit: str = "line") -> Reader:
    return lambda manifest: record_entries(records(manifest), manifest, unit)


_LISTS = (".txt", ".token", ".lst", ".list", ".csv", ".tsv")
COCO = Layout("COCO", (".json",), json_files.coco_entries, json_files.is_coco)
# The first layout that recognises a file reads it, so the more specific come first.
_LAYOUTS = (
    Layout("Karpathy", (".json",), _via(json_files.karpathy_records), json_files.is_karpathy),
    COCO,
    Layout("JSON object", (".json",), _via(json_files.object_records), json_files.is_object),
    Layout("JSON records", (".jsonl", ".ndjson", ".json"), _via(json_files.listed_records)),
    Layout("list of pictures", _LISTS, _via(line_records), is_picture_list),
    Layout("table", (".csv", ".tsv", ".tab", ".txt"), delimited_entries),
    Layout("Excel workbook", (".xlsx", ".xlsm"), workbook_entries),
    Layout("clip-retrieval", parquet.SUFFIXES, _via(parquet.with_clip, "row"), parquet.embeddings),
    Layout("Parquet", parquet.SUFFIXES, _via(parquet.records, "row")),
    Layout("WebDataset", TAR_SUFFIXES, _via(sample_records, "sample")),
)


def layout_of(path: Path) -> Layout | None:
    """The first layout that recognises the file, if any does."""
    named = (layout for layout in _LAYOUTS if path.name.lower().endswith(layout.suffixes))
    return next((layout for layout in named if layout.fits(path)), None)
