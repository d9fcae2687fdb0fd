"""JSONL manifests and JSON arrays: items as the HTTP API takes them, or flat records."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.streams.json_stream import JsonStream
from ssmh.datasets.tables.cells import names_in
from ssmh.datasets.tables.columns import SPLIT
from ssmh.datasets.tables.content import SAMPLE
from ssmh.datasets.tables.records import RecordReader, one_for_each_picture
from ssmh.datasets.text.decoding import text_opener
from ssmh.errors import Malformed, SSMHError
from ssmh.item_json import INPUT_KEYS, ITEM_KEYS, Files, item_from_json, parse_json
from ssmh.items import Tags

NAME = "JSON records"

_NOT_DATA = ("//", "#", "```")
_INPUT_KEYS = frozenset((*INPUT_KEYS, "file"))


def recognises(path: Path) -> bool:
    """Accept .jsonl, .ndjson and .json files."""
    return path.suffix.lower() in (".jsonl", ".ndjson", ".json")


def read(path: Path, context: ReadContext) -> Iterator[Entry]:
    """Yield an entry for each record. One that is not valid is skipped and reported."""
    source, locator = context.name(path), context.locator(path)
    records = one_for_each_picture(
        (line, record)
        for line, value in _values(path, context)
        for record in (value["items"] if _is_request(value) else [value])
    )
    head = list(islice(records, SAMPLE))
    flat = RecordReader([record for _, record in head if _is_flat(record)], path, context)
    for line, record in chain(head, records):
        where = f"{source} line {line}"
        try:
            if _is_flat(record):
                yield flat.entry(record, line, where)
            else:
                yield _entry(record, line, context, partial(locator.picture, where=where))
        except SSMHError as error:
            context.skip(where, error)


def _entry(record: Any, line: int, context: ReadContext, files: Files) -> Entry:
    split, has_own_id = "", True
    if isinstance(record, dict):
        if isinstance(record.get(SPLIT), str):
            split = record.pop(SPLIT)
        if record.get("id") in (None, ""):
            named = (given.get("file") for given in _inputs(record))
            record["id"], has_own_id = next((n for n in named if isinstance(n, str)), ""), False
        if not isinstance(record.get("labels"), str):
            record["labels"] = names_in(record.get("labels"))
    item = item_from_json(record, files=files)
    item.labels = () if context.options.without_labels else tidy_labels(item.labels)
    if len(item.inputs) > 1:  # An empty list of tags is an absent input, like an empty cell.
        item.inputs = {name: given for name, given in item.inputs.items() if given != Tags({})}
    return Entry(item, line, split, has_own_id)


def _inputs(record: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and key not in ITEM_KEYS and not _INPUT_KEYS.isdisjoint(value):
            yield value


def _is_flat(record: Any) -> bool:
    return isinstance(record, dict) and not any(_inputs(record))


def _is_request(value: Any) -> bool:
    return isinstance(value, dict) and len(value) == 1 and isinstance(value.get("items"), list)


def _values(path: Path, context: ReadContext) -> Iterator[tuple[int, Any]]:
    source, open_text = (
        context.name(path),
        text_opener(path, context.options.encoding, context.problems),
    )
    with open_text() as file:
        start = _first_data(file)
    with open_text() as file:
        # Values that span lines: one JSON array, or indented objects.
        if start.startswith("[") or start == "{":
            stream = JsonStream(file, source)
            while (mark := stream.peek()) not in ("", "`"):
                yield from stream.elements() if mark == "[" else [(stream.line, stream.value())]
            return
        for number, line in enumerate(map(_trimmed, file), 1):
            if not line or line.startswith(_NOT_DATA):
                continue
            try:
                yield number, parse_json(line.removesuffix(",").encode(), "It")
            except Malformed as error:
                # The parser saw this line alone, so its own line number would mislead.
                message = re.sub(r"line 1 (column \d+) \(char \d+\)", r"\1", error.message)
                context.skip(f"{source} line {number}", message)


def _first_data(file: IO[str]) -> str:
    """How the first line of data starts. A whole file may be one line."""
    lines = map(_trimmed, iter(partial(file.readline, 1 << 16), ""))
    return next((line for line in lines if line and not line.startswith(_NOT_DATA)), "")


def _trimmed(line: str) -> str:
    return line.removeprefix("\ufeff").strip()
