"""Keywords that photo managers embed in a picture: XMP, IPTC and Windows' own. No pixel is read."""

from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from PIL import ExifTags, Image, IptcImagePlugin

from ssmh.datasets.dataset import Problem
from ssmh.datasets.decoding import decode
from ssmh.errors import SSMHError
from ssmh.features.decoding import opened
from ssmh.items import Picture

_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF")
_IPTC_KEYWORDS = (2, 25)
_SUBJECTS = (
    ".//{http://purl.org/dc/elements/1.1/}subject//{http://www.w3.org/1999/02/22-rdf-syntax-ns#}li"
)


def embedded_keywords(
    path: Path, name: str, encoding: str | None, problems: list[Problem]
) -> list[str]:
    """The keywords of the first kind that the picture has; programs write the same ones to each."""
    # A damaged picture is reported when it is decoded, and Pillow raises errors of any class.
    with suppress(Exception), opened(Picture(path)) as file:
        image = _header(file)
        if keywords := xmp_keywords(image.info.get("xmp") or b""):
            return keywords
        return _iptc_keywords(image, name, encoding, problems) or _windows_keywords(image)
    return []


def xmp_keywords(packet: bytes | str) -> list[str]:
    text = packet.decode(errors="replace") if isinstance(packet, bytes) else packet
    if "<!DOCTYPE" in text:  # XMP has none, and its entities could expand without bound.
        return []
    try:
        root = ElementTree.fromstring(text.strip("\0\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError):
        return []
    return [entry.text for entry in root.iterfind(_SUBJECTS) if entry.text]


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
