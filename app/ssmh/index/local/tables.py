"""Reading and writing items inside a transaction."""

import os
import zlib
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import starmap
from operator import length_hint
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.arrays import Floats, Ints
from ssmh.features.words.aliases import indexed_words
from ssmh.features.words.carried import Carried
from ssmh.index import records
from ssmh.index.filters import Value, facets
from ssmh.index.local import vocabulary
from ssmh.index.local.database import State, read_state
from ssmh.index.local.postings import Postings, pack_terms
from ssmh.index.protocol import Counts, Encoded, Renewal, Space, Stored
from ssmh.index.words import count_words, term, terms_of
from ssmh.items import Form, Item

SECOND = np.dtype("<f8")
"""In a stored vector, a video's frames follow its own embedding, each as its second and its own."""
FRAMED = term("\0frames")  # Postings list the videos under it.
ROWS_PER_BLOCK = 8192  # Rows are read in blocks to bound the memory.
_PER_STATEMENT = 500  # Ids or rows. Their values stay far below SQLite's limit of 32,766.
_CRC_BYTES, _CRC_RESIDUE = 4, 0x2144DF1C  # The CRC-32 of anything that ends with its own.
_BY_NUMBER = ("items", "facets", "codes_0", "codes_1", "next_inputs")


class VectorBlock(NamedTuple):
    """Some items' change numbers, their stored vectors, their modalities and their terms.

    A row of `vectors` is a code and then a packed embedding. `modalities` is `(items, modalities)`.
    `postings` counts rows from the block's start.
    """

    seqs: Ints
    vectors: NDArray[np.uint8]
    modalities: NDArray[np.bool_]
    postings: Postings


class Rows:
    """Items in the form to insert. An upsert makes this before it takes the write lock."""

    def __init__(
        self, items: Sequence[Item], has_thumbnail: Iterable[bool], *, with_words: bool = True
    ) -> None:
        self.items = items
        cards = list(map(records.card, items, has_thumbnail))
        self.cards = list(map(records.pack_card, (item.id for item in items), cards))
        self.facets = list(map(facets, cards))
        self.inputs = [records.pack_inputs(item) for item in items]
        self.words = list(map(indexed_words, items)) if with_words else []
        self.counts = tally(items if with_words else ())


def insert(db: Connection, state: State, rows: Rows, encoded: Encoded) -> None:
    """Write items under new numbers, in place of any with the same ids."""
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


def renumber(db: Connection, state: State, rows: Rows, old: Sequence[int]) -> None:
    """Do as `insert` does for items whose codes and words stay. `old` are their numbers so far."""
    seqs, codes = range(state.head + 1, state.head + 1 + len(old)), f"codes_{state.side}"
    _insert_many(db, "tombstones", [n for pair in zip(seqs, old, strict=True) for n in pair], 2)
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
    _insert_many(db, "items", cells, 5)
    found = zip(seqs, rows.facets, strict=True)
    _insert_many(db, "facets", [c for seq, pairs in found for p in pairs for c in (seq, *p)], 3)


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
    packed, end = records.pack_embeddings(encoded.embeddings, space.parts), len(items)
    vectors = np.hstack([encoded.codes[:end], packed[:end]])
    cells: list[Any] = []
    for seq, item, own, usable, vector in zip(
        seqs, items, words, encoded.usable[:end].tolist(), vectors, strict=True
    ):
        flags, terms = search_columns(space, item, own, usable=usable)
        if video := item.video():
            seconds = np.array(video[1].at, SECOND)[:, None].view(np.uint8)
            start, end = end, end + len(seconds)
            vector = np.append(vector, np.hstack([seconds, packed[start:end]]))
        cells += (
            seq,
            flags,
            vector.tobytes() + zlib.crc32(vector).to_bytes(_CRC_BYTES, "little"),
            terms,
        )
    _insert_many(db, f"codes_{side}", cells, 4)


def checked_vector(stored: bytes, space: Space) -> bytes | None:
    """Return a code and its embedding, or None if they are damaged. Older rows have no checksum."""
    size = space.bits // 8 + space.packed_bytes
    if isinstance(stored, bytes) and (len(stored) == size or zlib.crc32(stored) == _CRC_RESIDUE):
        return stored[:size]
    return None


