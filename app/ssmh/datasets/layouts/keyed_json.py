"""One JSON object that has the pictures' names as keys, or that wraps a list of records."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import Reading
from ssmh.datasets.decoding import opening, text_opener
from ssmh.datasets.locating import PICTURE_NAME
from ssmh.datasets.streams.json_stream import JsonStream
from ssmh.datasets.tables.columns import CAPTION, FILE, LABELS, TAGS
from ssmh.datasets.tables.content import are_captions
from ssmh.datasets.tables.records import Record, record_entries

NAME = "JSON object"

_WRAPPERS = ("data", "records", "rows", "samples")
_BY_PICTURE = re.compile(rf'\s*\{{\s*"[^"]*{PICTURE_NAME.pattern}"\s*:', re.IGNORECASE)
_WRAPPED = re.compile(rf'"(?:{"|".join(_WRAPPERS)})"\s*:\s*\[\s*\{{')


def recognises(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return False
    start = opening(path).lstrip()
    return bool(_BY_PICTURE.match(start) or (start[:1] == "{" and _WRAPPED.search(start)))


def read(path: Path, reading: Reading) -> Iterator[Entry]:
    return record_entries(_records(path, reading), path, reading)


def _records(path: Path, reading: Reading) -> Iterator[tuple[int, Record]]:
    role = LABELS if re.search("label|class", path.stem, re.IGNORECASE) else ""
    with text_opener(path, reading.options.encoding, reading.problems)() as file:
        stream, is_wrapper = (
            JsonStream(file, reading.name(path)),
            not _BY_PICTURE.match(opening(path)),
        )
        for key in stream.members():
            if not is_wrapper:
                line, value = stream.line, stream.value()
                if not isinstance(value, dict):
                    role = role or (_role_of(path.stem, value) if value else "")
                    value = {role or CAPTION: value}
                yield line, value | {FILE: key}
            elif key in _WRAPPERS and stream.peek() == "[":
                yield from (pair for pair in stream.elements() if isinstance(pair[1], dict))
            else:
                stream.skip()


def _role_of(name: str, first: Any) -> str:
    if isinstance(first, int | float):
        return LABELS
    return CAPTION if are_captions(name, [first]) else TAGS
