"""JSONL manifests: an item on each line, as the HTTP API takes it or as a flat record."""

import codecs
import json
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ssmh.datasets import columns
from ssmh.datasets.cells import split_list
from ssmh.datasets.collecting import Entry, collect
from ssmh.datasets.dataset import Dataset, Problem, tidy_labels
from ssmh.datasets.decoding import file_name, read_text, split_lines, wide_encoding
from ssmh.datasets.locating import Locator
from ssmh.datasets.options import ReadOptions
from ssmh.errors import Malformed, SSMHError
from ssmh.item_json import INPUT_KEYS, ITEM_KEYS, Files, item_from_json, parse_json
from ssmh.items import IMAGE, TEXT, Tags

_BETWEEN_VALUES = re.compile(r"[\s,]*")
_NOT_DATA = (b"//", b"#", b"```")
_CHUNK = 1 << 20


def read_jsonl(path: Path, options: ReadOptions) -> Dataset:
    source, problems = file_name(path), list[Problem]()
    return collect(source, _entries(path, options, problems), problems)


def _entries(path: Path, options: ReadOptions, problems: list[Problem]) -> Iterator[Entry]:
    source, locator = file_name(path), Locator(path.parent, problems)
    for line, value in _records(path, options, problems):
        where = f"{source} line {line}"
        is_request = isinstance(value, dict) and isinstance(value.get("items"), list)
        for record in value["items"] if is_request and len(value) == 1 else [value]:
            try:
                yield _entry(record, line, options, partial(locator.picture, where=where))
            except SSMHError as error:
                problems.append(Problem(where, f"Skipped. {error}"))


def _entry(record: Any, line: int, options: ReadOptions, files: Files) -> Entry:
    split = ""
    if isinstance(record, dict):
        if not any(map(_is_input, (v for key, v in record.items() if key not in ITEM_KEYS))):
            record = _nested(record, options)
        if isinstance(record.get(columns.SPLIT), str):
            split = record.pop(columns.SPLIT)
        if record.get("id") is None:
            named = (
                given.get("file")
                for key, given in record.items()
                if key not in ITEM_KEYS and _is_input(given)
            )
            record["id"] = next((name for name in named if isinstance(name, str)), "")
    item = item_from_json(record, files=files)
    item.labels = () if options.without_labels else tidy_labels(item.labels)
    if len(item.inputs) > 1:  # An empty list of tags is an absent input, like an empty cell.
        item.inputs = {name: given for name, given in item.inputs.items() if given != Tags({})}
    return Entry(item, line, split)


def _is_input(value: Any) -> bool:
    return isinstance(value, dict) and not value.keys().isdisjoint((*INPUT_KEYS, "file"))


def _nested(record: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """A flat record, whose keys are a CSV manifest's columns, in the form of an item."""
    names = list(record)
    roles = {role: names[at] for role, at in columns.find_roles(names, options).items()}
    fields = {
        role: record[name] for role, name in roles.items() if record[name] not in (None, "", [])
    }
    for role in (columns.TAGS, columns.LABELS):
        if isinstance(fields.get(role), str):
            fields[role] = [entry.strip() for entry in split_list(fields[role])]
    metadata = fields.get(columns.METADATA, {})
    if not isinstance(metadata, dict):
        metadata = {columns.METADATA: metadata}
    if columns.TAGS in fields:  # As in a table, the caption is then metadata too.
        roles.pop(columns.CAPTION, None)
    item = {key: fields.get(key) for key in (columns.ID, columns.LABELS, columns.SPLIT)}
    item["metadata"] = {k: v for k, v in record.items() if k not in roles.values()} | metadata
    if columns.FILE in fields:
        item[IMAGE] = {"file": fields[columns.FILE]}
    if text := {role: fields[role] for role in (columns.TAGS, columns.CAPTION) if role in fields}:
        item[TEXT] = text
    return item


def _records(
    path: Path, options: ReadOptions, problems: list[Problem]
) -> Iterator[tuple[int, Any]]:
    source, lines = file_name(path), _lines(path, options, problems)
    first = True
    for number, raw in enumerate(lines, 1):
        line = raw.removeprefix(codecs.BOM_UTF8).strip()
        if not line or line.startswith(_NOT_DATA):
            continue
        if first and (line.startswith(b"[") or line == b"{"):
            yield from _document(b"\n".join((line, *lines)).decode(), source, number)
            return
        first = False
        try:
            yield number, parse_json(line.removesuffix(b","), "It")
        except Malformed as error:
            # The parser saw this line alone, so its own line number would mislead.
            message = re.sub(r"line 1 (column \d+) \(char \d+\)", r"\1", error.message)
            problems.append(Problem(f"{source} line {number}", f"Skipped. {message}"))


def _lines(path: Path, options: ReadOptions, problems: list[Problem]) -> Iterator[bytes]:
    """The lines as UTF-8. A file that already is, as large ones are, is never held whole."""
    if options.encoding or not _is_utf8(path):
        yield from (
            line.encode(errors="replace")
            for line in split_lines(read_text(path, options.encoding, problems))
        )
        return
    with path.open("rb") as file:
        for line in file:
            yield from line.splitlines()


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        if wide_encoding(file.peek(8)):
            return False
        try:
            while chunk := file.read(_CHUNK):
                decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _document(text: str, source: str, line: int) -> Iterator[tuple[int, Any]]:
    """Values that span lines: one JSON array, or indented objects."""
    decoder, first_line, counted = json.JSONDecoder(), line, 0
    text = text.rstrip().removesuffix("```").rstrip()
    if text.startswith("["):
        text = f" {text[1:].removesuffix(']')}"
    position = 0
    while (position := _BETWEEN_VALUES.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, position), position
        try:
            value, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            if isinstance(error, json.JSONDecodeError):
                line = first_line + error.lineno - 1
            cause = getattr(error, "msg", "too deep or too long")
            raise Malformed(
                "invalid_json", f"{source} line {line} is not valid JSON ({cause}). Correct it."
            ) from None
        yield line, value