def frames_in(stored: bytes, space: Space) -> bytes:
    """Return what a stored vector holds of a video's frames, which is nothing if it is damaged."""
    own = checked_vector(stored, space)
    return stored[len(own) : -_CRC_BYTES] if own else b""


def search_columns(
    space: Space, item: Item, words: dict[str, Carried], *, usable: bool
) -> tuple[str, bytes]:
    """Return the values of an item's columns `modalities` and `terms`."""
    flags = ["1" if (usable or words) and name in item.inputs else "0" for name in space.modalities]
    return "".join(flags), pack_terms(terms_of(words, usable=usable))


def withdraw(db: Connection, items: Sequence[Item]) -> None:
    """Store items as withdrawn, in place of any with the same ids."""
    delete(db, [item.id for item in items])
    for item in items:
        card = records.pack_card(
            item.id, records.card(item, records.thumbnail_of(item) is not None)
        )
        db.execute(
            "INSERT INTO withdrawn VALUES (?, ?, ?)", (item.id, card, records.pack_inputs(item))
        )
    insert_originals(db, items)


def delete(db: Connection, ids: Sequence[str]) -> int:
    """Remove items, withdrawn or not, and return how many of them were visible."""
    head = read_state(db).head
    seqs = range(head + 1, head + 1 + len(ids))
    removed = _remove(db, dict(zip(ids, seqs, strict=True)))
    select_in(db, "DELETE FROM thumbnails WHERE id", ids)
    if removed:
        add_counts(db, Counter({name: -count for name, count in tally(removed).items()}))
        vocabulary.add_counts(db, count_words((), map(indexed_words, removed)), seqs[-1])
        db.execute("UPDATE state SET head = ?", (seqs[-1],))
    return len(removed)


def _remove(db: Connection, changes: dict[str, int]) -> list[Item]:
    """Remove the items that exist, each with a tombstone under its change's number."""
    old = select_in(db, "SELECT seq, id, card, inputs FROM items WHERE id", list(changes))
    for table in _BY_NUMBER:
        select_in(db, f"DELETE FROM {table} WHERE seq", [row[0] for row in old])
    filed = select_in(db, "SELECT id FROM originals WHERE id", list(changes))
    for table in ("originals", "withdrawn"):
        select_in(db, f"DELETE FROM {table} WHERE id", [row[0] for row in filed])
    _insert_many(db, "tombstones", [cell for row in old for cell in (changes[row[1]], row[0])], 2)
    return [records.unpack_item(*row[1:])[0] for row in old]


def insert_originals(db: Connection, items: Sequence[Item]) -> None:
    """File the items under the folders that they came from."""
    cells: list[Any] = []
    for item in items:
        if file := records.filed_as(item):
            folder = os.fsencode(file.folder)
            cells += (item.id, folder, file.stamp, file.digest, file.size, file.state)
    _insert_many(db, "originals", cells, 6)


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


