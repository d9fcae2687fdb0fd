"""A shard: the index at one moment, which is some segments and the changes since.

A shard never changes. Catching up makes a new one that shares the old one's memory, so searches
need no lock against writes, and FAISS is never added to while it is searched.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ssmh.arrays import Ints
from ssmh.index.local.database import State, read_numbers
from ssmh.index.local.postings import NO_POSTINGS, Postings, as_bitmap
from ssmh.index.local.segment import Segment, codes_in, padded_bytes, rows_of
from ssmh.index.local.vectors import FRAMED, Vectors
from ssmh.index.protocol import Codes, Space
from ssmh.index.records import Embeddings


class Tail(NamedTuple):
    """The rows that are newer than the segments, in buffers with room to spare.

    Shards share the buffers, and only the newest shard appends to them.
    """

    seqs: Ints
    codes: Codes
    size: int = 0

    def extended(self, seqs: Ints, codes: Codes) -> "Tail":
        """Return a tail with these rows added. This one still sees only its own `size` rows."""
        end = self.size + len(seqs)

        def append(buffer: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
            if end > len(buffer):
                grown = np.empty((2 * end, *buffer.shape[1:]), buffer.dtype)
                grown[: self.size] = buffer[: self.size]
                buffer = grown
            buffer[self.size : end] = rows
            return buffer

        return Tail(append(self.seqs, seqs), append(self.codes, codes), end)


@dataclass(frozen=True)
class Shard:
    """Segments and a tail, whose rows are numbered in that order."""

    space: Space
    vectors: Vectors
    segments: tuple[Segment, ...]
    starts: tuple[int, ...]  # The first row of each segment, and then that of the tail.
    tail: Tail
    tail_postings: Postings
    live: dict[str, BitMap]  # The rows that a search of each modality may find.
    position: int  # The last change whose items it holds.
    buried: int  # The last change whose tombstones it has applied.

    @classmethod
    def of(cls, vectors: Vectors, segments: tuple[Segment, ...]) -> "Shard":
        """Make a shard of segments. It is of use once it has `advanced`."""
        space, starts = vectors.space, tuple(accumulate((s.size for s in segments), initial=0))
        live = dict.fromkeys(space.modalities, BitMap())
        for start, each in zip(starts, segments, strict=False):
            live = _with_rows(live, start, each.modalities)
        tail = Tail(np.empty(0, np.int64), np.empty((0, padded_bytes(space)), np.uint8))
        positions = [each.position for each in segments] or [0]
        rows = segments, starts, tail, NO_POSTINGS, live
        return cls(space, vectors, *rows, positions[-1], positions[0])

    @property
    def size(self) -> int:
        """The number of rows, including dead ones."""
        return self.starts[-1] + self.tail.size

    def belongs_to(self, state: State) -> bool:
        """Whether it holds the codes of the model that is active in this state."""
        return (self.space, self.vectors.side) == (state.space, state.side)

    def advanced(self, db: Connection, head: int) -> "Shard":
        """Return this shard with the changes up to `head`, the last change in `db`'s snapshot."""
        if head == self.buried:
            return self
        live, tail, postings = self.live, self.tail, []
        tombstones = "tombstones WHERE seq > ?"
        if self.size and len(seqs := read_numbers(db, tombstones, [self.buried], "dead")):
            dead = as_bitmap(self.rows(np.sort(seqs)))
            live = {modality: rows - dead for modality, rows in live.items()}
        for block in self.vectors.blocks(db, self.position, head):
            postings.append(block.postings.moved(self.starts[-1] + tail.size))
            live = _with_rows(live, self.starts[-1] + tail.size, block.modalities)
            tail = tail.extended(block.seqs, codes_in(self.space, block.vectors))
        merged = self.tail_postings
        if any(len(each.terms) for each in postings):
            merged = Postings.merged([merged, *postings])
        return replace(self, tail=tail, tail_postings=merged, live=live, position=head, buried=head)

    def carriers(self, term: int) -> BitMap:
        """Return the rows that carry a term, including dead ones."""
        found = [self.tail_postings.carriers(term)] if len(self.tail_postings.terms) else []
        for start, each in zip(self.starts, self.segments, strict=False):
            if rows := each.carriers(term):
                found.append(rows.shift(start) if start else rows)
        return found[0] if len(found) == 1 else BitMap().union(*found)

    def rows(self, seqs: Ints) -> Ints:
        """Return the rows of those of these change numbers that the shard holds."""
        pairs = zip(self.starts, self._seqs, strict=True)
        return np.concatenate([start + rows_of(own, seqs) for start, own in pairs])

    def seqs(self, rows: Ints) -> Ints:
        """Return the change number of each row."""
        return self._gather(self._seqs, rows)

    def codes(self, rows: Ints) -> Codes:
        """Return the rows' codes, `(rows, bytes)`, padded with zeros."""
        return self._gather(self.all_codes, rows)

    def embeddings(self, db: Connection, rows: Ints) -> Embeddings:
        """Return live rows' embeddings, in the order given. `db`'s snapshot is the shard's."""
        return self.vectors.cached(db, self.seqs(rows))

    @cached_property
    def videos(self) -> BitMap:
        """The rows that have frames, including dead ones."""
        return self.carriers(FRAMED)

    @cached_property
    def all_codes(self) -> list[Codes]:
        """The codes of each segment, and then those of the tail."""
        return [*(each.codes for each in self.segments), self.tail.codes[: self.tail.size]]

    @cached_property
    def _seqs(self) -> list[Ints]:
        return [*(each.seqs for each in self.segments), self.tail.seqs[: self.tail.size]]

    def _gather(self, arrays: list[NDArray[Any]], rows: Ints) -> NDArray[Any]:
        if not len(arrays[0]):
            gathered = np.empty((len(rows), *arrays[0].shape[1:]), arrays[0].dtype)
        else:
            gathered = arrays[0].take(rows, axis=0, mode="clip")
        for start, array in zip(self.starts[1:], arrays[1:], strict=True):
            if len(array) and len(later := np.flatnonzero(rows >= start)):
                gathered[later] = array.take(rows[later] - start, axis=0, mode="clip")
        return gathered


def _with_rows(live: dict[str, BitMap], start: int, has: NDArray[np.bool_]) -> dict[str, BitMap]:
    """Add rows from `start` on, given which modalities each `has`, as `(rows, modalities)`."""
    added = (as_bitmap(start + np.flatnonzero(column)) for column in has.T)
    joined = {name: rows | new for (name, rows), new in zip(live.items(), added, strict=True)}
    for rows in joined.values():
        rows.run_optimize()
    return joined
