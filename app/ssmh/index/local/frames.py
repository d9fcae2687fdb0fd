"""Reading the embeddings of videos' frames, which follow their item's own in its stored vector."""

from sqlite3 import Connection

import numpy as np

from ssmh.arrays import Floats, Ints
from ssmh.index import records
from ssmh.index.candidates import Moments
from ssmh.index.local import tables
from ssmh.index.protocol import Space


def read(db: Connection, side: int, space: Space, seqs: Ints) -> Moments:
    """Return the frames of those of these items that have any, and are neither gone nor damaged."""
    statement = f"SELECT seq, vector FROM codes_{side} WHERE seq"
    stored = dict(tables.select_in(db, statement, seqs.tolist()))
    runs = [tables.frames_in(stored.get(seq, b""), space) for seq in seqs.tolist()]
    width = tables.SECOND.itemsize + space.packed_bytes
    rows = np.frombuffer(b"".join(runs), np.uint8).reshape(-1, width)
    seconds, packed = np.hsplit(rows, [tables.SECOND.itemsize])
    owners = np.arange(len(seqs)).repeat([len(run) // width for run in runs])
    embeddings = records.Embeddings.unpack(packed, space.parts)
    return Moments(owners, seconds.copy().view(tables.SECOND)[:, 0], embeddings)


def features(db: Connection, seqs: Ints, modality: str) -> list[Floats | None]:
    """Return the features of frames, given the number of each one's item. Those come in runs."""
    statement = "SELECT seq, id, card, inputs FROM items WHERE seq"
    rows = tables.select_in(db, statement, np.unique(seqs).tolist())
    stills = {seq: iter(records.unpack_item(*packed)[0].stills()) for seq, *packed in rows}
    found = (next(stills[seq], None) for seq in seqs.tolist())
    return [records.features_of(still, modality) if still else None for still in found]
