"""The Milvus back end: `ItemIndex` on one collection for each model."""

import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import TypeVar

from ssmh.arrays import Floats
from ssmh.errors import SSMHError
from ssmh.index.filters import Filter
from ssmh.index.milvus import pages, rows
from ssmh.index.milvus.claims import LEASE_SECONDS, SWITCH, Claims
from ssmh.index.milvus.collection import ALL_ITEMS, ITEMS, in_requests
from ssmh.index.milvus.connection import BLOCK, Connection, Row
from ssmh.index.milvus.counting import Counted
from ssmh.index.milvus.expressions import all_of, key_of
from ssmh.index.milvus.searching import Search, matching
from ssmh.index.milvus.switching import Collections, Switch
from ssmh.index.milvus.upgrade import copy_outdated, leftovers, upgrade
from ssmh.index.protocol import (
    Codes,
    Counts,
    Encode,
    Encoded,
    ItemIndex,
    ModelChanged,
    OriginalRow,
    Page,
    Query,
    Renewal,
    Rewritten,
    Space,
    Stored,
    one_request,
    same_form,
    spread_evenly,
    the_one,
)
from ssmh.index.records import TRASH, filed_as, intact
from ssmh.index.scoring import Request
from ssmh.index.words import Clause, WordCount, ranked_carriers
from ssmh.items import Item, Original
from ssmh.progress import Progress
from ssmh.settings import Settings

T = TypeVar("T")

_Write = tuple[list[rows.ItemRow], Sequence[str]]
"""Items to store, and the ids of those to remove."""


