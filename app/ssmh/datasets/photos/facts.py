"""What one source says of a picture, and which of it to believe.

A person's words are told from a program's, and the camera's time from dates that may disagree.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from enum import IntEnum, auto

from ssmh.datasets.photos.places import Place
from ssmh.features.words.dates import FIRST_YEAR

_MAX_DESCRIPTION = 2000  # IPTC's own limit.

_MAKER = (
    "acer|agfa(?:photo)?|benq|canon|casio|concord|dji|epson|fuji(?:film)?|ge|gopro|hewlett|hp"
    "|huawei|jvc|kodak|konica|kyocera|leica|lg|medion|minolta|motorola|nikon|nokia|olympus|om"
    "|panasonic|pentax|polaroid|praktica|ricoh|rollei|samsung|sanyo|sigma|sony|toshiba|traveler"
    "|vivitar|xiaomi"
)
_PRODUCT = (
    "action|cam|camcorder|camera|co|coolpix|corp|corporation|csc|cyber|digimax|digital|dsc"
    "|easyshare|electric|eos|finepix|images?|imaging|inc|ltd|lumix|optical|packard|photos?"
    r"|pictures?|powershot|shot|still|techwin|video|zoom|[a-z]+\d\w*"
)
_OF_PROGRAMS = re.compile(
    rf"(?:{_MAKER})(?:[ ,./-]+(?:{_MAKER}|{_PRODUCT}))+\.?|samsung"
    r"|(?:[\w.,-]+ ){0,3}digital ?(?:still ?)?cam(?:era)?|digital (?:image|photo)"
    r"|default|untitled|exif_\w+|dcim[\\/].*|(?:img|dsc[fn]?|pxl)_?\d\w*|<[^>]*>|\{.*\}"
    r"|\S+\.(?:jpe?g|png|tiff?|heic|dng)|created with gimp|processed with vsco.*"
    r"|screenshot|dav|mde|cof|sdr|hdr|rpt|oznor\w*|nor|ptr|rbt|edf|btr|bty|fbt|smart|[\W_]*",
    re.IGNORECASE | re.DOTALL,
)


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


@dataclass
class Facts:
    """What a sidecar, or one kind of metadata in the picture itself, says."""

    tags: Sequence[str] = ()
    captions: Sequence[str] = ()
    titles: Sequence[str] = ()
    labels: Sequence[str] | None = None  # If set, they replace the labels from its folders.
    removed: Sequence[str] = ()  # Tags that a person took away, whatever else still lists them.
    dates: Dates = field(default_factory=dict)
    layout: str = ""
    place: Place | None = None


def by_people(texts: Iterable[str], longest: float = _MAX_DESCRIPTION) -> list[str]:
    """Keep what a person wrote. Cameras fill the same fields with their names and settings."""
    tidy = dict.fromkeys(text.partition("\0")[0].strip() for text in texts)
    return [t for t in tidy if len(t) <= longest and not _OF_PROGRAMS.fullmatch(t)]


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
