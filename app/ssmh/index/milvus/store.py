"""The Milvus back end, put together."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from ssmh.errors import Unavailable
from ssmh.index import records
from ssmh.index.filters import Filter
from ssmh.index.milvus import pages, rows
from ssmh.index.milvus.connection import Connection, Row
from ssmh.index.milvus.expressions import all_of
from ssmh.index.milvus.ledger import Ledger, State
from ssmh.index.milvus.searching import Search
from ssmh.index.milvus.snapshot import Snapshot
from ssmh.index.milvus.switching import Switch
from ssmh.index.milvus.upgrade import upgrade
from ssmh.index.milvus.vocabulary import Vocabulary, counted
from ssmh.index.milvus.writer import Writer
from ssmh.index.protocol import (
    Census,
    Change,
    Codes,
    Encoded,
    Filed,
    Floats,
    Hit,
    ModelChanged,
    Query,
    Renewal,
    Rewritten,
    Space,
    Stored,
    as_they_are,
    change_of_one,
    spread_evenly,
)
from ssmh.index.scoring import Request
from ssmh.index.words import RANKED, Every, WordCount, term
from ssmh.items import Item
from ssmh.locks import locked
from ssmh.progress import Progress
from ssmh.settings import Settings

T = TypeVar("T")

_WHOLE = (*rows.ITEM_FIELDS, "thumbnail")


class MilvusIndex:
    """An `ItemIndex` in Milvus. Its processes take turns to write, by locks in the model store."""

    remote = True

    def __init__(self, settings: Settings) -> None:
        self._prefix = settings.milvus_collection
        self._ivf_threshold = settings.ivf_threshold
        self._connection = Connection(settings)
        self._vocabulary = Vocabulary(self._connection, self._prefix)
        self._locks = settings.model_store / f".milvus-{self._prefix}"

    @cached_property
    def _writer(self) -> Writer:
        """Made at first use, when Milvus may be up, and only once an older format is upgraded."""
        ledger = Ledger(self._connection, self._prefix)
        writer = Writer(self._connection, ledger, self._vocabulary, self._locks)
        upgrade(writer, self._prefix)
        return writer

    @property
    def _ledger(self) -> Ledger:
        return self._writer.ledger

    def model(self) -> str | None:
        space = self._ledger.read(census=False).space
        return space.model if space else None

    def upsert(self, model: str, items: Sequence[Item], encoded: Encoded) -> None:
        described = _described(items)
        with self._writer.turn() as state:
            if state.space is None or state.space.model != model:
                raise ModelChanged
            now = Snapshot(self._connection, state, withdrawn=True)
            old = now.find([item.id for item in items], rows.ITEM_FIELDS)
            new = rows.with_codes(described, items, now.space, encoded)
            self._writer.replace(state, old, new, items)

    def update(self, item_id: str, change: Callable[[Item, str], Encoded]) -> bool:
        found: list[Item] = []
        self.update_many([item_id], change_of_one(change, found))
        return bool(found)

    def update_many(self, item_ids: Sequence[str], change: Change) -> None:
        with self._writer.turn() as state:
            if state.space is None:
                return
            ids = list(dict.fromkeys(item_ids))
            found = Snapshot(self._connection, state).find(ids, _WHOLE)
            if old := {rows.id_of(row): row for row in found}:
                stored = [rows.item_of(old[item_id]) for item_id in ids if item_id in old]
                items, encoded = change(stored, state.space.model)
                if items:
                    described = [rows.describe(i, rows.thumbnail_of(old[i.id])) for i in items]
                    new = rows.with_codes(described, items, state.space, encoded)
                    self._writer.replace(state, [old[item.id] for item in items], new, items)

    def find(self, item_ids: Sequence[str]) -> dict[str, Item]:
        found = self._read(lambda state: self._whole(state, item_ids))
        return {item_id: rows.whole_item_of(row) for item_id, row in found.items()}

    def rewrite(
        self, item_ids: Sequence[str], change: Callable[[dict[str, Item], str], Rewritten]
    ) -> None:
        with self._writer.turn() as state:
            if state.space is None:
                return
            old = self._whole(state, item_ids)
            stored = {item_id: rows.whole_item_of(row) for item_id, row in old.items()}
            items, encoded, withdrawn, removed = change(stored, state.space.model)
            new = rows.without_codes(_described(withdrawn), state.space)
            if items:
                new += rows.with_codes(_described(items), items, state.space, encoded)
            named = {*removed, *(item.id for item in (*items, *withdrawn))}
            old |= self._whole(state, list(named.difference(item_ids)))
            dead = [row for item_id, row in old.items() if item_id in named]
            if dead or new:
                self._writer.replace(state, dead, new, items)

    def filed(self, folder: str) -> Iterable[Filed]:
        return [
            (item.id, file.stamp, file.digest, file.size, file.state)
            for item in self.scan(withdrawn=True)
            if (file := item.original) and file.folder == folder
        ]

    def delete(self, item_id: str) -> bool:
        with self._writer.turn() as state:
            if old := self._find(state, item_id, rows.ITEM_FIELDS):
                self._writer.replace(state, old, [], [])
        return bool(old)

    def get(self, item_id: str) -> Stored | None:
        found = self._stored(lambda now: now.find([item_id], rows.STORED_FIELDS))
        return found[0] if found else None

    def labels(self, item_ids: Sequence[str]) -> dict[str, tuple[str, ...]]:
        found = self._stored(lambda now: now.find(item_ids, rows.STORED_FIELDS))
        return {stored.item.id: stored.item.labels for stored in found if stored.item.labels}

    def thumbnail(self, item_id: str) -> bytes | None:
        found = self._read(lambda state: self._find(state, item_id, ["thumbnail"]))
        return rows.thumbnail_of(found[0]) if found else None

    def page(self, after: str | None, limit: int, conditions: Filter = ()) -> list[Stored]:
        return self._stored(lambda now: pages.by_id(now, after, limit, conditions))

    def newest(
        self, after: tuple[str, str] | None, limit: int, conditions: Filter = ()
    ) -> list[Stored]:
        return self._stored(lambda now: pages.newest(now, after, limit, conditions))

    def sample(self, limit: int, *, labelled: bool) -> list[Stored]:
        census = self.census()
        count = census.labelled if labelled else census.items - census.labelled
        share = f"handle < {(limit << 63) // count}" if limit < count else ""
        where = all_of([f"labelled == {str(labelled).lower()}", share])
        return self._stored(lambda now: now.by_id(where, rows.STORED_FIELDS, limit))

    def scan(self, *, thumbnails: bool = False, withdrawn: bool = False) -> Iterator[Item]:
        fields = _WHOLE if thumbnails else rows.ITEM_FIELDS
        # While this is held, writers keep relics of the dead and no collection is dropped.
        with locked(self._writer.scan_lock, shared=True):
            with locked(self._writer.write_lock, shared=True):
                state = self._ledger.read(census=False)
            if state.space is None:
                return
            then = Snapshot(self._connection, state, relics=True, withdrawn=withdrawn)
            for block, _ in then.by_age(0, fields):
                items = map(rows.whole_item_of, block)
                yield from (item for item in items if withdrawn or not item.withdrawn)

    def census(self) -> Census:
        return self._ledger.read().census

    def words(self, keys: Collection[str]) -> dict[str, WordCount]:
        ledger = self._ledger
        return counted(self._vocabulary.versions(keys), ledger.read(census=False))

    def complete(self, prefix: str, limit: int) -> list[WordCount]:
        listed = self._vocabulary.written(prefix)
        return self._first(listed, limit, lambda word: (-word.written, word.key), "written")

    def recent_tags(self, limit: int) -> list[WordCount]:
        listed = self._vocabulary.tags()
        return self._first(listed, limit, lambda word: (-word.changed, word.key), "tagged")

    def examples(self, model: str, modality: str, key: str, limit: int) -> tuple[Codes, Floats]:
        def work(now: Snapshot) -> tuple[Codes, Floats]:
            ranked = f"{rows.ranked_field(now.space, modality)} == true"
            where = all_of([ranked, now.carrying(Every((term(key), RANKED)))])
            seqs = np.array(sorted(row["seq"] for row in now.query(where, ["seq"])), int)
            chosen = seqs[spread_evenly(len(seqs), limit)].tolist()
            found = now.having("seq", chosen, ["seq", "vector"])
            found.sort(key=lambda row: row["seq"])
            vectors = [rows.vector_of(row, now.space) for row in found]
            return rows.codes_of(vectors, now.space), rows.embeddings_of(
                vectors, now.space
            ).floats()

        return self._under(model, work)

    def search(self, model: str, codes: Codes, embeddings: Floats, query: Query) -> list[list[Hit]]:
        return self._answer(model, lambda space: query.requests(space, codes, embeddings), query)

    def answer(self, model: str, requests: Sequence[Request], query: Query) -> list[list[Hit]]:
        return self._answer(model, lambda _: requests, query)

    def switch(
        self,
        space: Space,
        encode: Callable[[Sequence[Item]], Encoded],
        progress: Progress,
        renewal: Renewal = as_they_are,
    ) -> None:
        with locked(self._writer.switch_lock):
            Switch(self._writer, self._prefix, space, encode, progress, renewal).run()
        self._writer.tidy()

    def maintain(self, *, settle: bool = False) -> None:
        self._writer.tidy()  # Milvus builds and compacts its own indexes.

    def close(self) -> None:
        self._connection.close()

    def _answer(
        self, model: str, requests: Callable[[Space], Sequence[Request]], query: Query
    ) -> list[list[Hit]]:
        def work(now: Snapshot) -> list[list[Hit]]:
            return list(map(Search(now, query, self._ivf_threshold).hits, requests(now.space)))

        return self._under(model, work)

    def _under(self, model: str, work: Callable[[Snapshot], T]) -> T:
        def checked(state: State) -> T:
            if state.space is None or state.space.model != model:
                raise ModelChanged
            return work(Snapshot(self._connection, state))

        return self._read(checked)

    def _first(
        self,
        listed: Iterable[WordCount],
        limit: int,
        order: Callable[[WordCount], tuple[int, str]],
        count: str,
    ) -> list[WordCount]:
        """A listing may hold versions that do not count, so its leaders are looked up."""
        self.model()  # An older format has no words until it is upgraded.
        leaders = self.words({word.key for word in sorted(listed, key=order)[: 2 * limit]})
        return sorted((w for w in leaders.values() if getattr(w, count)), key=order)[:limit]

    def _read(self, work: Callable[[State], T]) -> T:
        """Read beside the writers. If one removed a row meanwhile, read again while they wait."""
        before = self._ledger.read(census=False)
        try:
            result = work(before)
            if self._is_whole(before):
                return result
        except (KeyError, Unavailable):
            if self._is_whole(before):
                raise
        with locked(self._writer.write_lock, shared=True):
            return work(self._ledger.read(census=False))

    def _is_whole(self, before: State) -> bool:
        after = self._ledger.read(census=False)
        return after.collection == before.collection and after.last_death <= before.head

    def _stored(self, select: Callable[[Snapshot], Iterable[Row]]) -> list[Stored]:
        def work(state: State) -> list[Stored]:
            if state.space is None:
                return []
            now = Snapshot(self._connection, state)
            return [rows.stored_of(row, now.space) for row in select(now)]

        return self._read(work)

    def _find(self, state: State, item_id: str, fields: Sequence[str]) -> list[Row]:
        return Snapshot(self._connection, state).find([item_id], fields) if state.space else []

    def _whole(self, state: State, item_ids: Sequence[str]) -> dict[str, Row]:
        if state.space is None:
            return {}
        found = Snapshot(self._connection, state, withdrawn=True).find(item_ids, _WHOLE)
        return {rows.id_of(row): row for row in found}


def _described(items: Sequence[Item]) -> list[Row]:
    return [rows.describe(item, records.thumbnail_of(item)) for item in items]
