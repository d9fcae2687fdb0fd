"""Writing items as a manifest, and reading such a table back as exactly the same items."""

import csv
import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote

import orjson

from ssmh.datasets.dataset import ReadOptions, tidy_labels
from ssmh.datasets.layouts.json_files import listed_records
from ssmh.datasets.manifest import Entry, Manifest
from ssmh.datasets.tables import columns
from ssmh.datasets.tables.cells import parse_value, split_list
from ssmh.datasets.tables.delimited import Table
from ssmh.datasets.tables.rows import record_entries
from ssmh.datasets.tables.text_rows import metadata_keys
from ssmh.errors import InvalidInput, NotFound, Unsupported, brief
from ssmh.features import clean_tags
from ssmh.files import staged
from ssmh.item_json import item_to_json
from ssmh.items import IMAGE, TEXT, Input, Item, captions_of, tags_of, words_input

COMPANION_SUFFIX = ".inputs.jsonl"

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_ALWAYS = (columns.ID, columns.TAGS, columns.LABELS)
_RESERVED = {columns.plain_name(name) for name in (*columns.ROLES, "description")}
_MAX_COLUMNS = 100  # Keeps a table readable. Further metadata shares one column, as JSON.

_FORMULA_STARTS = "=+-@＝＋－＠"
_ESCAPED = (*_FORMULA_STARTS, "'")
# Where lists are separated by semicolons, a spreadsheet starts a new cell at each of them.
_HIDDEN_FORMULA = re.compile(rf";(?=[\s\\\"]*[{re.escape(_FORMULA_STARTS)}])")


def write_manifest(items: Iterable[Item], path: Path) -> int:
    """Write a .jsonl, .csv or .tsv manifest, atomically, and return the number of items.

    A table's features and thumbnails go in `<path>.inputs.jsonl`, which its last column names.
    """
    suffix = path.suffix.lower()
    if suffix not in (".jsonl", *_DELIMITERS):
        raise Unsupported(
            "unsupported_format", f"Cannot write {path.name}. End its name in .csv, .tsv or .jsonl."
        )
    try:
        with staged(path) as staging:
            if suffix in _DELIMITERS:
                return _write_table(items, path, staging, _DELIMITERS[suffix])
            with staging.open("wb") as file:
                return sum(file.write(_json_line(item_to_json(item))) > 0 for item in items)
    except OSError as error:
        raise InvalidInput(
            "unwritable_file", f"Cannot write {path} ({error.strerror}). Choose another place."
        ) from error


def exported_entries(table: Table, manifest: Manifest) -> Iterator[Entry]:
    """Read a table that an export wrote, in which each cell shows its own type."""
    source, locator, roles = manifest.name, manifest.locator, table.header.roles
    names = list(map(_unescape_formula, table.header.names))
    keys = metadata_keys(names, set(roles.values()), source, manifest)

    @cache
    def companion(name: str) -> dict[str, dict[str, Input]]:
        file = Manifest(manifest.path.parent / name.replace("\0", ""), ReadOptions())
        entries = record_entries(listed_records(file), file) if file.path.is_file() else ()
        return {entry.item.id: entry.item.inputs for entry in entries}

    for line, row in table.rows(manifest.problems):
        row, where = list(map(_unescape_formula, row)), f"{source} line {line}"
        cells = {role: row[at] for role, at in roles.items() if row[at]}
        inputs: dict[str, Input] = {}
        if link := cells.get(columns.COMPANION):  # The inputs that no cell can hold, as `FILE#ID`.
            name, _, key = map(unquote, link.rpartition("#"))
            if key not in companion(name):
                raise NotFound(
                    "missing_file",
                    f"{where} takes its features from {brief(link, 200)}, which is "
                    "not there. Keep both files of an export together, or export again.",
                )
            inputs |= companion(name)[key]
        if columns.FILE in cells:
            inputs[IMAGE] = locator.picture(cells[columns.FILE], where)
        tags = _entries(cells.get(columns.TAGS, ""), clean_tags)
        captions = _parse_captions(cells[columns.CAPTION]) if columns.CAPTION in cells else []
        if tags or captions:
            inputs[TEXT] = words_input(dict.fromkeys(tags, 1.0), captions)
        metadata = parse_value(cells.get(columns.METADATA, "{}"))
        metadata = metadata if isinstance(metadata, dict) else {columns.METADATA: metadata}
        metadata |= {key: parse_value(row[at]) for at, key in keys.items() if row[at]}
        own_id = _parse_text(cells.get(columns.ID, ""))
        labels = tuple(_entries(cells.get(columns.LABELS, ""), tidy_labels))
        item = Item(own_id or cells.get(columns.FILE, ""), inputs, labels, metadata)
        yield Entry(item, f"line {line}", cells.get(columns.SPLIT, ""), bool(own_id))


def _json_line(value: Any) -> bytes:
    try:
        return orjson.dumps(value, option=orjson.OPT_APPEND_NEWLINE)
    except orjson.JSONEncodeError:  # Whole numbers beyond 64 bits, or half a surrogate pair.
        return f"{json.dumps(value)}\n".encode()


