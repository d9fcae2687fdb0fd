"""Searching: this process's shards, brought up to date with SQLite before every answer."""

import threading
from dataclasses import dataclass, field
from pathlib import Path
from sqlite3 import Connection

import numpy as np
import orjson

from ssmh.index import ranking, records
from ssmh.index.local import segment, tables
from ssmh.index.local.database import Database, State, read_state
from ssmh.index.local.matches import Known, allowed_rows
from ssmh.index.local.segment import Manifest, Segment
from ssmh.index.local.shard import Rows, Shard
from ssmh.index.protocol import Codes, Floats, Hit, ModelChanged, Query

SHORTLIST = 1000
LARGE_SHORTLIST = 200  # Among very many items the best are close together, and time is dearer.


@dataclass
class _Slot:
    shard: Shard
    known: Known = field(default_factory=dict)


class Searcher:
    def __init__(self, database: Database, root: Path) -> None:
        self._database = database
        self._root = root
        self._slots: dict[str, _Slot] = {}
        # Snapshots begin under this lock, so a shard is never ahead of the snapshot that uses it.
        self._lock = threading.Lock()

    def search(self, model: str, codes: Codes, embeddings: Floats, query: Query) -> list[list[Hit]]:
        with self._database.reading() as db:
            with self._lock:
                state = read_state(db)
                if state.space is None or state.space.model != model:
                    raise ModelChanged
                slot = self._caught_up(db, state, query.target)
                shard, known = slot.shard, slot.known
            allowed = None
            if query.filter:
                allowed, slot.known = allowed_rows(db, shard, query.filter, known)
            if query.exclude is not None:
                own = db.execute("SELECT seq FROM items WHERE id = ?", (query.exclude,))
                shard = shard.without(np.array([seq for (seq,) in own], np.int64))
            pages = _pages(shard, segment.pad(codes), embeddings, query, allowed)
            return [_hits(db, shard, page) for page in pages]

    def refresh(self, modality: str) -> Segment:
        """Take up the newest segment and changes, away from the searches' path."""
        with self._database.reading() as db:
            state = read_state(db)
            manifest = read_manifests(db).get(modality)
            slot = self._slots.get(modality)
            if (
                state.space
                and modality in state.space.modalities
                and not (
                    slot
                    and slot.shard.space == state.space
                    and slot.shard.segment.manifest == manifest
                )
            ):
                loaded = segment.load(self._root, state.space, manifest)
                if loaded.manifest is None:
                    return loaded
                shard = Shard.of(state.space, modality, loaded).advanced(db, state.side, state.head)
                with self._lock:
                    self._slots[modality] = _Slot(shard)
        with self._database.reading() as db, self._lock:
            state = read_state(db)
            if state.space is None or modality not in state.space.modalities:
                raise ModelChanged
            return self._caught_up(db, state, modality).shard.segment

    def _caught_up(self, db: Connection, state: State, modality: str) -> _Slot:
        assert state.space
        slot = self._slots.get(modality)
        if not slot or slot.shard.space != state.space or slot.shard.position < state.horizon:
            self._slots = {m: s for m, s in self._slots.items() if s.shard.space == state.space}
            loaded = segment.load(self._root, state.space, read_manifests(db).get(modality))
            slot = self._slots[modality] = _Slot(Shard.of(state.space, modality, loaded))
        slot.shard = slot.shard.advanced(db, state.side, state.head)
        return slot


def read_manifests(db: Connection) -> dict[str, Manifest]:
    rows = db.execute("SELECT modality, manifest FROM segments")
    return {modality: Manifest.unpack(packed) for modality, packed in rows}


def _pages(
    shard: Shard, codes: Codes, embeddings: Floats, query: Query, allowed: Rows | None
) -> list[list[tuple[int, int, float]]]:
    shortlist = LARGE_SHORTLIST if shard.segment.inverted else SHORTLIST
    size = ranking.first_tier(query, shortlist, approximate=shard.approximate and not query.exact)

    def page(row: int, found: ranking.Nearest) -> list[tuple[int, int, float]]:
        return ranking.page(
            query,
            shard.space.bits,
            size,
            found,
            scan=lambda count: shard.nearest(codes[row : row + 1], count, allowed, exact=True)[0],
            score=lambda rows: records.scores(
                shard.embeddings(rows), embeddings[row], cosine=query.cosine
            ),
        )

    return [page(*found) for found in enumerate(shard.nearest(codes, size, allowed, query.exact))]


def _hits(db: Connection, shard: Shard, page: list[tuple[int, int, float]]) -> list[Hit]:
    seqs = shard.seqs(np.array([row for row, _, _ in page], np.int64)).tolist()
    rows = tables.select_in(db, "SELECT seq, id, card FROM items WHERE seq", seqs)
    found = {seq: (item_id, card) for seq, item_id, card in rows}
    return [
        {"id": found[seq][0], "distance": distance, "score": score, **orjson.loads(found[seq][1])}
        for seq, (_, distance, score) in zip(seqs, page, strict=True)
    ]
