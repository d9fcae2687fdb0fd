"""What cameras and photo managers embed in a picture: words and dates. No pixel is read."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from PIL import ExifTags, Image, IptcImagePlugin

from ssmh.datasets.dataset import Problem
from ssmh.datasets.photos.xmp import flattened, is_description, read_packet
from ssmh.datasets.text.decoding import decode_text
from ssmh.errors import SSMHError
from ssmh.features.pictures.decoding import opened
from ssmh.items import Picture

_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF")
# The record and field numbers, and the length of a keyword, are the IPTC standard's.
_IPTC_KEYWORDS, _IPTC_CAPTION = (2, 25), (2, 120)
_IPTC_KEYWORD_BYTES = 64
_TIMES = (ExifTags.Base.DateTimeOriginal, ExifTags.Base.DateTimeDigitized)
_TIME = re.compile(r"\s*(\d{4})[-:/](\d\d)[-:/](\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?")


def embedded_words(
    path: Path, name: str, encoding: str | None, problems: list[Problem]
) -> tuple[list[str], list[str]]:
    """Return a picture's keywords and captions from XMP, IPTC and EXIF.

    Keywords add up. Programs copy one caption to every place, so only the first place with one
    counts.
    """
    keywords, captions = list[str](), list[str]()
    # A damaged picture is reported when it is decoded, and Pillow raises errors of any class.
    with suppress(Exception), opened(Picture(path)) as file:
        image = _header(file)
        packet = read_packet(image.info.get("xmp") or b"")
        keywords, captions = list(packet.tags), list(packet.captions)
        with suppress(Exception):
            iptc = IptcImagePlugin.getiptcinfo(image) or {}
            listed = _text(iptc.get(_IPTC_KEYWORDS), name, encoding, problems).split(";")
            keywords += flattened([each for each in listed if not _is_copy(each, packet.tags)])
            captions = captions or _described(iptc.get(_IPTC_CAPTION), name, encoding, problems)
        exif = _exif(image)
        keywords += _windows_text(exif.get(ExifTags.Base.XPKeywords)).split(";")
        # Pillow reads it as Latin-1, but programs write UTF-8.
        described = str(exif.get(ExifTags.Base.ImageDescription) or "").encode("latin-1", "replace")
        captions = captions or _described(described, name, encoding, problems)
        comment = _windows_text(exif.get(ExifTags.Base.XPComment)).strip()
        captions = captions or [comment] * is_description(comment)
    return keywords, captions


def capture_time(picture: Picture) -> str | None:
    """When a picture was taken, in ISO 8601, by EXIF or else by XMP."""
    times: list[object] = []
    with suppress(Exception), opened(picture) as file:
        image = _header(file)
        with suppress(Exception):
            exif = _exif(image)
            times += map({**exif, **exif.get_ifd(ExifTags.IFD.Exif)}.get, _TIMES)
        times += read_packet(image.info.get("xmp") or b"").dates
    return first_time(times)


def first_time(written: Iterable[object]) -> str | None:
    """The first valid date, in ISO 8601 by the camera's clock. Unset ones are zeros or blanks."""
    for text in written:
        if isinstance(text, str) and (match := _TIME.match(text)):
            with suppress(ValueError):
                year, month, day, hour, minute, second = map(int, match.groups("0"))
                return datetime(year, month, day, hour, minute, second).isoformat()
    return None


def _header(file: IO[bytes]) -> Any:
    """Open a picture's header without the size check by which `Image.open` refuses large photos."""
    Image.init()
    start = file.read(16)
    file.seek(0)
    readers = (Image.OPEN[name] for name in _FORMATS if name in Image.OPEN)
    return next(factory(file, "") for factory, accepts in readers if accepts and accepts(start))


def _exif(image: Any) -> Any:
    """Read EXIF data without decoding pixels, which Pillow would do to find it in a PNG."""
    return image.getexif() if image.format != "PNG" or "exif" in image.info else Image.Exif()


def _text(field: Any, name: str, encoding: str | None, problems: list[Problem]) -> str:
    raw = b";".join(filter(None, field)) if isinstance(field, list) else field or b""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        try:
            return decode_text(raw, f"{name}, IPTC keywords or caption,", encoding, problems)
        except SSMHError as error:
            problems.append(Problem(name, error.message))
            return ""


def _described(field: Any, name: str, encoding: str | None, problems: list[Problem]) -> list[str]:
    text = _text(field, name, encoding, problems).partition("\0")[0].strip()
    return [text] * is_description(text)


def _windows_text(field: Any) -> str:
    return bytes(field or b"").decode("utf-16-le", "replace").rstrip("\0")


def _is_copy(keyword: str, whole: Sequence[str]) -> bool:
    """IPTC's copy of a keyword is cut at 64 bytes, and may have `?` for what Latin-1 lacks."""
    if "?" not in keyword and len(keyword.encode()) < _IPTC_KEYWORD_BYTES - 3:
        return False
    return any(
        each.encode("latin-1", "replace").decode("latin-1").startswith(keyword)
        or each.startswith(keyword)
        for each in whole
    )
