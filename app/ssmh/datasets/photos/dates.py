"""When a picture was taken, by the camera's clock, from sources that may disagree."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from enum import IntEnum, auto

from ssmh.features.words.dates import FIRST_YEAR


class Source(IntEnum):
    """Where a date comes from, the most trusted first. docs/layouts.md states this order."""

    SIDECAR = auto()  # Photo managers write a person's corrections there.
    TAKEOUT = auto()
    ORIGINAL = auto()
    DIGITISED = auto()  # For a scan, this is long after.
    NAME = auto()
    MODIFIED = auto()  # Some phones write no other, but an editor replaces it.
    UPLOADED = auto()  # What Takeout gives for a picture whose time it does not know.


Dates = dict[Source, str]
"""In ISO 8601 without a zone, and only as exact as they are known: from `2019` to the second."""

_WRITTEN = re.compile(
    r"\s*(\d{4})(?:[-:/.]?(\d\d)(?:[-:/.]?(\d\d)(?:[T :]+(\d\d)[:.]?(\d\d)(?:[:.]?(\d\d))?)?)?)?"
)
_LENGTHS = {6: 19, 3: 10, 2: 7, 1: 4}  # The characters that so many fields take.
_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_. ]?)(\d\d)\2(\d\d)"
    r"(?:(?:[-_ T]| [^\W\d]+ )?(\d\d|\d(?=\.))[-_.: ]?(\d\d)[-_.: ]?(\d\d)(?:\d{3})?"
    r"(?:\s?([AP])M)?)?(?!\d)"
)
_RANDOM = re.compile(r"(?=\d*[a-f])[\da-f]{20}|(?:-[\da-f]{4}){3}-[\da-f]{12}", re.IGNORECASE)
_ZONE = re.compile(r"([-+])([01]\d):([0-5]\d)")
# Time zones are quarters of an hour apart. A file is named a moment after its picture is taken.
_ZONE_STEP, _FARTHEST_ZONE, _SLACK = 15 * 60, 14 * 3600, 5


def first_date(written: Iterable[object]) -> str:
    """The first date as EXIF, XMP or IPTC write it, or "". Unknown fields are zeros or blanks."""
    for match in (_WRITTEN.match(text) for text in written if isinstance(text, str)):
        if not match or int(match[1]) < FIRST_YEAR:
            continue
        fields = [int(field) for field in match.groups("0")]
        for count, length in _LENGTHS.items():
            with suppress(ValueError):
                if count < 6 or match[4]:
                    year, month, day, hour, minute, second = (*fields[:count], 1, 1, 1, 1, 1)[:6]
                    return datetime(year, month, day, hour, minute, second).isoformat()[:length]
    return ""


def date_in_name(name: str) -> str:
    """The day, with any time, in a name such as `IMG-20230314-WA0007.jpg`, or ""."""
    for match in () if _RANDOM.search(name) else _IN_NAME.finditer(name):
        year, _, month, day, hour, minute, second, half = match.groups()
        if hour and half:
            hour = str(int(hour) % 12 + 12 * (half == "P"))
        found = first_date([year + month + day + (f"T{hour:0>2}{minute}{second}" if hour else "")])
        if len(found) >= _LENGTHS[3] and int(year) <= date.today().year + 1:
            return found
    return ""


def most_trusted(sources: Iterable[Dates], zone: str = "") -> str:
    """The most trusted date, made more exact by any that agrees with it, or "".

    `zone` is the camera's distance from UTC, such as `-08:00`, if it is known.
    """
    dates = [(source, text) for each in sources for source, text in each.items() if text]
    dates.sort(key=lambda pair: pair[0])
    best, others = "", [text for source, text in dates if source is not Source.TAKEOUT]
    for source, text in dates:
        if source is Source.TAKEOUT:
            text = _local(datetime.fromisoformat(text), others, zone)
        best = text if text.startswith(best) else best
    return best


def _local(utc: datetime, others: list[str], zone: str) -> str:
    """Take another source's word for the same moment, or else shift it to the camera's zone."""
    for text in others:
        if len(text) == _LENGTHS[6]:
            apart = abs(datetime.fromisoformat(text) - utc).total_seconds()
            if apart <= _FARTHEST_ZONE + _SLACK and (apart + _SLACK) % _ZONE_STEP <= 2 * _SLACK:
                return text
    if match := _ZONE.match(zone):
        with suppress(OverflowError):
            utc += int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3]))
    return utc.isoformat()
