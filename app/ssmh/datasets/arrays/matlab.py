"""Check a MATLAB v5 file's structure before SciPy reads it, which trusts it and can crash."""

import math
import struct
import zlib
from pathlib import Path
from typing import IO

# The header's length, and the bytes that are skipped at a time.
_HEADER_BYTES, _CHUNK = 128, 1 << 20
# The MAT-file format's codes for data types, array classes and flags.
_MATRIX, _COMPRESSED = 14, 15
_VALUES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))  # Kinds of number and of text.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE = 1, 2, 3, 4, 5
_LAST_NUMERIC, _FUNCTION, _OPAQUE = 15, 16, 17
_COMPLEX = 0x800
_MAX_NESTING = 32  # Deeper than real data is, and shallow enough for the parsers' recursion.


def check_structure(path: Path) -> None:
    """Raises ValueError unless every array has the elements that its class calls for."""
    with path.open("rb") as file:
        header, size = file.read(_HEADER_BYTES), path.stat().st_size
        if 0 in header[:4] or len(header) < _HEADER_BYTES:  # Version 4, which has no elements.
            return
        order = "<" if header[-2:] == b"IM" else ">"
        while (start := file.tell()) < size:
            kind, length = _Elements(file, order).integers(2)
            if start + 8 + length > size:
                raise ValueError("it stops in the middle of an array")
            if kind == _COMPRESSED:
                _Elements(file, order, packed=length).array(math.inf)
            else:
                file.seek(start)
                _Elements(file, order).array(8 + length)
            file.seek(start + 8 + length)


class _Elements:
    """Walks the elements from the file's position, inflating the next `packed` bytes if any."""

    def __init__(self, file: IO[bytes], order: str, packed: int = 0) -> None:
        self._file, self._order, self._packed = file, order, packed
        self._inflater = zlib.decompressobj() if packed else None
        self._position = 0

    def array(self, end: float, depth: int = 0) -> None:
        kind, length = self.integers(2)
        if kind != _MATRIX or self._position + length > end or depth > _MAX_NESTING:
            raise ValueError(f"an array is malformed, or nested over {_MAX_NESTING} deep")
        if not length:
            return
        end = self._position + length
        flags = self.integers(4)[2]
        kind = flags & 0xFF
        if kind == _OPAQUE:
            texts, count = 3, 1
        else:
            texts, count = 1, math.prod(self._counts(end))
        for _ in range(texts):  # Its name.
            self._values(end)
        if _CHAR <= kind <= _LAST_NUMERIC:
            parts = (3 if kind == _SPARSE else 1) + (kind != _CHAR and bool(flags & _COMPLEX))
            for part in range(parts):
                self._values(end, is_last=not depth and part == parts - 1)
            return
        if kind == _OBJECT:
            self._values(end)
        if kind in (_STRUCT, _OBJECT):
            name_length = self._counts(end)[0]
            count *= self._values(end) // max(1, name_length)
        elif kind not in (_CELL, _FUNCTION, _OPAQUE):
            raise ValueError(f"an array has the unknown class {kind}")
        for _ in range(1 if kind == _FUNCTION else count):
            self.array(end, depth + 1)

    def integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{count}I", self._read(4 * count))

    def _tag(self, end: float) -> tuple[int, int]:
        """The length of the next element's values, and that with padding."""
        [first] = self.integers(1)
        if first >> 16:  # A small element has its length beside its kind.
            kind, length, padded = first & 0xFFFF, first >> 16, 4
        else:
            kind, [length] = first, self.integers(1)
            padded = length + -length % 8
        if kind not in _VALUES or length > padded or self._position + length > end:
            raise ValueError("an array's values are malformed")
        return length, padded

    def _counts(self, end: float) -> tuple[int, ...]:
        length, padded = self._tag(end)
        if not 4 <= length <= 128:
            raise ValueError("an array's shape is malformed")
        counts = self.integers(padded // 4)[: length // 4]
        if max(counts) >= 2**31:
            raise ValueError("an array's shape is negative")
        return counts

    def _values(self, end: float, *, is_last: bool = False) -> int:
        """Skip an element. Nothing follows the last, so it need not even be inflated."""
        length, padded = self._tag(end)
        for start in range(0, 0 if is_last else padded, _CHUNK):
            self._read(min(_CHUNK, padded - start))
        return length

    def _read(self, count: int) -> bytes:
        data = b"" if self._inflater else self._file.read(count)
        while self._inflater and len(data) < count and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail):
                packed = self._file.read(min(self._packed, 1 << 14))
                self._packed -= len(packed)
            if not (more := self._inflater.decompress(packed, count - len(data))) and not packed:
                break
            data += more
        if len(data) < count:
            raise ValueError("it stops in the middle of an array")
        self._position += count
        return data
