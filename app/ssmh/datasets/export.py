"""Writing items as a manifest that reads back as exactly the same items."""

import csv
import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import orjson

from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.tables import columns
from ssmh.datasets.tables.cells import (
    escape_formula,
    format_captions,
    format_list,
    format_text,
    format_value,
)
from ssmh.errors import InvalidInput, Unsupported
from ssmh.features import clean_tags
from ssmh.files import staged
from ssmh.item_json import item_to_json
from ssmh.items import TEXT, Item, captions_of, tags_of

COMPANION_SUFFIX = ".inputs.jsonl"

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_ALWAYS = (columns.ID, columns.TAGS, columns.LABELS)
_RESERVED = {columns.plain_name(name) for name in (*columns.ROLES, "description")}
_MAX_COLUMNS = 100  # Keeps a table readable. Further metadata shares one column, as JSON.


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
            writer.writerow(map(escape_formula, header))
            for row in map(orjson.loads, waiting):
                writer.writerow(escape_formula(row.get(name, "")) for name in header)
    if columns.COMPANION not in names:
        companion.unlink()
    return count


def _input_cells(item: Item, companion: str, inputs: IO[bytes]) -> dict[str, str]:
    """The cells for an item's id, labels and inputs. What no cell can hold goes to `inputs`."""
    row = {
        columns.ID: format_text(item.id),
        columns.LABELS: format_list(item.labels, tidy_labels(item.labels)),
    }
    rest = dict(item.inputs)
    weights, captions = tags_of(rest.get(TEXT)), captions_of(rest.get(TEXT))
    if (weights or captions) and set(weights.values()) <= {1}:
        row[columns.TAGS] = format_list(list(weights), clean_tags(weights))
        if captions:
            row[columns.CAPTION] = format_captions(captions)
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
            format_text(key) == key == " ".join(key.split())
            and columns.plain_name(key) not in _RESERVED
        )
        if safe and (key in names or len(names) + len(row) < _MAX_COLUMNS):
            row[key] = format_value(value)
        else:
            others[key] = value
    return row | ({columns.METADATA: format_value(others)} if others else {})
