"""Reading and writing items inside a transaction."""

import os
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from itertools import starmap
from sqlite3 import Connection
from typing import Any

import orjson

from ssmh.arrays import Floats
from ssmh.features.words.carried import Carried, indexed_words
from ssmh.index import records
from ssmh.index.filters import Value, facets
from ssmh.index.local import vectors, vocabulary
from ssmh.index.local.database import as_json, insert_many, read_state, select_in
from ssmh.index.local.postings import pack_terms
from ssmh.index.protocol import Counts, Encoded, Renewal, Space, Stored
from ssmh.index.words import count_words, terms_of
from ssmh.items import Form, Item

_BY_NUMBER = ("items", "facets", "codes_0", "codes_1", "next_inputs")


class Rows:
    """Items in the form to insert. An upsert makes this before it takes the write lock."""

    def __init__(self, items: Sequence[Item], *, with_words: bool = True) -> None:
        self.items = items
        cards = [records.card(item, records.thumbnail_of(item) is not None) for item in items]
        self.cards = list(map(records.pack_card, (item.id for item in items), cards))
        self.facets = list(map(facets, cards))
        self.inputs = [records.pack_inputs(item) for item in items]
        self.words = list(map(indexed_words, items)) if with_words else []
        self.counts = tally(items if with_words else ())


def insert(db: Connection, rows: Rows, encoded: Encoded) -> None:
    """Write items under new numbers, in place of any with the same ids."""
    state = read_state(db)
    assert state.space
    seqs = range(state.head + 1, state.head + 1 + len(rows.items))
    ids = [item.id for item in rows.items]
    removed = _remove(db, dict(zip(ids, seqs, strict=True)))
    _insert_items(db, seqs, rows)
    insert_codes(db, state.side, state.space, seqs, rows.items, rows.words, encoded)
    insert_originals(db, rows.items)
    counts = rows.counts.copy()
    counts.subtract(tally(removed))
    add_counts(db, counts)
    vocabulary.add_counts(db, count_words(rows.words, map(indexed_words, removed)), seqs[-1])
    db.execute("UPDATE state SET head = ?", (seqs[-1],))


def renumber(db: Connection, rows: Rows) -> None:
    """Do as `insert` does for stored items whose codes and words stay."""
    ids, state = [item.id for item in rows.items], read_state(db)
    old = list(map(dict(select_in(db, "SELECT id, seq FROM items WHERE id", ids)).get, ids))
    seqs, codes = range(state.head + 1, state.head + 1 + len(old)), f"codes_{state.side}"
    insert_many(db, "tombstones", [n for pair in zip(seqs, old, strict=True) for n in pair], 2)
    db.execute(
        f"INSERT INTO {codes} SELECT moved.seq, modalities, vector, terms FROM tombstones AS moved "
        f"CROSS JOIN {codes} ON {codes}.seq = dead WHERE moved.seq > ?",
        [state.head],
    )
    for table in _BY_NUMBER:
        select_in(db, f"DELETE FROM {table} WHERE seq", old)
    _insert_items(db, seqs, rows)
    db.execute("UPDATE state SET head = ?", (seqs[-1],))


def _insert_items(db: Connection, seqs: range, rows: Rows) -> None:
    values = zip(seqs, rows.items, rows.cards, rows.inputs, strict=True)
    cells = [c for seq, item, *rest in values for c in (seq, item.id, bool(item.labels), *rest)]
    insert_many(db, "items", cells, 5)
    found = zip(seqs, rows.facets, strict=True)
    insert_many(db, "facets", [c for seq, pairs in found for p in pairs for c in (seq, *p)], 3)


def insert_codes(
    db: Connection,
    side: int,
    space: Space,
    seqs: Sequence[int],
    items: Sequence[Item],
    words: Iterable[dict[str, Carried]],
    encoded: Encoded,
) -> None:
    """Write the items' codes, embeddings and terms to the table `codes_0` or `codes_1`."""
    cells: list[Any] = []
    stored, usables = vectors.pack(space, items, encoded), encoded.usable[: len(items)].tolist()
    for seq, item, own, usable, vector in zip(seqs, items, words, usables, stored, strict=True):
        flags, terms = search_columns(space, item, own, usable=usable)
        cells += (seq, flags, vector, terms)
    insert_many(db, f"codes_{side}", cells, 4)


