"""Files that hold others: their limits, their damage, and the pictures inside them.

No name from such a file is ever used as a path.
"""

import hashlib
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ssmh.errors import InvalidInput, Malformed, SSMHError, StorageFull, TooLarge
from ssmh.items import Picture

MAX_MEMBER_BYTES = 256 << 20  # A file in an archive is read whole, so its size must be bounded.
# Pictures hardly compress and tables about tenfold, so more is an accident or an attack. What
# unpacks to little is harmless at any ratio.
MAX_EXPANSION, ALWAYS_ALLOWED_BYTES = 100, 256 << 20


def check_expansion(source: str, packed: int, unpacked: int) -> None:
    """Raise `TooLarge` if a file of `packed` bytes unpacks to implausibly many."""
    if unpacked > max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed):
        raise TooLarge(
            "archive_too_large",
            f"{source} has {packed:,} bytes and unpacks to {unpacked:,} or more. The limit is "
            f"{MAX_EXPANSION} times its size, or {ALWAYS_ALLOWED_BYTES >> 20} MiB if that is more. "
            "Save it without compression, or in several files.",
        )


@contextmanager
def reading_as(
    kind: str, source: str, remedy: str = "It may be damaged or cut off: copy or fetch it again."
) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear error."""
    try:
        yield
    except SSMHError:
        raise
    except Exception as error:  # Each parser and decompressor fails in its own ways.
        cause = str(error)[:200].strip()
        message = f"{source} cannot be read as {kind} ({cause}). {remedy}"
        raise Malformed("unreadable_file", message) from error


@dataclass(frozen=True, slots=True)
class Span:
    """A run of bytes in a file."""

    file: "Path | Spool"
    start: int
    size: int

    def read_bytes(self) -> bytes:
        """Read the bytes. Several threads may do so at once."""
        if isinstance(self.file, Spool):
            return self.file.read(self.start, self.size)
        with self.file.open("rb") as file:
            return os.pread(file.fileno(), self.size, self.start)


class Spool:
    """A temporary file for pictures that cannot be read again singly from their container."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._starts: dict[bytes, int] = {}  # By digest, so that equal pictures are one.

    def keep(self, content: bytes, name: str) -> Picture:
        """Store a picture's bytes, and return a `Picture` that reads them back on demand."""
        digest = hashlib.sha256(content).digest()
        if digest not in self._starts:
            try:
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                self._starts[digest] = self._file.tell()
                self._file.write(content)
                self._file.flush()
            except OSError as error:
                raise StorageFull(
                    "storage_full",
                    f"The pictures cannot be kept in {tempfile.gettempdir()} while they are read "
                    f"({error.strerror}). Set TMPDIR to a folder with room for them.",
                ) from error
        return Picture(Span(self, self._starts[digest], len(content)), name, digest)

    def read(self, start: int, size: int) -> bytes:
        """Read back `size` bytes from the offset `start`."""
        assert self._file
        return os.pread(self._file.fileno(), size, start)


class NoSpool(Spool):
    """Refuses embedded pictures. A sync uses it, since it can only follow files."""

    def keep(self, content: bytes, name: str) -> Picture:
        raise InvalidInput("no_items", "Its pictures are not files. `ssmh index` reads them.")
