"""A zip of items' originals, which is written as it is sent."""

import io
import os
import re
import time
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import PurePosixPath
from typing import Any, cast
from zipfile import ZipFile, ZipInfo

from ssmh.answers import MISSING
from ssmh.errors import InvalidInput, SSMHError
from ssmh.items import Original
from ssmh.service.catalog import Catalog
from ssmh.service.editing import items
from ssmh.service.files.originals import UPLOADED, open_original
from ssmh.service.limits import check_ids, shown_id

CHUNK_BYTES = 256 << 10
MAX_STEM_BYTES = 200  # With a number and a suffix, a name stays within a file system's 255.
_UNSAFE = re.compile(r'[<>:"/\\|?*]|^[-. ]|[. ]$')  # On some system, or to a shell.
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)  # On Windows.


class _Sink(io.RawIOBase):
    """Holds what was written until it is taken. It cannot seek, so a zip never goes back."""

    def __init__(self) -> None:
        self._held = bytearray()

    def write(self, content: Any) -> int:
        self._held += content
        return len(content)

    def take(self) -> bytes:
        held, self._held = self._held, bytearray()
        return bytes(held)


def zipped(catalog: Catalog, ids: Sequence[str]) -> Iterator[bytes]:
    """Return the parts of a zip. If none of the files can be had, raise the first one's error."""
    check_ids(ids, catalog.settings)
    if not ids:
        raise InvalidInput("invalid_body", "'ids' is empty. List some items.")
    parts = _parts(catalog, list(dict.fromkeys(ids)))
    return chain([next(parts)], parts)  # That error comes before the first part.


def _parts(catalog: Catalog, ids: list[str]) -> Iterator[bytes]:
    sink, missing, names = _Sink(), dict[str, SSMHError](), {MISSING.casefold(): 1}
    with ZipFile(sink, "w") as archive:  # Pictures are compressed already.
        for item_id in ids:
            try:
                item = items.fetch(catalog, item_id).item
                file, media_type = open_original(item, catalog.settings, as_jpeg=False)
            except SSMHError as error:
                missing[item_id] = error.with_traceback(None)
                continue
            with file:
                original = cast(Original, item.original)
                path = PurePosixPath(item.id if original.stamp == UPLOADED else original.path)
                suffix = path.suffix or f".{media_type.partition('/')[2]}"
                status = os.fstat(file.fileno())
                written = time.localtime(min(max(status.st_mtime, 3.2e8), 4e9))  # As a zip allows.
                entry = ZipInfo(_free_name(path.stem, suffix, names), written[:6])
                entry.file_size, entry.external_attr = status.st_size, 0o100644 << 16
                with archive.open(entry, "w") as packed:
                    while chunk := file.read(CHUNK_BYTES):
                        packed.write(chunk)
                        yield sink.take()
        if len(missing) == len(ids):
            raise missing[ids[0]]
        if lines := [f"{shown_id(i, catalog.settings)!r}: {why}\n" for i, why in missing.items()]:
            archive.writestr(MISSING, "".join(lines).encode(errors="replace"))
    yield sink.take()


def _free_name(stem: str, suffix: str, names: dict[str, int]) -> str:
    """Make a name that any system can unpack. `names` counts how often each was asked for."""
    stem, suffix = _safe(stem, MAX_STEM_BYTES), f".{_safe(suffix[1:], 20)}"
    stem = f"_{stem}" if _DEVICE.match(stem) else stem
    name, key = stem + suffix, (stem + suffix).casefold()
    while name.casefold() in names:
        names[key] += 1
        name = f"{stem} ({names[key]}){suffix}"
    names[name.casefold()] = 1
    return name


def _safe(text: str, limit: int) -> str:
    printable = "".join(letter if letter.isprintable() else "_" for letter in text)
    cut = unicodedata.normalize("NFC", printable).encode()[:limit].decode(errors="ignore")
    return _UNSAFE.sub("_", cut) or "_"
