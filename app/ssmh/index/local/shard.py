"""A shard: one modality's index at one moment, which is a segment and the changes since.

A shard never changes. Catching up makes a new one that shares the old one's memory, so searches
need no lock against writes, and FAISS is never added to while it is searched.
"""

from dataclasses import dataclass, replace
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ssmh.index.local import tables
from ssmh.index.local.postings import NO_POSTINGS, Postings, as_bitmap
from ssmh.index.local.segment import Segment, rows_of, split_vectors
from ssmh.index.protocol import Codes, Ints, Space
from ssmh.index.records import Embeddings


class Tail(NamedTuple):
    """The rows that are newer than the segment, in buffers with room to spare.

    Shards share the buffers, and only the newest shard appends to them.
    """

    seqs: Ints
    codes: Codes
    embeddings: NDArray[np.uint8]
    size: int = 0

    def extended(self, seqs: Ints, codes: Codes, embeddings: NDArray[np.uint8]) -> "Tail":
        """Return a tail with these rows added. This one still sees only its own `size` rows."""
        end = self.size + len(seqs)

        def append(buffer: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
            if end > len(buffer):
                grown = np.empty((2 * end, *buffer.shape[1:]), buffer.dtype)
                grown[: self.size] = buffer[: self.size]
                buffer = grown
            buffer[self.size : end] = rows
            return buffer

        return Tail(
            append(self.seqs, seqs),
            append(self.codes, codes),
            append(self.embeddings, embeddings),
            end,
        )


@dataclass(frozen=True)
class Shard:
    """A segment and a tail, whose rows are numbered in that order. `live` leaves out dead rows."""

    space: Space
    modality: str
    segment: Segment
    tail: Tail
    tail_postings: Postings
    live: BitMap
    position: int  # The last change that it reflects.

    @classmethod
    def of(cls, space: Space, modality: str, segment: Segment) -> "Shard":
        """Make a shard of a segment with no later changes."""
        tail = Tail(segment.seqs[:0], segment.codes[:0], segment.embeddings[:0])
        live = BitMap(range(segment.size))
        return cls(space, modality, segment, tail, NO_POSTINGS, live, segment.position)

    @property
    def approximate(self) -> bool:
        """Whether searches go through the inverted file, and so may miss some items."""
        return self.segment.inverted is not None and self.segment.inverted.fit.is_worthwhile

    def advanced(self, db: Connection, side: int, head: int) -> "Shard":
        """Return this shard with the changes up to `head`, the last change in `db`'s snapshot."""
        if head == self.position:
            return self
        dead = tables.read_tombstones(db, self.position) if self.position else self.tail.seqs[:0]
        live, tail, postings = self.live - as_bitmap(self.rows(dead)), self.tail, []
        for block in tables.read_vectors(db, side, self.space, self.modality, self.position):
            postings.append(block.postings.moved(self.segment.size + tail.size))
            tail = tail.extended(block.seqs, *split_vectors(self.space, block.vectors))
        live.add_range(self.segment.size + self.tail.size, self.segment.size + tail.size)
        merged = self.tail_postings
        if any(len(each.terms) for each in postings):
            merged = Postings.merged([merged, *postings])
        return replace(self, tail=tail, tail_postings=merged, live=live, position=head)

    def carriers(self, term: int) -> BitMap:
        """Return the rows that carry a term, including dead ones."""
        older = self.segment.carriers(term)
        return older | self.tail_postings.carriers(term) if len(self.tail_postings.terms) else older

    def rows(self, seqs: Ints) -> Ints:
        """Return the rows of those of these change numbers that the shard holds."""
        in_tail = rows_of(self.tail.seqs[: self.tail.size], seqs)
        return np.concatenate([rows_of(self.segment.seqs, seqs), self.segment.size + in_tail])

    def seqs(self, rows: Ints) -> Ints:
        """Return the change number of each row."""
        return self._gather(self.segment.seqs, self.tail.seqs, rows)

    def codes(self, rows: Ints) -> Codes:
        """Return the rows' codes, `(rows, bytes)`, padded with zeros."""
        return self._gather(self.segment.codes, self.tail.codes, rows)

    def embeddings(self, rows: Ints) -> Embeddings:
        """Return the rows' embeddings, in the order given."""
        packed = self._gather(self.segment.embeddings, self.tail.embeddings, rows)
        return Embeddings.unpack(packed, self.space.parts)

    def _gather(self, old: NDArray[Any], new: NDArray[Any], rows: Ints) -> NDArray[Any]:
        if not len(old):
            return new.take(rows, axis=0)
        gathered = old.take(rows, axis=0, mode="clip")
        if self.tail.size:
            recent = np.flatnonzero(rows >= len(old))
            gathered[recent] = new.take(rows[recent] - len(old), axis=0)
        return gathered
