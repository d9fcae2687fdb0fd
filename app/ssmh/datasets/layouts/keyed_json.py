"""One JSON object that has the pictures' names as keys, or that wraps a list of records."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.folders.locating import PICTURE_NAME
from ssmh.datasets.streams.json_stream import has_section, json_stream, read_json_start
from ssmh.datasets.tables.columns import FILE
from ssmh.datasets.tables.content import SAMPLE, role_of
from ssmh.datasets.tables.records import Record, record_entries

NAME = "JSON object"

_WRAPPERS = ("data", "records", "rows", "samples")
_BY_PICTURE = re.compile(rf'\s*\{{\s*"[^"]*{PICTURE_NAME.pattern}"\s*:', re.IGNORECASE)


def recognises(path: Path) -> bool:
    """Accept an object whose first key is a picture, or that has a list such as `data`."""
    start = read_json_start(path)
    return bool(_BY_PICTURE.match(start)) or has_section(start, _WRAPPERS)


def read(path: Path, context: ReadContext) -> Iterator[Entry]:
    """Yield an entry for each picture key, or for each record in the list."""
    return record_entries(_records(path, context), path, context)


def _records(path: Path, context: ReadContext) -> Iterator[tuple[int, Record]]:
    is_by_picture = _BY_PICTURE.match(read_json_start(path))
    with json_stream(path, context) as stream:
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
