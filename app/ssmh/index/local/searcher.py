"""Searching: this process's shard, brought up to date with SQLite before every answer."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from sqlite3 import Connection
from weakref import WeakKeyDictionary

import numpy as np

from ssmh.arrays import Floats
from ssmh.index import ranking
from ssmh.index.local import segment
from ssmh.index.local.database import Database, State, read_state, select_in
from ssmh.index.local.gathering import Gatherer
from ssmh.index.local.matches import MatchCache, allowed_rows
from ssmh.index.local.segment import read_manifests
from ssmh.index.local.shard import Shard
from ssmh.index.local.vectors import Vectors
from ssmh.index.protocol import Codes, ModelChanged, Page, Query, spread_evenly
from ssmh.index.scoring import Request
from ssmh.index.words import RANKED, Clause, ranked_carriers
from ssmh.waiting import Wait, may_block

QUICK_SECONDS, QUICK_CHANGES = 0.001, 100
"""How long a search on the event loop may wait for the lock, and how many changes it may catch up
with, which takes about as long."""
CACHED_COUNTS = 8  # For one request, under different options.


@dataclass
class _Slot:
    """The latest shard, with the filter conditions that were read for it.

    The service keeps the requests of recent words, and their `match_counts` last as long.
    """

    shard: Shard
    cached: MatchCache = field(default_factory=dict)
    match_counts: WeakKeyDictionary[Request, dict[Hashable, int]] = field(
        default_factory=WeakKeyDictionary
    )


class Searcher:
    """Holds the shard, and answers searches from it. Threads share it."""

    def __init__(self, database: Database, root: Path, ivf_threshold: int) -> None:
        self._database, self._root, self._ivf_threshold = database, root, ivf_threshold
        self._slot: _Slot | None = None
        # Snapshots begin under this lock, so a shard is never ahead of the snapshot that uses it.
        self._lock = threading.Lock()

    def answer(self, model: str, requests: Sequence[Request], query: Query) -> list[Page]:
        """Implement `ItemIndex.answer`."""
        with self._database.reading() as db:
            slot, shard, cached = self._current(db, model)
            allowed = shard.live[query.target]
            if conditions := query.conditions:
                allowed, slot.cached = allowed_rows(db, shard, allowed, conditions, cached)
            pages = []
            for request in requests:
                counted = slot.match_counts.setdefault(request, {}) if request.words else {}
                key = (shard.position, *_counted_by(query))
                source = Gatherer(db, shard, query.target, allowed, self._ivf_threshold)
                found = ranking.page(source, request, query, counted.get(key))
                if key not in counted and len(counted) >= CACHED_COUNTS:
                    counted.clear()
                if not query.facets:  # Those make the count exact further, which others would see.
                    counted[key] = found.match_count
                pages.append(_hits(db, shard, found))
            return pages

    def examples(
        self, model: str, modality: str, key: str | Clause, limit: int
    ) -> tuple[Codes, Floats]:
        """Implement `ItemIndex.examples`."""
        with self._database.reading() as db:
            _, shard, _ = self._current(db, model)
            source = Gatherer(db, shard, modality, shard.live[modality], self._ivf_threshold)
            rows = source.sample(ranked_carriers(key), limit)
            floats = source.embeddings(rows).floats()
            if key == RANKED and (moments := source.moments(rows)):
                photos = np.delete(np.arange(len(rows)), moments.owners)
                floats = np.vstack([floats[photos], moments.embeddings.floats()])
                kept = spread_evenly(len(floats), limit)
                rows, floats = rows[np.append(photos, moments.owners)[kept]], floats[kept]
            return shard.codes(rows)[:, : shard.space.bits // 8], floats

    def revision(self) -> Hashable:
        """Implement `ItemIndex.revision`."""
        with self._database.reading(snapshot=False) as db:
            return read_state(db), self._slot and self._slot.shard.starts

    def refresh(self) -> Shard:
        """Load the newest segments and changes, so that no search has to. Raises ModelChanged."""
        with self._database.reading() as db:
            state, old = read_state(db), self._slot and self._slot.shard
            old = old if old and old.belongs_to(state) else None
            held = old.segments if old else ()
            if state.space:
                segments = segment.load(self._root, state.space, read_manifests(db), held)
                if not old or segments != held:
                    vectors = old.vectors if old else Vectors(state.space, state.side)
                    shard = Shard.of(vectors, segments).advanced(db, state.head)
                    with self._lock:
                        self._slot = _Slot(shard)
        with self._database.reading() as db, self._lock:
            if (state := read_state(db)).space is None:
                raise ModelChanged
            return self._caught_up(db, state).shard

    def _current(self, db: Connection, model: str) -> tuple[_Slot, Shard, MatchCache]:
        """Begin `db`'s snapshot, and return the slot with its shard and cache as of that moment."""
        if not self._lock.acquire(timeout=QUICK_SECONDS):
            may_block(Wait.STORE)
            self._lock.acquire()
        try:
            state = read_state(db)
            state.space_of(model)
            slot = self._caught_up(db, state)
            return slot, slot.shard, slot.cached
        finally:
            self._lock.release()

    def _caught_up(self, db: Connection, state: State) -> _Slot:
        assert state.space
        slot = self._slot
        if not slot or not slot.shard.belongs_to(state) or slot.shard.buried < state.horizon:
            may_block(Wait.STORE)
            segments = segment.load(self._root, state.space, read_manifests(db))
            slot = self._slot = _Slot(Shard.of(Vectors(state.space, state.side), segments))
        if state.head - slot.shard.buried > QUICK_CHANGES:
            may_block(Wait.STORE)
        slot.shard = slot.shard.advanced(db, state.head)
        return slot


def _counted_by(query: Query) -> tuple[Hashable, ...]:
    """The options that the number of matches depends on."""
    options = query.rescore, query.exact, query.max_distance, query.carried, query.order
    return query.target, query.conditions, *options


def _hits(db: Connection, shard: Shard, found: ranking.Found) -> Page:
    seqs = shard.seqs(np.array([hit.key for hit in found.hits], np.int64)).tolist()
    rows = select_in(db, "SELECT seq, id, card FROM items WHERE seq", seqs)
    cards = {seq: (item_id, card) for seq, item_id, card in rows}
    hits = (hit.as_hit(*cards[seq]) for seq, hit in zip(seqs, found.hits, strict=True))
    return Page(filter(None, hits), found.match_count, found.facets)