def select_in(db: Connection, statement: str, values: Sequence[Any]) -> list[Any]:
    """Run `statement IN (values)` in pieces that SQLite accepts, and return all rows."""
    rows = []
    for start in range(0, len(values), _PER_STATEMENT):
        part = values[start : start + _PER_STATEMENT]
        rows += db.execute(f"{statement} IN ({','.join('?' * len(part))})", part).fetchall()
    return rows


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
        code = (checked_vector(vector, space) or b"")[: space.bits // 8]
        item.damaged |= not code
        found.append(Stored(item, has_thumbnail, space.model, code))
    return found


def read_vectors(
    db: Connection, side: int, space: Space, after: int, until: int
) -> Iterator[VectorBlock]:
    """Yield blocks of the findable items that the changes from `after` to `until` wrote."""
    statement = (
        f"SELECT seq, vector, modalities, terms FROM codes_{side} "
        "WHERE seq > ? AND seq <= ? AND instr(modalities, '1') ORDER BY seq LIMIT ?"
    )
    while block := db.execute(statement, (after, until, ROWS_PER_BLOCK)).fetchall():
        seqs, vectors, flags, terms = zip(*block, strict=True)
        joined = _joined(db, space, seqs, vectors)
        has = np.frombuffer("".join(flags).encode(), np.uint8).reshape(len(block), -1) == ord("1")
        plain, mark = joined.shape[1] + _CRC_BYTES, pack_terms([FRAMED])
        pairs = zip(terms, vectors, strict=True)
        marked = [own + mark if length_hint(vector) > plain else own for own, vector in pairs]
        yield VectorBlock(np.array(seqs), joined, has, Postings.of(marked))
        after = seqs[-1]


def read_some_vectors(
    db: Connection, side: int, space: Space, seqs: Ints
) -> tuple[Ints, NDArray[np.uint8]]:
    """Return the sorted numbers of those of these items that exist, and their stored vectors."""
    statement = f"SELECT seq, vector FROM codes_{side} WHERE seq"
    rows = sorted(select_in(db, statement, np.sort(seqs).tolist()))
    found = [row[0] for row in rows]
    return np.array(found, np.int64), _joined(db, space, found, [row[1] for row in rows])


def _joined(
    db: Connection, space: Space, seqs: Sequence[int], stored: Sequence[bytes]
) -> NDArray[np.uint8]:
    """Stack stored vectors without their checksums. A damaged one becomes zeros."""
    size = space.bits // 8 + space.packed_bytes
    with suppress(TypeError, ValueError):  # All at once is quicker, where all are sound and alike.
        if set(map(zlib.crc32, stored)) == {_CRC_RESIDUE} and len(set(map(len, stored))) == 1:
            return np.frombuffer(b"".join(stored), np.uint8).reshape(len(stored), -1)[:, :size]
    vectors = [checked_vector(each, space) for each in stored]
    if None in vectors:
        spoilt = [seq for seq, vector in zip(seqs, vectors, strict=True) if not vector]
        for (item_id,) in select_in(db, "SELECT id FROM items WHERE seq", spoilt):
            records.warn_of_damage(item_id)
    joined = b"".join([vector or bytes(size) for vector in vectors])
    return np.frombuffer(joined, np.uint8).reshape(-1, size)


def read_values(db: Connection, seqs: Sequence[int], key: str) -> list[list[Value]]:
    """Return each of these items' values under a key."""
    found: dict[int, list[Value]] = {seq: [] for seq in seqs}
    statement = (
        "SELECT seq, facets.value FROM json_each(?) AS listed "
        "CROSS JOIN facets ON seq = listed.value AND facets.key = ?"
    )
    for seq, value in db.execute(statement, (orjson.dumps(list(found)).decode(), key)):
        found[seq].append(value)
    return [found[seq] for seq in seqs]


def read_features(db: Connection, seqs: Sequence[int], modality: str) -> list[Floats | None]:
    """Return these items' features of a modality, with None for one that has none."""
    rows = select_in(db, "SELECT seq, id, inputs FROM items WHERE seq", seqs)
    found = {seq: records.packed_features(key, inputs, modality) for seq, key, inputs in rows}
    return [found[seq] for seq in seqs]


def read_tombstones(db: Connection, after: int) -> Ints:
    """Return the numbers of the items that were replaced or deleted since the change `after`."""
    return read_numbers(db, "tombstones WHERE seq > ?", [after], "dead")


def read_numbers(db: Connection, rows: str, values: Sequence[Any], column: str = "seq") -> Ints:
    """Read a column of `FROM rows` as one text, five times faster than by a tuple per row."""
    [(text,)] = db.execute(f"SELECT group_concat({column}) FROM {rows}", values)
    return np.fromstring(text, np.int64, sep=",") if text else np.empty(0, np.int64)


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


def _insert_many(db: Connection, table: str, cells: Sequence[Any], width: int) -> None:
    """Insert rows of `width` cells, many to a statement, since each waits for the GIL."""
    row = f"({','.join('?' * width)})"
    for start in range(0, len(cells), _PER_STATEMENT * width):
        part = cells[start : start + _PER_STATEMENT * width]
        if len(part) == _PER_STATEMENT * width:
            db.execute(f"INSERT INTO {table} VALUES {','.join([row] * _PER_STATEMENT)}", part)
        else:  # Statements of every length would crowd the statement cache.
            db.executemany(
                f"INSERT INTO {table} VALUES {row}",
                [part[at : at + width] for at in range(0, len(part), width)],
            )