def _write_table(items: Iterable[Item], path: Path, staging: Path, delimiter: str) -> int:
    """The header is known only after the last item, so the rows wait in a temporary file."""
    companion = path.with_name(path.name + COMPANION_SUFFIX)
    names = dict.fromkeys(_ALWAYS)
    count, is_ascii = 0, True
    with (
        tempfile.TemporaryFile(dir=staging.parent) as waiting,
        staged(companion) as companion_staging,
        companion_staging.open("wb") as inputs,
    ):
        for item in items:
            row = _input_cells(item, companion.name, inputs) | _metadata_cells(item.metadata, names)
            names |= dict.fromkeys(row)
            line = _json_line(row)
            waiting.write(line)
            count, is_ascii = count + 1, is_ascii and line.isascii()
        header = [*(name for name in names if name != columns.COMPANION), columns.COMPANION]
        waiting.seek(0)
        # Without a byte-order mark, Excel would show other scripts in the local code page.
        with staging.open("w", encoding="ascii" if is_ascii else "utf-8-sig", newline="") as file:
            writer = csv.writer(file, delimiter=delimiter)
            writer.writerow(map(_escape_formula, header))
            for row in map(orjson.loads, waiting):
                writer.writerow(_escape_formula(row.get(name, "")) for name in header)
    if columns.COMPANION not in names:
        companion.unlink()
    return count


def _input_cells(item: Item, companion: str, inputs: IO[bytes]) -> dict[str, str]:
    """The cells for an item's id, labels and inputs. What no cell can hold goes to `inputs`."""
    row = {
        columns.ID: _format_text(item.id),
        columns.LABELS: _format_list(item.labels, tidy_labels(item.labels)),
    }
    rest = dict(item.inputs)
    weights, captions = tags_of(rest.get(TEXT)), captions_of(rest.get(TEXT))
    if (weights or captions) and set(weights.values()) <= {1}:
        row[columns.TAGS] = _format_list(list(weights), clean_tags(weights))
        if captions:
            row[columns.CAPTION] = _format_captions(captions)
        del rest[TEXT]
    if rest:
        inputs.write(_json_line(item_to_json(Item(item.id, rest))))
        row[columns.COMPANION] = f"{quote(companion)}#{quote(item.id)}"
    return row


def _metadata_cells(metadata: dict[str, Any], names: dict[str, None]) -> dict[str, str]:
    """A column for each key that makes a safe header, and one JSON object for the others."""
    row: dict[str, str] = {}
    others = {}
    for key, value in metadata.items():
        safe = (
            _format_text(key) == key == " ".join(key.split())
            and columns.plain_name(key) not in _RESERVED
        )
        if safe and (key in names or len(names) + len(row) < _MAX_COLUMNS):
            row[key] = _format_value(value)
        else:
            others[key] = value
    return row | ({columns.METADATA: _format_value(others)} if others else {})


def _entries(cell: str, tidy: Callable[[Iterable[str]], Sequence[str]]) -> Sequence[str]:
    """A JSON list is exact, and any other is tidied."""
    entries = split_list(cell)
    return entries if cell[:1] == "[" and entries != [cell] else tidy(entries)


def _parse_text(cell: str) -> str:
    """Return a cell's text, unquoting it if it is a JSON string."""
    value = parse_value(cell) if cell.startswith('"') else cell
    return value if isinstance(value, str) else cell


def _parse_captions(cell: str) -> list[str]:
    """Return the captions in an export's cell: a JSON list, or else its text as the only one."""
    listed = parse_value(cell) if cell.startswith("[") else None
    if isinstance(listed, list) and listed and all(isinstance(text, str) for text in listed):
        return listed
    return [_parse_text(cell)]


def _format_captions(captions: Sequence[str]) -> str:
    """The inverse of `_parse_captions`."""
    cell = _format_text(captions[0])
    return cell if _parse_captions(cell) == list(captions) else _format_value(captions)


def _format_value(value: Any) -> str:
    """The inverse of `parse_value`. Text is written bare unless that would change it."""
    if isinstance(value, str) and _is_bare(value) and parse_value(value) == value:
        return value
    spelled = _HIDDEN_FORMULA.sub(r"\\u003b", json.dumps(value, ensure_ascii=False))
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in spelled)


def _format_text(text: str) -> str:
    """The inverse of `_parse_text`."""
    return text if _is_bare(text) and _parse_text(text) == text else _format_value(text)


def _format_list(entries: Sequence[str], tidied: Sequence[str]) -> str:
    """Join entries by semicolons if that reads back the same, and else write a JSON list."""
    cell = ";".join(entries)
    plain = _is_bare(cell) and cell[0] != "[" and split_list(cell) == list(entries) == list(tidied)
    return cell if plain or not entries else _format_value(list(entries))


def _is_bare(text: str) -> bool:
    return text == text.strip() != "" and text.isprintable() and not _HIDDEN_FORMULA.search(text)


def _escape_formula(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.startswith(_ESCAPED) else cell


def _unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `_escape_formula` added."""
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_ESCAPED) else cell
