"""The few facts of a picture's file that Pillow and its plug-ins do not tell."""

import re
import struct
from collections.abc import Iterator
from typing import IO

_JPEG_MARKER = re.compile(rb"\xff([^\x00\xd0-\xd7\xff])")
_SCAN, _PROGRESSIVE, _BETWEEN_SCANS = b"\xda", b"\xc2", (b"\xc4", b"\xda", b"\xdd")
_CODING = {  # The first `colr` box is the main picture's. A gain map's may follow.
    "AVIF": re.compile(rb"colr(?:prof|rICC|nclx\0(.)\0(.))", re.DOTALL),
    "PNG": re.compile(rb"IDAT|\0\0\0\x04cICP(.)(.)", re.DOTALL),
}
_HEADER_BYTES, _METADATA_BYTES = 1 << 16, 16 << 20
_JXL_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def jpeg_endings(data: bytes) -> list[bytes]:
    """Two copies of a JPEG that stop after its scans, with different filling and an end marker."""
    at, seen = 2, set[bytes]()
    while marker := _JPEG_MARKER.search(data, at):
        if _SCAN in seen and not (_PROGRESSIVE in seen and marker[1] in _BETWEEN_SCANS):
            data = data[: marker.start()]
            break
        seen.add(marker[1])
        at = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    return [data + filling * 256 + b"\xff\xd9" for filling in (b"\x00", b"\xb5")]


def colour_coding(file: IO[bytes], kind: str) -> tuple[int, int] | None:
    """The primaries and the transfer curve that an AVIF or a PNG states, by H.273's numbers."""
    found = _CODING[kind].search(file.read(_HEADER_BYTES)) if kind in _CODING else None
    file.seek(0)
    return (ord(found[1]), ord(found[2])) if found and found[1] else None


def jxl_size(data: bytes) -> tuple[int, int]:
    """The width and height in a JPEG XL's size header (ISO/IEC 18181-1)."""
    parts = (
        box[4 * (kind == b"jxlp") :] for kind, box in _boxes(data) if kind in (b"jxlc", b"jxlp")
    )
    bits = int.from_bytes(b"".join(part[:12] for part in parts)[2:12], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, value = divmod(bits, 1 << count)
        return value

    def length() -> int:
        return 8 * (take(5) + 1) if is_small else take((9, 13, 18, 30)[take(2)]) + 1

    is_small = take(1)
    height, ratio = length(), _JXL_RATIOS[take(3)]
    return height * ratio[0] // ratio[1] if ratio else length(), height


def jxl_metadata(data: bytes) -> dict[str | tuple[int, int], bytes]:
    """A JPEG XL's EXIF data and XMP packet, under Pillow's keys."""
    import brotli

    boxes = {}
    for kind, box in _boxes(data):
        if kind == b"brob":  # The reference encoder compresses them.
            unpacker = brotli.Decompressor()
            kind, box = box[:4], unpacker.process(box[4:], output_buffer_limit=_METADATA_BYTES)
        boxes[kind] = box
    # An offset should come before the TIFF header, but some encoders leave it out.
    exif = re.search(rb"(?s)(?:II\*\0|MM\0\*).*", boxes.get(b"Exif", b""))
    return {"exif": exif[0] if exif else b"", "xmp": boxes.get(b"xml ", b"")}


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and the content of each of a JPEG XL's boxes."""
    if data.startswith(b"\xff\x0a"):
        yield b"jxlc", data
        return
    at = 0
    while at + 8 <= len(data):
        (size, kind), start = struct.unpack_from(">I4s", data, at), at + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        at = at + size if size >= 8 else len(data)
        yield kind, data[start:at]
