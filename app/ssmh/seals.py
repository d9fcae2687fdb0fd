"""Checksums that travel with what they guard: an item's parts, and the small JSON files.

A *seal* is a mark and then a CRC-32, all in white space, so sealed JSON is still JSON. Earlier
releases wrote none. One flipped bit spoils the mark or the sum but never both, so it cannot make
sealed content pass for unsealed.
"""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import orjson

from ssmh.files import write_atomically

logger = logging.getLogger(__name__)

T = TypeVar("T")
_MARK = b"\n\t \t"
_BLANKS = bytes.maketrans(b"01", b" \t")
_SUM_BYTES = 32
_SEAL_BYTES = len(_MARK) + _SUM_BYTES


def seal(content: bytes, owner: str = "") -> bytes:
    """Append a checksum of the content and of the name of its owner."""
    return content + _MARK + _sum(content, owner)


def unseal(stored: bytes, owner: str = "") -> bytes:
    """Return the content, whether it was sealed or not. Raises ValueError if it is damaged."""
    if stored.endswith(_sum(content := stored[:-_SEAL_BYTES], owner)):
        return content
    if stored[-_SEAL_BYTES:-_SUM_BYTES] == _MARK:
        raise ValueError("it does not match its checksum")
    return stored


def write_record(path: Path, record: object) -> None:
    """Replace a file with sealed JSON."""
    write_atomically(path, seal(orjson.dumps(record)))


def read_record(path: Path, make: Callable[[Any], T]) -> T | None:
    """Return `make` of a file's JSON, which can be done without. A damaged one is set aside."""
    try:
        return make(orjson.loads(unseal(path.read_bytes())))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError) as error:
        logger.warning("%s is damaged (%s), so it is set aside. No item is lost.", path, error)
        with suppress(OSError):
            path.replace(path.with_suffix(".damaged"))
        return None


def _sum(content: bytes, owner: str) -> bytes:
    crc = zlib.crc32(content, zlib.crc32(owner.encode()))
    return format(crc, "032b").encode().translate(_BLANKS)
