"""What cameras and photo managers embed in a picture or a video: words, dates and places."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from PIL import ExifTags, Image, IptcImagePlugin

from ssmh.datasets.dataset import Problem
from ssmh.datasets.decoding import decode_text
from ssmh.datasets.photos.facts import (
    Dates,
    Facts,
    Source,
    by_people,
    date_in_name,
    first_date,
    most_trusted,
)
from ssmh.datasets.photos.places import degrees, is_unnamed, named, place_at
from ssmh.datasets.photos.xmp import flattened, read_packet
from ssmh.errors import SSMHError, Unsupported
from ssmh.features.pictures import media
from ssmh.features.pictures.decoding import header, opened
from ssmh.items import PLACE, TAKEN, Picture

# The fields' numbers, and the length of a keyword, are the IPTC standard's.
_TITLE, _KEYWORDS, _HEADLINE, _CAPTION = 5, 25, 105, 120
_DAY_AND_TIME = {Source.ORIGINAL: (55, 60), Source.DIGITISED: (62, 63)}
_KEYWORD_BYTES = 64
_TAG, _GPS = ExifTags.Base, ExifTags.GPS
_EXIF_TIMES = {
    Source.ORIGINAL: _TAG.DateTimeOriginal,
    Source.DIGITISED: _TAG.DateTimeDigitized,
    Source.MODIFIED: _TAG.DateTime,
}

_APPLE = "com.apple.quicktime."
_POSITION = re.compile(r"([-+]\d\d?(?:\.\d+)?)([-+]\d{1,3}(?:\.\d+)?)(?![\d.])")  # ISO 6709.
_UNSET = ("1904-01-01", "1970-01-01")  # What a clock that was never set says.


def read_embedded(
    picture: Picture, encoding: str | None, problems: list[Problem], beside: Sequence[Dates] = ()
) -> tuple[Facts, str]:
    """Return a picture's words and place from XMP, IPTC and EXIF, and its capture time or "".

    Keywords add up. Programs copy one caption or title to every place, so only the first place with
    one counts. The dates `beside` it are its sidecars'.
    """
    xmp, iptc, exif, zone = Facts(), Facts(), Facts(), ""
    text = partial(_text, name=picture.name, encoding=encoding, problems=problems)
    # A damaged picture is reported when it is decoded, and Pillow raises errors of any class.
    with suppress(Exception), opened(picture) as file:
        image = header(file, picture.name)
        with suppress(Exception):
            xmp = read_packet(image.info.get("xmp") or b"")
        with suppress(Exception):
            iptc = _iptc(image, text, xmp.tags)
        exif, zone = _exif(image, text)
    name = picture.source.name if isinstance(picture.source, Path) else Path(picture.name).name
    dates = [*beside, exif.dates, xmp.dates, iptc.dates, {Source.NAME: date_in_name(name)}]
    words = Facts(
        [*xmp.tags, *iptc.tags, *exif.tags],
        xmp.captions or iptc.captions or exif.captions,
        xmp.titles or iptc.titles or exif.titles,
        place=exif.place or xmp.place,
    )
    return words, most_trusted(dates, zone)


def read_video(path: Path, name: str) -> Facts:
    """Return when and where a video was taken, by what phones write into it."""
    said = {}
    with suppress(SSMHError, OSError):  # A damaged file is reported when it is decoded.
        said = media.cover(path, name).said if path.is_file() else {}
    found = _POSITION.match(said.get(f"{_APPLE}location.iso6709") or said.get("location", ""))
    place = place_at(*found.groups()) if found else None
    local = first_date([said.get(f"{_APPLE}creationdate"), said.get("date")])
    utc = first_date([said.get("creation_time")])
    if "T" in local or "T" not in utc or utc.startswith(_UNSET):
        return Facts(dates={Source.ORIGINAL: local}, place=place)
    return Facts(dates={Source.TAKEOUT: utc}, place=place)  # Takeout's times are in UTC too.


def capture_time(picture: Picture) -> str | None:
    """When a picture was taken, in ISO 8601, by its own metadata and its name."""
    return read_embedded(picture, "latin-1", [])[1] or None


def completed(metadata: dict[str, Any], picture: Picture) -> dict[str, Any]:
    """Add the picture's own time and place to metadata that lacks them, and name the place."""
    whole = dict(metadata)
    if not whole.keys() >= {TAKEN, PLACE}:
        facts, taken = read_embedded(picture, "latin-1", [])
        whole |= {k: v for k, v in ((TAKEN, taken), (PLACE, facts.place)) if v and k not in whole}
    if is_unnamed(whole.get(PLACE)):
        with suppress(Unsupported):  # A pass after each sync names the extra that is missing.
            whole[PLACE] = named(whole[PLACE])
    return whole