def search_columns(
    space: Space, item: Item, words: dict[str, Carried], *, usable: bool
) -> tuple[str, bytes]:
    """Return the values of an item's columns `modalities` and `terms`."""
    flags = ["1" if (usable or words) and name in item.inputs else "0" for name in space.modalities]
    return "".join(flags), pack_terms(terms_of(words, usable=usable))


def withdraw(db: Connection, items: Sequence[Item]) -> None:
    """Store items as withdrawn, in place of any with the same ids."""
    delete(db, [item.id for item in items])
    rows = Rows(items, with_words=False)
    packed = zip([item.id for item in items], rows.cards, rows.inputs, strict=True)
    db.executemany("INSERT INTO withdrawn VALUES (?, ?, ?)", packed)
    insert_originals(db, items)


def delete(db: Connection, ids: Sequence[str]) -> None:
    """Remove items, withdrawn or not."""
    head = read_state(db).head
    seqs = range(head + 1, head + 1 + len(ids))
    removed = _remove(db, dict(zip(ids, seqs, strict=True)))
    select_in(db, "DELETE FROM thumbnails WHERE id", ids)
    if removed:
        add_counts(db, Counter({name: -count for name, count in tally(removed).items()}))
        vocabulary.add_counts(db, count_words((), map(indexed_words, removed)), seqs[-1])
        db.execute("UPDATE state SET head = ?", (seqs[-1],))


def _remove(db: Connection, changes: dict[str, int]) -> list[Item]:
    """Remove the items that exist, each with a tombstone under its change's number."""
    old = select_in(db, "SELECT seq, id, card, inputs FROM items WHERE id", list(changes))
    for table in _BY_NUMBER:
        select_in(db, f"DELETE FROM {table} WHERE seq", [row[0] for row in old])
    filed = select_in(db, "SELECT id FROM originals WHERE id", list(changes))
    for table in ("originals", "withdrawn"):
        select_in(db, f"DELETE FROM {table} WHERE id", [row[0] for row in filed])
    insert_many(db, "tombstones", [cell for row in old for cell in (changes[row[1]], row[0])], 2)
    return [records.unpack_item(*row[1:])[0] for row in old]


def insert_originals(db: Connection, items: Sequence[Item]) -> None:
    """File the items under the folders that they came from."""
    cells: list[Any] = []
    for item in items:
        if file := records.filed_as(item):
            folder = os.fsencode(file.folder)
            cells += (item.id, folder, file.stamp, file.digest, file.size, file.state)
    insert_many(db, "originals", cells, 6)


def set_thumbnails(db: Connection, items: Sequence[Item]) -> None:
    """Replace the items' thumbnails. An item that comes without one loses the old one."""
    select_in(db, "DELETE FROM thumbnails WHERE id", [item.id for item in items])
    thumbnails = [(item.id, records.pack_thumbnail(item)) for item in items]
    db.executemany("INSERT INTO thumbnails VALUES (?, ?)", [row for row in thumbnails if row[1]])


def find(db: Connection, ids: Sequence[str], *, damaged: bool = False) -> dict[str, Item]:
    """Implement `ItemIndex.find`."""
    rows = select_in(db, f"{_select_whole('items')} WHERE id", ids)
    rows += select_in(db, f"{_select_whole('withdrawn')} WHERE id", ids)
    found = list(starmap(records.unpack_whole, rows))
    for item in found:
        item.damaged &= not item.inputs  # Its edits outlive its thumbnail.
    return {item.id: item for item in records.intact(found, or_damaged=damaged)}


def scan(db: Connection, *, thumbnails: bool, withdrawn: bool) -> Generator[Item, None, None]:
    """Yield the items, damaged ones too, oldest write first, and then any withdrawn ones."""
    statements = [f"{_select_whole('items', thumbnails=thumbnails)} ORDER BY seq"]
    if withdrawn:
        statements.append(_select_whole("withdrawn", thumbnails=thumbnails))
    for statement in statements:
        # A half-read statement would hold its snapshot for the next reader.
        with closing(db.execute(statement)) as rows:
            yield from starmap(records.unpack_whole, rows)


def _select_whole(table: str, *, thumbnails: bool = True) -> str:
    jpeg = f"ifnull((SELECT jpeg FROM thumbnails WHERE id = {table}.id), x'')"
    return f"SELECT id, card, inputs, {jpeg if thumbnails else 'NULL'} FROM {table}"