class MilvusIndex(ItemIndex):
    """An `ItemIndex` in Milvus. The processes that use it need share nothing else."""

    remote = True

    def __init__(self, settings: Settings) -> None:
        self._prefix, self._ivf_threshold = settings.milvus_collection, settings.ivf_threshold
        self._connection = Connection(settings)
        self._collections = Collections(self._connection, self._prefix, settings.milvus_consistency)
        self._claims = Claims(self._connection, self._prefix)
        self._known: Counted | None = None
        self._finding = threading.Lock()
        self._next_sweep = 0.0

    def model(self) -> str | None:
        now = self._read(self._confirmed, None)
        return now.space.model if now else None

    def space(self, model: str) -> Space:
        return self._with_model(model, lambda items: items.space)

    def upsert(self, model: str, items: Sequence[Item], encoded: Encoded) -> None:
        def made(space: Space) -> _Write:
            if space.model != model:
                raise ModelChanged
            return rows.entries(space, items, encoded, rows.next_seqs(len(items))), ()

        def unclaimed(now: Counted) -> bool:
            entries, _ = made(now.space)
            for entry in entries:
                rows.check_size(entry.row)
            handles = [entry.row["handle"] for entry in entries]
            is_safe = self._claims.unopposed(handles, partial(now.write, entries))
            return is_safe and self._collections.is_active(now)

        if not self._with_model(model, unclaimed):
            self._write_claimed([item.id for item in items], (), lambda _, space: made(space))

    def find(self, item_ids: Sequence[str], *, damaged: bool = False) -> dict[str, Item]:
        found = map(rows.item_of, self._find(item_ids, rows.WHOLE, ALL_ITEMS))
        return {item.id: item for item in intact(found, or_damaged=damaged)}

    def rewrite(
        self, item_ids: Sequence[str], change: Callable[[dict[str, Item], str], Rewritten]
    ) -> None:
        def changed(found: list[Row], space: Space) -> _Write:
            stored = {item.id: item for item in intact(map(rows.item_of, found))}
            items, encoded, withdrawn, removed = change(stored, space.model)
            seqs = rows.next_seqs(len(items))
            if encoded is None or not items:
                old, pairs = {rows.id_of(row): row for row in found}, zip(items, seqs, strict=True)
                entries = [rows.keeping_code(space, item, seq, old[item.id]) for item, seq in pairs]
            else:
                entries = rows.entries(space, items, encoded, seqs)
            entries += map(partial(rows.entry, space), withdrawn, rows.next_seqs(len(withdrawn)))
            kept = {item.id for item in (*items, *withdrawn)}
            return entries, [item_id for item_id in removed if item_id not in kept]

        self._write_claimed(item_ids, (*rows.WHOLE, *rows.CODED), changed)

    def filed(self, folder: str) -> Iterable[OriginalRow]:
        where = f"kind == {rows.WITHDRAWN}" if folder == TRASH else ALL_ITEMS
        return self._filed(where, lambda file: file.folder == folder)

    def copies(self, digests: Collection[str]) -> Iterable[OriginalRow]:
        return self._filed(ALL_ITEMS, lambda file: file.digest in digests) if digests else ()

    def get(self, item_id: str) -> Stored | None:
        found = self._stored(lambda items: items.find([key_of(item_id)], rows.STORED, ITEMS))
        return the_one(found)

    def thumbnail(self, item_id: str) -> bytes | None:
        found = self._find([item_id], ["thumbnail"], ITEMS)
        return rows.thumbnail_of(found[0]) if found else None

    def page(self, after: str | None, limit: int, conditions: Filter = ()) -> list[Stored]:
        return self._stored(lambda items: pages.by_id(items, after, limit, conditions))

    def newest(
        self, after: tuple[str, str] | None, limit: int, conditions: Filter = ()
    ) -> list[Stored]:
        return self._stored(lambda items: pages.newest(items, after, limit, conditions))

    def sample(self, limit: int, *, labelled: bool) -> list[Stored]:
        def chosen(items: Counted) -> Iterable[Row]:
            where = f"{ITEMS} and labelled == {str(labelled).lower()}"
            count = items.count(where)
            share = f"handle < {(limit << 63) // count}" if limit < count else ""
            listed = list(items.listing(all_of([where, share])))
            return items.load(listed[:limit], rows.STORED, ITEMS)

        return [each for each in self._stored(chosen) if not each.item.damaged]

    def scan(
        self, *, thumbnails: bool = False, withdrawn: bool = False, damaged: bool = False
    ) -> Iterator[Item]:
        where, fields = ALL_ITEMS if withdrawn else ITEMS, rows.WHOLE if thumbnails else rows.ITEM
        return intact(self._scan(where, fields), or_damaged=damaged)

    def _filed(self, where: str, is_wanted: Callable[[Original], bool]) -> list[OriginalRow]:
        return [
            (item.id, file.stamp, file.digest, file.size, file.state)
            for item in self._scan(where, rows.ITEM)
            if (file := filed_as(item)) and is_wanted(file)
        ]

    def _scan(self, where: str, fields: Sequence[str]) -> Iterator[Item]:
        def load(block: list[Row], now: Counted) -> list[Row]:
            return list(now.load(block, fields, where))

        with closing(pages.WritingOrder()) as order:
            # A second listing finds an item that has moved to another id meanwhile.
            for _ in range(2):
                self._read(lambda now: order.add(now.listing(where)), None)
                for block in in_requests(order.listing(), BLOCK):
                    found: list[Row] = self._read(partial(load, block), [])
                    yield from map(rows.item_of, found)

    def count(self, conditions: Filter) -> int:
        return self._read(lambda items: items.count_items(matching(items, conditions)), 0)

    def counts(self) -> Counts:
        return self._read(lambda now: now.counts(), Counts())

    def words(self, keys: Collection[str]) -> dict[str, WordCount]:
        return self._read(lambda now: now.words(keys), {})

    def complete(self, prefix: str, limit: int) -> list[WordCount]:
        return self._read(lambda now: now.complete(prefix, limit), [])

    def recent_tags(self, limit: int) -> list[WordCount]:
        return self._read(lambda now: now.recent_tags(limit), [])

    def keys_starting(self, prefix: str, limit: int) -> list[str]:
        return self._read(lambda now: now.keys_starting(prefix, limit), [])

    def examples(
        self, model: str, modality: str, key: str | Clause, limit: int
    ) -> tuple[Codes, Floats]:
        def work(items: Counted) -> tuple[Codes, Floats]:
            space = items.space
            ranked = f"{rows.ranked_field(space, modality)} == true"
            listed = items.query(all_of([ranked, items.carrying(ranked_carriers(key))]), ["seq"])
            listed.sort(key=lambda row: row["seq"])
            keys = [listed[place]["key"] for place in spread_evenly(len(listed), limit).tolist()]
            found = items.find_small(keys, ["vector"], ranked)
            vectors = [rows.vector_of(row["vector"], space) for row in found]
            codes, embeddings = rows.unpack_vectors(vectors, space)
            return codes, embeddings.floats()

        return self._with_model(model, work)

    def answer(self, model: str, requests: Sequence[Request], query: Query) -> list[Page]:
        def work(items: Counted) -> list[Page]:
            return list(map(Search(items, query, self._ivf_threshold).hits, requests))

        return self._with_model(model, work)

    def switch(
        self, space: Space, encode: Encode, progress: Progress, renewal: Renewal = same_form
    ) -> None:
        self.model()  # An older format is upgraded first.
        with self._claims.held([SWITCH]) as claim, one_request():
            old = self._collections.active()
            if old and old.space == space:
                self._collections.activate(old)  # This drops any half-filled collection.
                return
            new = self._collections.prepare(space, old)
            activate = partial(self._collections.activate, new)
            if old:
                Switch(old, new, encode, self._claims).run(claim, progress, activate)
            else:
                activate()
            self._known = new

    def maintain(self, *, settle: bool = False) -> None:
        """Remove old claims. Milvus builds and compacts its own indexes."""
        if settle or time.monotonic() > self._next_sweep:
            self._next_sweep = time.monotonic() + LEASE_SECONDS
            self._claims.sweep()

    def drop(self) -> None:
        """Remove all that this store has in Milvus."""
        self._collections.drop_all()
        self._claims.drop()

    def close(self) -> None:
        self._connection.close()

    def _write_claimed(
        self,
        item_ids: Sequence[str],
        fields: Sequence[str],
        change: Callable[[list[Row], Space], _Write],
    ) -> None:
        """Read these fields of the items and write their change, with no other write in between."""
        keys = list(dict.fromkeys(map(key_of, item_ids)))

        def read(known: Counted) -> tuple[Counted, list[Row]]:
            items = self._confirmed(known) or known
            items.catch_up()
            return items, items.find(keys, ("size", *fields))

        if not self._known:
            self.model()  # An upgrade would wait for this write's own claim.
        # Any claim keeps the active collection from changing, so with no ids handle 0 will do.
        with self._claims.held(list(map(rows.handle, item_ids)) or [0]) as claim, one_request():
            if not (result := self._read(read, None)):
                return
            items, found = result
            entries, removed = change(found, items.space)
            sizes = {row["key"]: row["size"] for row in found}
            for entry in entries:
                rows.check_size(entry.row, sizes.get(entry.row["key"], 0))
            claim.confirm([*(entry.row["handle"] for entry in entries), *map(rows.handle, removed)])
            items.write(entries, list(map(key_of, removed)))

    def _find(self, item_ids: Sequence[str], fields: Sequence[str], where: str) -> list[Row]:
        keys = list(map(key_of, item_ids))
        return self._read(lambda now: now.find(keys, fields, where), [])

    def _stored(self, select: Callable[[Counted], Iterable[Row]]) -> list[Stored]:
        return self._read(lambda now: [rows.stored_of(row, now.space) for row in select(now)], [])

    def _with_model(self, model: str, work: Callable[[Counted], T]) -> T:
        """Do the work if this model is the active one. Raises ModelChanged otherwise."""
        known = self._known
        if not (known and known.space.model == model) and self.model() != model:
            raise ModelChanged

        def checked(now: Counted) -> T:
            if now.space.model != model:
                raise ModelChanged
            return work(now)

        if (result := self._read(checked, None)) is None:
            raise ModelChanged
        return result

    def _read(self, work: Callable[[Counted], T], otherwise: T) -> T:
        """Do work on the active collection, or return `otherwise` if there is none.

        The work is repeated if a switch drops the collection meanwhile.
        """
        with one_request():
            now, is_fresh = self._known, False
            while True:
                if now is None:
                    if (now := self._find_active()) is None:
                        return otherwise
                    is_fresh = True
                try:
                    return work(now)
                except SSMHError as error:
                    if not error.code.startswith("milvus_"):
                        raise
                    self._known = None
                    # Looking also loads the collection, which Milvus Lite forgets when it restarts.
                    if is_fresh and self._connection.ask("has_collection", now.name):
                        raise
                    now = None

    def _confirmed(self, known: Counted) -> Counted | None:
        if self._collections.is_active(known):
            return known
        self._known = None
        return self._find_active()

    def _find_active(self) -> Counted | None:
        """Ask Milvus which collection is active, once any of an older format is upgraded."""
        with self._finding:
            if leftovers(self._connection, self._prefix):
                with self._claims.held([SWITCH]) as claim:
                    upgrade(self._connection, self._collections, self._prefix, claim.confirm)
            if not self._known and (items := self._collections.active()):
                if self._collections.is_outdated(items.name):
                    items = copy_outdated(self._collections, self._claims)
                self._known = items
            return self._known