def _iptc(image: Any, text: partial[str], whole: Sequence[str]) -> Facts:
    records = IptcImagePlugin.getiptcinfo(image) or {}

    def field(number: int) -> str:
        value = records.get((2, number))
        return text(b";".join(filter(None, value)) if isinstance(value, list) else value or b"")

    return Facts(
        flattened([each for each in field(_KEYWORDS).split(";") if not _is_copy(each, whole)]),
        by_people([field(_CAPTION)]),
        by_people([field(_TITLE), field(_HEADLINE)]),
        dates={
            source: first_date(["T".join(map(field, numbers))])
            for source, numbers in _DAY_AND_TIME.items()
        },
    )


def _exif(image: Any, text: partial[str]) -> tuple[Facts, str]:
    """What EXIF says, and the camera's time zone."""
    # Pillow would decode a PNG's pixels to look for EXIF data after them.
    exif = image.getexif() if image.format != "PNG" or "exif" in image.info else Image.Exif()
    tags = dict(exif)
    with suppress(Exception):
        tags |= exif.get_ifd(ExifTags.IFD.Exif)

    def windows(tag: int) -> str:
        value = tags.get(tag)
        raw = bytes(value) if isinstance(value, bytes | tuple) else b""
        return raw.decode("utf-16-le", "replace").rstrip("\0")

    # Pillow reads it as Latin-1, but programs write UTF-8.
    described = text(str(tags.get(_TAG.ImageDescription) or "").encode("latin-1", "replace"))
    camera = f"{tags.get(_TAG.Make, '')} {tags.get(_TAG.Model, '')}".replace("\0", " ")
    is_camera = set(described.lower().split()) <= set(camera.lower().split())
    facts = Facts(
        windows(_TAG.XPKeywords).split(";"),
        by_people([described] * (not is_camera)) or by_people([windows(_TAG.XPComment)]),
        by_people(map(windows, (_TAG.XPTitle, _TAG.XPSubject))),
        dates={source: first_date([tags.get(tag)]) for source, tag in _EXIF_TIMES.items()},
    )
    with suppress(Exception):
        gps = exif.get_ifd(ExifTags.IFD.GPSInfo)
        facts.place = place_at(
            degrees(gps[_GPS.GPSLatitude], gps.get(_GPS.GPSLatitudeRef)),
            degrees(gps[_GPS.GPSLongitude], gps.get(_GPS.GPSLongitudeRef)),
        )
    return facts, str(tags.get(_TAG.OffsetTimeOriginal) or tags.get(_TAG.OffsetTime))


def _text(raw: bytes, name: str, encoding: str | None, problems: list[Problem]) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        try:
            return decode_text(raw, f"{name}, IPTC keywords or caption,", encoding, problems)
        except SSMHError as error:
            problems.append(Problem(name, error.message))
            return ""


def _is_copy(keyword: str, whole: Sequence[str]) -> bool:
    """IPTC's copy of a keyword is cut at 64 bytes, and may have `?` for what Latin-1 lacks."""
    if "?" not in keyword and len(keyword.encode()) < _KEYWORD_BYTES - 3:
        return False
    return any(
        each.encode("latin-1", "replace").decode("latin-1").startswith(keyword)
        or each.startswith(keyword)
        for each in whole
    )
