"""CSV and TSV manifests, and the exact form of them that an export writes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.layouts import json_lines
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.tables.cells import (
    parse_captions,
    parse_text,
    parse_value,
    split_list,
    unescape_formula,
)
from ssmh.datasets.tables.columns import CAPTION, COMPANION, FILE, ID, LABELS, METADATA, SPLIT, TAGS
from ssmh.datasets.tables.delimited import Table, read_table
from ssmh.datasets.tables.text_rows import metadata_keys, table_entries
from ssmh.datasets.text.decoding import text_opener
from ssmh.errors import NotFound, brief
from ssmh.features import clean_tags
from ssmh.items import IMAGE, TEXT, Input, Item, words_input

NAME = "table"


def recognises(path: Path) -> bool:
    """Accept .csv, .tsv, .tab and .txt files."""
    return path.suffix.lower() in (".csv", ".tsv", ".tab", ".txt")


def read(path: Path, context: ReadContext) -> Iterator[Entry]:
    """Yield an entry for each row. A table that `ssmh export` wrote is read without guessing."""
    source, options = context.name(path), context.options
    table = read_table(text_opener(path, options.encoding, context.problems), source, options)
    if COMPANION in table.header.roles:
        return _exported(table, path, context)
    return table_entries(table, path, source, context)


def _exported(table: Table, path: Path, context: ReadContext) -> Iterator[Entry]:
    """Read a table that an export wrote, in which each cell shows its own type."""
    source, locator, roles = context.name(path), context.locator(path), table.header.roles
    keys = metadata_keys(
        list(map(unescape_formula, table.header.names)), set(roles.values()), source, context
    )

    @cache
    def companion(name: str) -> dict[str, dict[str, Input]]:
        file = path.parent / name.replace("\0", "")
        entries = (
            json_lines.read(file, ReadContext(ReadOptions())) if name and file.is_file() else ()
        )
        return {entry.item.id: entry.item.inputs for entry in entries}

    for line, row in table.rows(context.problems):
        row, where = list(map(unescape_formula, row)), f"{source} line {line}"
        cells = {role: row[at] for role, at in roles.items() if row[at]}
        inputs: dict[str, Input] = {}
        if COMPANION in cells:  # The inputs that no cell can hold, as `FILE#ID`.
            name, _, key = map(unquote, cells[COMPANION].rpartition("#"))
            if key not in companion(name):
                raise NotFound(
                    "missing_file",
                    f"{where} takes its features from {brief(cells[COMPANION], 200)}, which is "
                    "not there. Keep both files of an export together, or export again.",
                )
            inputs |= companion(name)[key]
        if FILE in cells:
            inputs[IMAGE] = locator.picture(cells[FILE], where)
        tags = _entries(cells.get(TAGS, ""), clean_tags)
        captions = parse_captions(cells[CAPTION], exact=True) if CAPTION in cells else []
        if tags or captions:
            inputs[TEXT] = words_input(dict.fromkeys(tags, 1.0), captions)
        metadata = parse_value(cells.get(METADATA, "{}"))
        metadata = metadata if isinstance(metadata, dict) else {METADATA: metadata}
        metadata |= {key: parse_value(row[at]) for at, key in keys.items() if row[at]}
        own_id = parse_text(cells.get(ID, ""))
        labels = tuple(_entries(cells.get(LABELS, ""), tidy_labels))
        item = Item(own_id or cells.get(FILE, ""), inputs, labels, metadata)
        yield Entry(item, line, cells.get(SPLIT, ""), bool(own_id))


def _entries(cell: str, tidy: Callable[[Iterable[str]], Sequence[str]]) -> Sequence[str]:
    """A JSON list is exact, and any other is tidied."""
    entries = split_list(cell)
    return entries if cell[:1] == "[" and entries != [cell] else tidy(entries)
