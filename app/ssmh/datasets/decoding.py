"""Bytes to text: the one place where manifests, sidecars and lists of names are decoded."""

import codecs
import io
import os
import re
from functools import partial
from pathlib import Path
from typing import IO

from ssmh.datasets.code_pages import decode_by_guess
from ssmh.datasets.dataset import Note, Problem
from ssmh.errors import InvalidInput, Malformed, brief

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"{\\rtf": "rich text",
    b"\xff\xd8\xff": "a picture",
    b"\x89PNG": "a picture",
}
_STRAY = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\x00-\x7f\udc80-\udcff]")
_STRAY_IN_RUN = re.compile("[^\x00-\x7f][\udc80-\udcff]|[\udc80-\udcff][^\x00-\x7f]")
_START_BYTES = 1 << 16  # Room for the title lines and header of any layout.
_LINE_END = re.compile(r"\r\n|\r|\n")


def read_text(path: Path, encoding: str | None, problems: list[Problem]) -> str:
    """Read a whole file as text, in the way of `decode_text`."""
    return decode_text(path.read_bytes(), file_name(path), encoding, problems)


def open_text(path: Path, encoding: str | None, problems: list[Problem]) -> IO[str]:
    """Open a file as text, in the way of `decode_text`. A UTF-8 file is streamed, not loaded."""
    if (not encoding or encoding.lower() in ("utf-8", "utf8")) and _is_utf8(path):
        return path.open(encoding="utf-8-sig", newline="")
    raw = read_text(path, encoding, problems).encode(errors="replace")
    return io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline="")


def read_start(path: Path) -> str:
    """Return the start of a file, for recognising its layout. Only its ASCII is reliable."""
    with path.open("rb") as file:
        raw = file.read(_START_BYTES)
    return raw.decode(_wide_encoding(raw) or "utf-8-sig", "replace")


def decode_text(raw: bytes, source: str, encoding: str | None, problems: list[Problem]) -> str:
    """Decode by the byte-order mark, by `encoding`, as UTF-8, or by a guess that is noted."""
    _check_is_text(raw, source)
    if raw.startswith(codecs.BOM_UTF8):
        raw, encoding = raw[len(codecs.BOM_UTF8) :], None
    encoding = _wide_encoding(raw, marked_only=bool(encoding)) or encoding
    if encoding:
        return _decode_as(raw, source, encoding)
    try:
        return raw.decode()
    except UnicodeDecodeError as error:
        where = f"{source} line {len(raw[: error.start + 1].splitlines())}"
        text, message = _guess(raw, error.start)
    problems.append(Note(where, f"{message} If that is wrong, name the right one with --encoding."))
    return text


def split_lines(text: str) -> list[str]:
    """Split at real line ends only: `str.splitlines` would also cut at U+2028 inside a value."""
    return _LINE_END.split(text)


def filled_lines(text: str) -> list[str]:
    """The lines that are not blank, without the spaces around them."""
    return list(filter(None, map(str.strip, split_lines(text))))


def file_name(path: Path) -> str:
    """The last part of a path as text for messages. `.` gives the folder's real name."""
    return readable(os.path.basename(os.path.abspath(path)))  # noqa: PTH100, PTH119


def readable(name: str) -> str:
    """A name from the file system as text that can be stored, whatever its bytes or the locale."""
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")


def _check_is_text(start: bytes, source: str) -> None:
    for signature, kind in _NOT_TEXT.items():
        if start.startswith(signature):
            raise Malformed(
                "unreadable_file", f"{source} is {kind}, not plain text. Save it as CSV, in UTF-8."
            )


def _wide_encoding(start: bytes, *, marked_only: bool = False) -> str | None:
    """Recognise UTF-16 or UTF-32 by a byte-order mark, or UTF-16 by its zero bytes."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    head = start[:8]
    if marked_only or len(head) < 4:
        return None
    if all(head[::2]) and not any(head[1::2]):
        return "utf-16-le"
    return "utf-16-be" if all(head[1::2]) and not any(head[::2]) else None


def _is_utf8(path: Path) -> bool:
    with path.open("rb") as file:
        _check_is_text(start := file.peek(8), file_name(path))
        try:
            for _ in codecs.iterdecode(iter(partial(file.read, _START_BYTES), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return False
    return not _wide_encoding(start)


def _decode_as(raw: bytes, source: str, encoding: str) -> str:
    try:
        return raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = len(split_lines(raw[: error.start].decode(encoding, "replace")))
        raise Malformed(
            "wrong_encoding",
            f"{source} line {line} is not valid {encoding}. "
            "Name the file's encoding with --encoding, or save it again as UTF-8.",
        ) from None
    except (LookupError, ValueError):
        raise InvalidInput(
            "unknown_encoding",
            f"There is no text encoding {brief(encoding)}. "
            "Use a name such as utf-8, cp1252, cp1251, shift_jis or gbk.",
        ) from None


def _guess(raw: bytes, first_fault: int) -> tuple[str, str]:
    text = raw.decode(errors="surrogateescape")
    if _is_mostly_utf8(text):
        text = _STRAY.sub(lambda stray: _as_cp1252(ord(stray[0]) - 0xDC00), text)
        stray = _as_cp1252(raw[first_fault])
        return text, f"This UTF-8 text has stray bytes, read in the encoding cp1252 ({stray!r})."
    name, text = decode_by_guess(raw)
    start = len(raw[:first_fault].decode(name, "ignore"))
    before = re.split(r"[\s,;\"/]", text[max(0, start - 15) : start])[-1]
    after = re.split(r"[\t\r\n,;\"]", text[start : start + 20])[0]
    example = before + after
    return text, f"This is not UTF-8. Its encoding was guessed as {name}, giving {example!r}."


def _is_mostly_utf8(text: str) -> bool:
    """Whether text is UTF-8 with a few stray bytes, and not another encoding.

    Legacy encodings form valid UTF-8 sequences by accident too, but amid runs of invalid bytes.
    """
    valid, stray = _DECODED.subn("", text)[1], _STRAY.subn("", text)[1]
    return valid > 3 * stray or (valid > 0 and not _STRAY_IN_RUN.search(text))


def _as_cp1252(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "replace")