def select_stored(db: Connection, clause: str, values: Sequence[Any]) -> list[Stored]:
    """Read the items that an SQL clause selects, with their codes."""
    state = read_state(db)
    if state.space is None:
        return []
    rows = db.execute(
        f"SELECT id, card, inputs, vector FROM items JOIN codes_{state.side} USING (seq) {clause}",
        values,
    )
    found, space = [], state.space
    for *packed, vector in rows:
        item, has_thumbnail = records.unpack_item(*packed)
        code = (vectors.checked(vector, space) or b"")[: space.bits // 8]
        item.damaged |= not code
        found.append(Stored(item, has_thumbnail, space.model, code))
    return found


def read_values(db: Connection, seqs: Sequence[int], key: str) -> list[list[Value]]:
    """Return each of these items' values under a key."""
    found: dict[int, list[Value]] = {seq: [] for seq in seqs}
    statement = (
        "SELECT seq, facets.value FROM json_each(?) AS listed "
        "CROSS JOIN facets ON seq = listed.value AND facets.key = ?"
    )
    for seq, value in db.execute(statement, (as_json(found), key)):
        found[seq].append(value)
    return [found[seq] for seq in seqs]


def read_features(db: Connection, seqs: Sequence[int], modality: str) -> list[Floats | None]:
    """Return these items' features of a modality, with None for one that has none."""
    rows = select_in(db, "SELECT seq, id, inputs FROM items WHERE seq", seqs)
    found = {seq: records.packed_features(key, inputs, modality) for seq, key, inputs in rows}
    return [found[seq] for seq in seqs]


def read_frame_features(db: Connection, seqs: Sequence[int], modality: str) -> list[Floats | None]:
    """Return the features of frames, given the number of each one's item. Those come in runs."""
    rows = select_in(db, "SELECT seq, id, card, inputs FROM items WHERE seq", sorted(set(seqs)))
    stills = {seq: iter(records.unpack_item(*packed)[0].stills()) for seq, *packed in rows}
    found = (next(stills[seq], None) for seq in seqs)
    return [records.features_of(still, modality) if still else None for still in found]


def renew_inputs(db: Connection, renewal: Renewal) -> None:
    """Give the items the inputs that a change of model has made for them."""
    db.execute(
        "UPDATE items SET inputs = (SELECT inputs FROM next_inputs WHERE seq = items.seq) "
        "WHERE seq IN (SELECT seq FROM next_inputs)"
    )
    db.execute("DELETE FROM next_inputs")
    counts: Counter[tuple[Any, ...]] = Counter()
    for form, count in read_counts(db).forms.items():
        counts["form", *form] -= count
        counts["form", *renewal(form)] += count
    add_counts(db, counts)


def read_counts(db: Connection) -> Counts:
    """Read the totals that every write keeps up to date."""
    counts = Counts()
    for name, count in db.execute("SELECT name, count FROM counts"):
        match orjson.loads(name):
            case ["items"]:
                counts.items = count
            case ["labelled"]:
                counts.labelled = count
            case ["label", label]:
                counts.labels[label] = count
            case ["form", *form]:
                counts.forms[Form(*form)] = count
    return counts


def read_count(db: Connection, name: str = "items") -> int:
    """Read one total alone."""
    found = db.execute("SELECT count FROM counts WHERE name = ?", [orjson.dumps([name])])
    return sum(count for (count,) in found)


def tally(items: Sequence[Item]) -> Counter[tuple[Any, ...]]:
    """Count the items under the keys of the table `counts`."""
    counts: Counter[tuple[Any, ...]] = Counter()
    counts["items",] = len(items)
    counts["damaged",] = sum(item.damaged for item in items)  # Only ever taken away.
    counts["labelled",] = sum(bool(item.labels) for item in items)
    counts.update(("label", label) for item in items for label in item.labels)
    counts.update(("form", *form) for item in items for form in item.forms())
    return counts


def add_counts(db: Connection, counts: Counter[tuple[Any, ...]]) -> None:
    """Add a `tally` to the totals."""
    changes = [(orjson.dumps(name), count) for name, count in counts.items() if count]
    db.executemany(
        "INSERT INTO counts VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET count = count + ?2",
        changes,
    )
    fallen = [name for name, count in changes if count < 0]
    select_in(db, "DELETE FROM counts WHERE count = 0 AND name", fallen)
