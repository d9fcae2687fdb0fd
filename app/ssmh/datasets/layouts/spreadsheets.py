"""CSV and TSV manifests, and Excel workbooks, whose sheets are read as such tables."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, time
from itertools import islice
from typing import Any

from ssmh.datasets.containers import check_expansion, reading_as
from ssmh.datasets.dataset import ReadOptions, split_of
from ssmh.datasets.export import exported_entries
from ssmh.datasets.manifest import Entry, Manifest
from ssmh.datasets.tables.cells import as_name
from ssmh.datasets.tables.columns import COMPANION, FILE
from ssmh.datasets.tables.delimited import HEADER_WITHIN_LINES, Row, Table, find_header, read_table
from ssmh.datasets.tables.text_rows import table_entries
from ssmh.errors import InvalidInput, SSMHError, import_extra


def delimited_entries(manifest: Manifest) -> Iterator[Entry]:
    """Yield an entry for each row. A table that `ssmh export` wrote is read without guessing."""
    with manifest.open() as file:
        table = read_table(file, manifest.name, manifest.options)
        if COMPANION in table.header.roles:
            yield from exported_entries(table, manifest)
        else:
            yield from table_entries(table, manifest.name, manifest)


def workbook_entries(manifest: Manifest) -> Iterator[Entry]:
    """Yield the rows of every usable sheet. Of several sheets, each one's name may be a split."""
    source = manifest.name
    tables, left_out = _sheets(manifest)
    if not tables:
        raise next(iter(left_out.values()), InvalidInput("no_items", f"{source} is empty."))
    wanted = {name: table for name, table in tables.items() if FILE in table.header.roles} or tables
    for name in (*left_out, *(name for name in tables if name not in wanted)):
        manifest.note(
            source,
            f"The sheet {name!r} was left out: it is hidden, or has no column of pictures. "
            "Unhide it, or name its columns with --image-key, --text-key and --label-key.",
        )
    for name, table in wanted.items():
        shown = f"{source} sheet {name!r}" if len(wanted) > 1 else source
        split = split_of(name) if len(wanted) > 1 else ""
        for entry in table_entries(table, shown, manifest):
            yield entry._replace(split=entry.split or split or "")


def _sheets(manifest: Manifest) -> tuple[dict[str, Table], dict[str, SSMHError]]:
    """The visible sheets that have a manifest's header, and why each other one is left out."""
    path, source = manifest.path, manifest.name
    openpyxl = import_extra("openpyxl", extra="formats", purpose=f"Reading {source}")
    tables, left_out = {}, dict[str, SSMHError]()
    with reading_as("a workbook", source, "Save it again as .xlsx, without a password, or as CSV."):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_expansion(source, path.stat().st_size, unpacked)
        with (
            warnings.catch_warnings(action="ignore"),  # They are about styles that it would lose.
            closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book,
        ):
            for sheet in book.worksheets:
                try:
                    if table := _table(sheet, source, manifest.options):
                        tables[sheet.title] = table
                except InvalidInput as error:
                    left_out[sheet.title] = error
    return tables, left_out


def _table(sheet: Any, source: str, options: ReadOptions) -> Table | None:
    if sheet.sheet_state != "visible":
        raise InvalidInput("no_items", f"The sheet {sheet.title!r} of {source} is hidden.")
    sheet.reset_dimensions()  # Many programs state them wrongly.
    head = [list(map(_text, row)) for row in islice(sheet.iter_rows(), HEADER_WITHIN_LINES)]
    width = max((at + 1 for row in head for at, cell in enumerate(row) if cell), default=0)
    if not width:
        return None
    text = io.StringIO()
    padded = ((row + [""] * width)[:width] for row in head)
    csv.writer(text).writerows([" ".join(cell.split()) for cell in row] for row in padded)
    header = find_header(text.getvalue(), source, replace(options, delimiter=","))
    below = sheet.iter_rows(min_row=header.last_line + 1, max_col=width)
    rows = (Row(n, list(map(_text, row))) for n, row in enumerate(below, header.last_line + 1))
    filled = [row for row in rows if any(row.cells) and row.cells != header.names]
    return Table(header, lambda problems: iter(filled))


def _text(cell: Any) -> str:
    """What the cell shows, where that matters: 7 in the format `000` is the code 007."""
    value = cell.value
    if isinstance(value, datetime):
        return (value.date() if value.time() == time() else value).isoformat()
    if value is None or cell.data_type == "e":
        return ""
    text = str(as_name(value)).strip()
    is_padded = cell.data_type == "n" and text.isdigit() and not cell.number_format.strip("0")
    return text.zfill(len(cell.number_format)) if is_padded else text
