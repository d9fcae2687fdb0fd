"""A shard: one modality's index at one moment, which is a segment and the changes since.

A shard never changes. Catching up makes a new one that shares the old one's memory, so searches
need no lock against writes, and FAISS is never added to while it is searched.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from sqlite3 import Connection
from typing import Any, NamedTuple

import faiss
import numpy as np
from numpy.typing import NDArray

from ssmh.index.local import tables
from ssmh.index.local.segment import Segment, rows_of, split_vectors
from ssmh.index.protocol import Codes, Ints, Space
from ssmh.index.ranking import Nearest

Rows = NDArray[np.signedinteger]
"""Sorted positions in a shard: the segment's rows, then the tail's."""

BROAD_FILTER = 0.1  # From this share of the rows, filtering IVF's hits beats scanning the matches.
_ROW_BITS = 40  # A distance and a row in one integer sort by distance, then by row.
_ROW_MASK = (1 << _ROW_BITS) - 1
_Search = Callable[[Codes, int], tuple[NDArray[np.int32], Ints]]


class Tail(NamedTuple):
    """Rows newer than the segment, in buffers with room to spare. Only the newest shard appends."""

    seqs: Ints
    codes: Codes
    embeddings: NDArray[np.uint8]
    size: int = 0

    def extended(self, seqs: Ints, codes: Codes, embeddings: NDArray[np.uint8]) -> "Tail":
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
    space: Space
    modality: str
    segment: Segment
    tail: Tail
    dead: Ints  # Rows, sorted.
    position: int  # The last change that it reflects.

    @classmethod
    def of(cls, space: Space, modality: str, segment: Segment) -> "Shard":
        tail = Tail(segment.seqs[:0], segment.codes[:0], segment.embeddings[:0])
        return cls(space, modality, segment, tail, np.empty(0, np.int64), segment.position)

    @property
    def approximate(self) -> bool:
        return self.segment.inverted is not None and self.segment.inverted.fit.pays

    def advanced(self, db: Connection, side: int, head: int) -> "Shard":
        """This shard with the changes up to `head`, which must be the head of `db`'s snapshot."""
        if head == self.position:
            return self
        shard = self.without(tables.read_graves(db, self.position)) if self.position else self
        tail = self.tail
        for seqs, vectors in tables.read_vectors(
            db, side, self.space, self.modality, self.position
        ):
            tail = tail.extended(seqs, *split_vectors(self.space, vectors))
        return replace(shard, tail=tail, position=head)

    def without(self, seqs: Ints) -> "Shard":
        return replace(self, dead=np.union1d(self.dead, self.rows(seqs))) if len(seqs) else self

    def rows(self, seqs: Ints) -> Ints:
        in_tail = rows_of(self.tail.seqs[: self.tail.size], seqs)
        return np.concatenate([rows_of(self.segment.seqs, seqs), self.segment.size + in_tail])

    def seqs(self, rows: Ints) -> Ints:
        return self._gather(self.segment.seqs, self.tail.seqs, rows)

    def embeddings(self, rows: Ints) -> NDArray[np.uint8]:
        return self._gather(self.segment.embeddings, self.tail.embeddings, rows)

    def nearest(self, codes: Codes, count: int, allowed: Rows | None, exact: bool) -> list[Nearest]:
        """For each code, the `count` nearest live rows among `allowed`, or all there are."""
        faiss.omp_set_num_threads(1)
        size = self.segment.size
        old = new = None
        if allowed is not None:
            cut = np.searchsorted(allowed, allowed.dtype.type(size))
            old, new = allowed[:cut], allowed[cut:] - size
        found = self._in_segment(codes, count, old, exact)
        if self.tail.size:
            recent = self._among(self.tail.codes[: self.tail.size], new, size, codes, count)
            found = [
                np.sort(np.concatenate(pair))[:count] for pair in zip(found, recent, strict=True)
            ]
        return [Nearest(keys & _ROW_MASK, keys >> _ROW_BITS) for keys in found]

    def _in_segment(
        self, codes: Codes, count: int, allowed: Rows | None, exact: bool
    ) -> list[Ints]:
        segment = self.segment
        share = 1.0 if allowed is None else len(allowed) / max(segment.size, 1)
        if exact or not self.approximate or share < BROAD_FILTER:
            return self._among(segment.codes, allowed, 0, codes, count)
        assert segment.inverted
        fetch = (count if allowed is None else int(2 * count / share)) + min(len(self.dead), count)
        found = []
        for row, keys in enumerate(self._live(*segment.inverted.index.search(codes, fetch))):
            if allowed is not None:
                keys = keys[_within(allowed, keys & _ROW_MASK)]
            if len(keys) < count:  # The probed cells hold too few.
                [keys] = self._among(segment.codes, allowed, 0, codes[row : row + 1], count)
            found.append(keys[:count])
        return found

    def _among(
        self, stored: Codes, allowed: Rows | None, first_row: int, codes: Codes, count: int
    ) -> list[Ints]:
        """Scan. FAISS's own id selector is three times slower than copying the rows out."""
        if allowed is not None:
            stored = stored.take(allowed, axis=0)
        if not len(stored):
            return [np.empty(0, np.int64)] * len(codes)

        def search(queries: Codes, fetch: int) -> tuple[NDArray[np.int32], Ints]:
            distances, rows = faiss.knn_hamming(queries, stored, fetch)
            return distances, first_row + (rows if allowed is None else allowed[rows])

        fetch = count + min(len(self.dead), count)
        return self._past_the_dead(search, len(stored), count, codes, fetch)

    def _past_the_dead(
        self, search: _Search, size: int, count: int, codes: Codes, fetch: int
    ) -> list[Ints]:
        found = []
        for row, keys in enumerate(self._live(*search(codes, min(fetch, size)))):
            if len(keys) < count and fetch < size:
                [keys] = self._past_the_dead(search, size, count, codes[row : row + 1], 4 * fetch)
            found.append(keys[:count])
        return found

    def _live(self, distances: NDArray[np.int32], rows: Ints) -> list[Ints]:
        """Each query's hits as sorted keys, less the dead and FAISS's padding."""
        keep = rows >= 0
        if len(self.dead):
            keep &= ~_within(self.dead, rows)
        keys = distances.astype(np.int64) << _ROW_BITS | rows
        return [np.sort(row[kept]) for row, kept in zip(keys, keep, strict=True)]

    def _gather(self, old: NDArray[Any], new: NDArray[Any], rows: Ints) -> NDArray[Any]:
        if not self.tail.size:
            return old.take(rows, axis=0)
        recent = rows >= len(old)
        gathered = np.empty((len(rows), *old.shape[1:]), old.dtype)
        gathered[~recent] = old.take(rows[~recent], axis=0)
        gathered[recent] = new.take(rows[recent] - len(old), axis=0)
        return gathered


def _within(members: Rows, rows: Ints) -> NDArray[np.bool_]:
    # In the members' type, or NumPy would convert all of them first.
    return members.take(np.searchsorted(members, rows.astype(members.dtype)), mode="clip") == rows
