"""One JSON object that has the pictures' names as keys, or that wraps a list of records."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import Reading
from ssmh.datasets.locating import PICTURE_NAME
from ssmh.datasets.streams.json_stream import has_section, json_opening, json_stream
from ssmh.datasets.tables.columns import FILE
from ssmh.datasets.tables.content import SAMPLE, role_of
from ssmh.datasets.tables.records import Record, record_entries

NAME = "JSON object"

_WRAPPERS = ("data", "records", "rows", "samples")
_BY_PICTURE = re.compile(rf'\s*\{{\s*"[^"]*{PICTURE_NAME.pattern}"\s*:', re.IGNORECASE)


def recognises(path: Path) -> bool:
    start = json_opening(path)
    return bool(_BY_PICTURE.match(start)) or has_section(start, _WRAPPERS)


def read(path: Path, reading: Reading) -> Iterator[Entry]:
    return record_entries(_records(path, reading), path, reading)


def _records(path: Path, reading: Reading) -> Iterator[tuple[int, Record]]:
    is_by_picture = _BY_PICTURE.match(json_opening(path))
    with json_stream(path, reading) as stream:
        if is_by_picture:
            members = ((stream.line, key, stream.value()) for key in stream.members())
            head = list(islice(members, SAMPLE))
            role = role_of(path.stem, [value for *_, value in head if not isinstance(value, dict)])
            for line, key, value in chain(head, members):
                yield line, (value if isinstance(value, dict) else {role: value}) | {FILE: key}
            return
        for key in stream.members():
            if key in _WRAPPERS and stream.peek() == "[":
                yield from (pair for pair in stream.elements() if isinstance(pair[1], dict))
            else:
                stream.skip()
