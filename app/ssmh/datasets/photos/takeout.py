"""Google Takeout's JSON files: how they are named, and what they say."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from ssmh.datasets.photos.facts import Facts, Source, by_people
from ssmh.datasets.photos.places import place_at
from ssmh.datasets.tables.cells import names_in

PART = re.compile(r"takeout(?:[-_ (]*\d.*)?", re.IGNORECASE)
"""The name of a folder that one of an export's archives was unpacked into."""

_LONGEST_NAME = 46  # Takeout cuts a name to this length, before a copy's number and `.json`.
_ENDING = "supplemental-metadata"
_COPY = re.compile(r"(.*?)(\(\d+\))?", re.DOTALL)
_EDITED = re.compile(r"-[^-\d]+(?=(?:\(\d+\))?\.\w+$)")  # In the account's language, or cut off.
_TIMES = re.compile(rb'"(?:photoTaken|creation)Time"')
_TRASHED = re.compile(rb'"trashed"\s*:\s*true')
_PEEKED_BYTES = 1 << 16


def json_key(name: str) -> str:
    """Reduce a JSON file's name to the key of its picture, wherever Takeout cut it off."""
    name, copy = _numbered(name.removesuffix(".json"))
    start, dot, ending = name.rpartition(".")
    return (start if dot and _ENDING.startswith(ending) else name) + copy


def picture_keys(name: str) -> Iterator[str]:
    """The keys that a picture's JSON file may have. `a(1).jpg` has `a.jpg(1).json`."""
    stem, _, suffix = name.rpartition(".")
    yield from (name, stem)
    plain, copy = _numbered(stem)
    for whole, number in ((name, ""), (f"{plain}.{suffix}", copy)):
        yield whole[:_LONGEST_NAME].removesuffix(".") + number


def json_of(name: str, files: Mapping[str, os.DirEntry[str]]) -> os.DirEntry[str] | None:
    """Find a picture's file among those by `json_key`. An edited copy shares its original's."""
    for each in (name, _EDITED.sub("", name)):
        for file in filter(None, map(files.get, picture_keys(each))):
            if each == name or state_of(file):
                return file
    return None


def album_of(folder: str) -> str:
    """A folder's path without the part of the export, since its files may lie in any part."""
    return "/".join(name for name in folder.split("/") if not PART.fullmatch(name))


def state_of(file: os.DirEntry[str]) -> str:
    """Say "kept" or "trashed" of one of Takeout's files without parsing it, and "" of any other.

    So a photo in the bin is known, whatever that folder is called.
    """
    with suppress(OSError):  # It is reported when its words are read.
        if file.is_file():
            return _state(file.path, file.stat().st_ctime_ns)
    return ""


def read_facts(record: dict[str, Any]) -> Facts | None:
    """What a JSON sidecar says, if it is Takeout's. Its times are in UTC."""
    if "photoTakenTime" not in record and "creationTime" not in record:
        return None
    taken, uploaded = _time(record.get("photoTakenTime")), _time(record.get("creationTime"))
    spots = (
        each for key in ("geoData", "geoDataExif") if isinstance(each := record.get(key), dict)
    )
    places = (place_at(spot.get("latitude"), spot.get("longitude")) for spot in spots)
    return Facts(
        names_in(record.get("people") or []) + names_in(record.get("tags") or []),
        by_people([str(record.get("description") or "")], longest=math.inf),
        dates={Source.UPLOADED if taken == uploaded else Source.TAKEOUT: taken},
        layout="Google Takeout",
        place=next(filter(None, places), None),
    )


def _time(field: Any) -> str:
    with suppress(KeyError, TypeError, ValueError, OverflowError, OSError):
        if seconds := int(field["timestamp"]):
            return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None).isoformat()
    return ""


def _numbered(name: str) -> tuple[str, ...]:
    return _COPY.fullmatch(name).groups("")  # type: ignore[union-attr]


@lru_cache(maxsize=1 << 17)  # A followed folder is listed every minute.
def _state(path: str, _stamp: int) -> str:
    with Path(path).open("rb") as file:
        start = file.read(_PEEKED_BYTES)
    return "" if not _TIMES.search(start) else "trashed" if _TRASHED.search(start) else "kept"
