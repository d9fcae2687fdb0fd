"""The items' stored vectors in one model's table of codes.

A vector is an item's code and its packed embedding, then the second and the packed embedding of
each frame if it is a video, and last a checksum.
"""

import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import length_hint
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Ints, Mask
from ssmh.index.candidates import Moments
from ssmh.index.local.database import ROWS_PER_BLOCK, select_in
from ssmh.index.local.postings import Postings, pack_terms
from ssmh.index.protocol import Encoded, Space
from ssmh.index.records import Embeddings, pack_embeddings, warn_of_damage
from ssmh.index.words import term
from ssmh.items import Item

CACHE_BYTES = 32 << 20  # About 28,000 of SigLIP's embeddings. It takes memory only as it fills.
FRAMED = term("\0frames")  # Postings list the videos under it.
_SECOND = np.dtype("<f8")
_CRC_BYTES, _CRC_RESIDUE = 4, 0x2144DF1C  # The CRC-32 of anything that ends with its own.


class VectorBlock(NamedTuple):
    """Some items' change numbers, their stored vectors, their modalities and their terms.

    A row of `vectors` is a code and then a packed embedding. `modalities` is `(items, modalities)`.
    `postings` counts rows from the block's start.
    """

    seqs: Ints
    vectors: NDArray[np.uint8]
    modalities: Mask
    postings: Postings


def pack(space: Space, items: Sequence[Item], encoded: Encoded) -> Iterator[bytes]:
    """Yield the stored vector of each item."""
    packed, end = pack_embeddings(encoded.embeddings, space.parts), len(items)
    for item, vector in zip(items, np.hstack([encoded.codes[:end], packed[:end]]), strict=True):
        if video := item.video():
            seconds = np.array(video[1].at, _SECOND)[:, None].view(np.uint8)
            start, end = end, end + len(seconds)
            vector = np.append(vector, np.hstack([seconds, packed[start:end]]))
        yield vector.tobytes() + zlib.crc32(vector).to_bytes(_CRC_BYTES, "little")


def checked(stored: bytes, space: Space) -> bytes | None:
    """Return a code and its embedding, or None if they are damaged. Older rows have no checksum."""
    size = space.bits // 8 + space.packed_bytes
    if isinstance(stored, bytes) and (len(stored) == size or zlib.crc32(stored) == _CRC_RESIDUE):
        return stored[:size]
    return None


class Vectors:
    """Reads the table `codes_0` or `codes_1`, and caches the embeddings that were read last.

    An item's embedding never changes under its number, so none goes stale. A number has one place
    in the cache, so a whole shortlist is looked up at once.
    """

    def __init__(self, space: Space, side: int) -> None:
        self.space, self.side = space, side
        self._select = f"SELECT seq, vector FROM codes_{side} WHERE seq"
        self._packed = np.empty((CACHE_BYTES // space.packed_bytes, space.packed_bytes), np.uint8)
        self._seqs = np.zeros(len(self._packed), np.int64)
        self._lock = threading.Lock()

    def blocks(self, db: Connection, after: int, until: int) -> Iterator[VectorBlock]:
        """Yield blocks of the findable items that the changes from `after` to `until` wrote."""
        statement = (
            f"SELECT seq, vector, modalities, terms FROM codes_{self.side} "
            "WHERE seq > ? AND seq <= ? AND instr(modalities, '1') ORDER BY seq LIMIT ?"
        )
        while block := db.execute(statement, (after, until, ROWS_PER_BLOCK)).fetchall():
            seqs, vectors, flags, terms = zip(*block, strict=True)
            joined = self._joined(db, seqs, vectors)
            has = np.frombuffer("".join(flags).encode(), np.uint8).reshape(len(block), -1)
            plain, mark = joined.shape[1] + _CRC_BYTES, pack_terms([FRAMED])
            pairs = zip(terms, vectors, strict=True)
            marked = [own + mark if length_hint(vector) > plain else own for own, vector in pairs]
            yield VectorBlock(np.array(seqs), joined, has == ord("1"), Postings.of(marked))
            after = seqs[-1]

    def packed(self, db: Connection, seqs: Ints) -> tuple[Ints, NDArray[np.uint8]]:
        """Return the sorted numbers of those items that exist, and their packed embeddings."""
        rows = sorted(select_in(db, self._select, np.sort(seqs).tolist()))
        found = [row[0] for row in rows]
        vectors = self._joined(db, found, [row[1] for row in rows])
        return np.array(found, np.int64), vectors[:, self.space.bits // 8 :]

    def cached(self, db: Connection, seqs: Ints) -> Embeddings:
        """Return the embeddings of items that `db`'s snapshot holds, in the order given."""
        places = seqs % len(self._seqs)
        with self._lock:
            packed, missing = self._packed.take(places, axis=0), self._seqs[places] != seqs
        if missing.any():
            found, read = self.packed(db, seqs[missing])
            packed[missing] = read[found.searchsorted(seqs[missing])]
            places, firsts = np.unique(found % len(self._seqs), return_index=True)
            with self._lock:
                self._packed[places], self._seqs[places] = read[firsts], found[firsts]
        return Embeddings.unpack(packed, self.space.parts)

    def frames(self, db: Connection, seqs: Ints) -> Moments:
        """Return the frames of those items that have any, and are neither gone nor damaged."""
        found = {
            seq: stored[len(own) : -_CRC_BYTES]
            for seq, stored in select_in(db, self._select, seqs.tolist())
            if (own := checked(stored, self.space))
        }
        runs = [found.get(seq, b"") for seq in seqs.tolist()]
        width = _SECOND.itemsize + self.space.packed_bytes
        rows = np.frombuffer(b"".join(runs), np.uint8).reshape(-1, width)
        seconds, packed = np.hsplit(rows, [_SECOND.itemsize])
        owners = np.arange(len(seqs)).repeat([len(run) // width for run in runs])
        embeddings = Embeddings.unpack(packed, self.space.parts)
        return Moments(owners, seconds.copy().view(_SECOND)[:, 0], embeddings)

    def _joined(
        self, db: Connection, seqs: Sequence[int], stored: Sequence[bytes]
    ) -> NDArray[np.uint8]:
        """Stack stored vectors without their frames and checksums. A damaged one becomes zeros."""
        size = self.space.bits // 8 + self.space.packed_bytes
        with suppress(TypeError, ValueError):  # All at once is quicker, if all are sound and alike.
            if set(map(zlib.crc32, stored)) == {_CRC_RESIDUE} and len(set(map(len, stored))) == 1:
                return np.frombuffer(b"".join(stored), np.uint8).reshape(len(stored), -1)[:, :size]
        vectors = [checked(each, self.space) for each in stored]
        spoilt = [seq for seq, vector in zip(seqs, vectors, strict=True) if not vector]
        for (item_id,) in select_in(db, "SELECT id FROM items WHERE seq", spoilt):
            warn_of_damage(item_id)
        joined = b"".join([vector or bytes(size) for vector in vectors])
        return np.frombuffer(joined, np.uint8).reshape(-1, size)
