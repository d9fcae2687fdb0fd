"""What cameras and photo managers embed in a picture: keywords and dates. No pixel is read."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from PIL import ExifTags, Image, IptcImagePlugin

from ssmh.datasets.dataset import Problem
from ssmh.datasets.decoding import decode
from ssmh.datasets.xmp import read_packet
from ssmh.errors import SSMHError
from ssmh.features.decoding import opened
from ssmh.items import Picture

_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF")
_IPTC_KEYWORDS = (2, 25)
_TIMES = (ExifTags.Base.DateTimeOriginal, ExifTags.Base.DateTimeDigitized)
_TIME = re.compile(r"\s*(\d{4})[-:/](\d\d)[-:/](\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?")


def embedded_keywords(
    path: Path, name: str, encoding: str | None, problems: list[Problem]
) -> list[str]:
    """The keywords of the first kind that the picture has; programs write the same ones to each."""
    # A damaged picture is reported when it is decoded, and Pillow raises errors of any class.
    with suppress(Exception), opened(Picture(path)) as file:
        image = _header(file)
        if keywords := read_packet(image.info.get("xmp") or b"").tags:
            return list(keywords)
        return _iptc_keywords(image, name, encoding, problems) or _windows_keywords(image)
    return []


def capture_time(picture: Picture) -> str | None:
    """When it was taken, by EXIF or else by XMP."""
    times: list[object] = []
    with suppress(Exception), opened(picture) as file:
        image = _header(file)
        with suppress(Exception):
            # Pillow would decode a PNG in search of EXIF data that it has not yet met.
            if image.format != "PNG" or "exif" in image.info:
                exif = image.getexif()
                tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
                times += map(tags.get, _TIMES)
        times += read_packet(image.info.get("xmp") or b"").dates
    return first_time(times)


def first_time(written: Iterable[object]) -> str | None:
    """The first real date, in ISO 8601 by the camera's clock. An unset one is zeros or blanks."""
    for text in written:
        if isinstance(text, str) and (match := _TIME.match(text)):
            with suppress(ValueError):
                year, month, day, hour, minute, second = map(int, match.groups("0"))
                return datetime(year, month, day, hour, minute, second).isoformat()
    return None


def _header(file: IO[bytes]) -> Any:
    """Like `Image.open`, which would refuse a 200-megapixel photo though nothing is decoded."""
    Image.init()
    start = file.read(16)
    file.seek(0)
    readers = (Image.OPEN[name] for name in _FORMATS if name in Image.OPEN)
    return next(factory(file, "") for factory, accepts in readers if accepts and accepts(start))


def _iptc_keywords(
    image: Any, name: str, encoding: str | None, problems: list[Problem]
) -> list[str]:
    keywords = (IptcImagePlugin.getiptcinfo(image) or {}).get(_IPTC_KEYWORDS) or []
    raw = b";".join(filter(None, keywords)) if isinstance(keywords, list) else keywords
    try:
        return raw.decode().split(";") if raw else []
    except UnicodeDecodeError:
        try:
            return decode(raw, f"{name}, IPTC keywords,", encoding, problems).split(";")
        except SSMHError as error:
            problems.append(Problem(name, error.message))
            return []


def _windows_keywords(image: Any) -> list[str]:
    if image.format == "PNG":  # Pillow would decode it in search of EXIF data.
        return []
    raw = image.getexif().get(ExifTags.Base.XPKeywords) or b""
    return bytes(raw).decode("utf-16-le", "replace").rstrip("\0").split(";")
