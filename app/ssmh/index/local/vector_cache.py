"""Reading items' embeddings from SQLite, through a cache of those that were read last."""

import threading
from sqlite3 import Connection

import numpy as np

from ssmh.arrays import Ints
from ssmh.index.local import tables
from ssmh.index.protocol import Space
from ssmh.index.records import Embeddings

CACHE_BYTES = 32 << 20  # About 28,000 of SigLIP's embeddings. It takes memory only as it fills.


class VectorCache:
    """One model's embeddings. An item's never changes under its number, so none goes stale.

    A number has one place in the cache, so a whole shortlist is looked up at once.
    """

    def __init__(self, space: Space, side: int) -> None:
        self._space, self._side = space, side
        self._packed = np.empty((CACHE_BYTES // space.packed_bytes, space.packed_bytes), np.uint8)
        self._seqs = np.zeros(len(self._packed), np.int64)
        self._lock = threading.Lock()

    def read(self, db: Connection, seqs: Ints) -> Embeddings:
        """Return the embeddings of items that `db`'s snapshot holds, in the order given."""
        places = seqs % len(self._seqs)
        with self._lock:
            packed, missing = self._packed.take(places, axis=0), self._seqs[places] != seqs
        if missing.any():
            found, vectors = tables.read_some_vectors(db, self._side, self._space, seqs[missing])
            vectors = vectors[:, self._space.bits // 8 :]
            packed[missing] = vectors[found.searchsorted(seqs[missing])]
            places, firsts = np.unique(found % len(self._seqs), return_index=True)
            with self._lock:
                self._packed[places], self._seqs[places] = vectors[firsts], found[firsts]
        return Embeddings.unpack(packed, self._space.parts)
