"""Which rows carry which terms, and sets of rows as Roaring bitmaps."""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyroaring import AbstractBitMap, BitMap

from ssmh.arrays import Ints
from ssmh.index.candidates import among


class Postings(NamedTuple):
    """Parallel arrays of each term and each row that carries it, sorted by term and row."""

    terms: Ints
    rows: NDArray[np.uint32]

    @classmethod
    def of(cls, packed: Sequence[bytes]) -> "Postings":
        """Build postings from each row's terms, as `pack_terms` wrote them."""
        terms = np.frombuffer(b"".join(packed), "<i8")
        rows = np.arange(len(packed), dtype=np.uint32).repeat([len(each) // 8 for each in packed])
        return cls.merged([cls(terms, rows)])

    @classmethod
    def merged(cls, parts: Sequence["Postings"]) -> "Postings":
        """Join postings. Each part's rows must come after those of the part before."""
        terms, rows = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        order = np.argsort(terms, kind="stable")
        return cls(terms[order], rows[order])

    def moved(self, first_row: int) -> "Postings":
        """Renumber the rows so that they start at `first_row`."""
        return Postings(self.terms, self.rows + np.uint32(first_row))

    def carriers(self, term: int) -> BitMap:
        """Return the rows that carry the term."""
        first, last = self.terms.searchsorted(term), self.terms.searchsorted(term, "right")
        return as_bitmap(self.rows[first:last])


NO_POSTINGS = Postings(np.empty(0, np.int64), np.empty(0, np.uint32))


def pack_terms(terms: Sequence[int]) -> bytes:
    """Write an item's terms as little-endian 64-bit integers."""
    return np.array(terms, "<i8").tobytes() if terms else b""


def as_bitmap(rows: NDArray[Any]) -> BitMap:
    """Turn an array of rows into a set."""
    # From an `array`, pyroaring reads the memory. From anything else it makes an int at a time.
    values = array("I")
    values.frombytes(np.ascontiguousarray(rows, np.uint32).view(np.uint8).data)
    return BitMap(values, optimize=False)


def as_rows(bitmap: AbstractBitMap) -> Ints:
    """Turn a set of rows into a sorted array."""
    return np.frombuffer(bitmap.to_array(), np.uint32).astype(np.int64)


def members(bitmap: AbstractBitMap, rows: Ints) -> NDArray[np.bool_]:
    """Return a mask, shaped like `rows`, of those that are in the bitmap."""
    common = as_rows(as_bitmap(np.sort(rows.astype(np.uint32))) & bitmap)  # Sorted: 5x quicker.
    return np.ones(len(rows), bool) if len(common) == len(rows) else among(rows, common)
