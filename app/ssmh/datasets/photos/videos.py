"""When and where a video was taken, by what phones write into it."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ssmh.datasets.photos.dates import Dates, Source, first_date
from ssmh.errors import SSMHError
from ssmh.features.pictures import media
from ssmh.items import VIDEO

_APPLE = "com.apple.quicktime."
_POSITION = re.compile(r"([-+]\d\d?(?:\.\d+)?)([-+]\d{1,3}(?:\.\d+)?)(?![\d.])")  # ISO 6709.
_UNSET = ("1904-01-01", "1970-01-01")  # What a clock that was never set says.


def read_media(path: Path, name: str) -> tuple[Dates, dict[str, Any]]:
    """Return a video's dates, and the metadata that a video or a raw file has beyond a photo's."""
    kind, said = media.kind_of(path), {}
    if kind == VIDEO and path.is_file():
        with suppress(SSMHError, OSError):  # A damaged file is reported when it is decoded.
            said = media.cover(path, name).said
    metadata: dict[str, Any] = {"kind": kind} if kind else {}
    if found := _POSITION.match(said.get(f"{_APPLE}location.iso6709") or said.get("location", "")):
        lat, lon = map(float, found.groups())
        if abs(lat) <= 90 and abs(lon) <= 180 and (lat or lon):
            metadata["place"] = {"lat": lat, "lon": lon}
    local = first_date([said.get(f"{_APPLE}creationdate"), said.get("date")])
    utc = first_date([said.get("creation_time")])
    if "T" in local or "T" not in utc or utc.startswith(_UNSET):
        return {Source.ORIGINAL: local}, metadata
    return {Source.TAKEOUT: utc}, metadata  # Takeout's times are in UTC too.
