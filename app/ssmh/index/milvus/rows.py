"""The rows of a model's collection: one for each item, and one for each name.

A *name* is something that items are counted by: a form of input, a label or a word.

Milvus 2.3 allows one vector in a row. Ours is `point`: the item's `Embeddings.points`, and then its
code's bits as signs. A query is zero on one of the two, so a dot product searches by the other.
"""

import threading
import time
from base64 import b64encode
from binascii import a2b_base64
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson

from ssmh.arrays import Floats
from ssmh.errors import TooLarge, brief
from ssmh.features.words.carried import indexed_words
from ssmh.index import records
from ssmh.index.filters import facets as facets_of
from ssmh.index.milvus import expressions
from ssmh.index.milvus.connection import MAX_ELEMENTS, MAX_TEXT_BYTES, Row, Schema
from ssmh.index.milvus.expressions import key_of
from ssmh.index.protocol import Codes, Encoded, Space, Stored
from ssmh.index.words import ANY_TEXT, terms_of
from ssmh.items import Item

MAX_ID_BYTES = 32_000  # Twice this, in hex, is the primary key.
MAX_ROW_BYTES = 2 << 20  # A cluster's message queue stalls on a larger row, or refuses it.
BIT_SIZE = 2**-10  # So small that the bits do not sway which cell a point goes to.

VISIBLE, WITHDRAWN, NAME = 0, 1, 2
"""A row's `kind`."""
FORM, LABEL, TAG, CAPTION, OTHER_WORD, MARK = "f", "l", "t", "c", "w", "m"
"""A name's first letter. A word of an item is a `TAG` if it is one, else a `CAPTION` if one holds
it, and else an `OTHER_WORD`, from a label or the file's name."""
CROWDED, LAST_WRITE = f"{MARK}crowded", f"{MARK}written"
"""Two names whose rows record that some item had too many facets, and when the last write was."""

_FIELDS = {
    "key": "VARCHAR",  # The id in hex, which Milvus sorts as ids sort.
    "kind": "INT64",
    "seq": "INT64",  # When it was written, in nanoseconds. A change of model keeps it.
    "handle": "INT64",  # A hash of the id, to claim it by and to sample by.
    "size": "INT64",  # At least its bytes, so that reads can be kept small.
    "labelled": "BOOL",
    "usable": "BOOL",
    "crowded": "BOOL",
    "terms": "INT64[]",
    "spans": "JSON",
    "words": "INT64[]",  # The terms of the words that it carries.
    "names": "INT64[]",  # A hash of each name that it counts for.
    "card": "VARCHAR[]",
    "inputs": "VARCHAR[]",
    "thumbnail": "VARCHAR[]",
    "vector": "VARCHAR",  # All that a search reads: seq, code, packed embedding and words.
}
LISTED = ("seq", "size")
ITEM = ("card", "inputs")
STORED = (*ITEM, "vector")
CODED = ("usable", "vector")
WHOLE = (*ITEM, "thumbnail")

_clock_lock, _clock = threading.Lock(), [0]


class ItemRow(NamedTuple):
    """An item's row, and its names with their spellings."""

    row: Row
    names: dict[str, str]


class SearchData(NamedTuple):
    """The content of a row's field `vector`, which is all that a search reads."""

    seq: int
    packed: bytes  # The code and the embedding.
    terms: bytes


def layout(space: Space) -> Schema:
    """Return the schema of the collection for this model."""
    ranked = {ranked_field(space, modality): "BOOL" for modality in space.modalities}
    indexed, on_disk = ("kind", "handle", "terms", "words", "names"), (*WHOLE, "vector")
    return Schema(_FIELDS | ranked, 0, indexed, on_disk, space.point_width + space.bits)


def signs(code: bytes) -> Floats:
    """Return a code's bits as -1 and 1, whose dot product falls as the Hamming distance grows."""
    return 2 * np.unpackbits(np.frombuffer(code, np.uint8)).astype(np.float32) - 1


def ranked_field(space: Space, modality: str) -> str:
    """Name the boolean field that says whether a search of this modality can find the item."""
    return f"ranked_{space.modalities.index(modality)}"


def next_seqs(count: int) -> range:
    """Number `count` writes by the clock in nanoseconds, never the same twice in a process."""
    with _clock_lock:
        first = max(_clock[0], time.time_ns())
        _clock[0] = first + count
    return range(first, first + count)


def entries(
    space: Space, items: Sequence[Item], encoded: Encoded, seqs: Iterable[int]
) -> list[ItemRow]:
    """Make the rows of encoded items. A video keeps its frames, but only the first is searched."""
    packed = np.hstack([encoded.codes, records.pack_embeddings(encoded.embeddings, space.parts)])
    return [
        entry(space, item, seq, vector.tobytes(), usable=usable)
        for item, seq, vector, usable in zip(
            items, seqs, packed[: len(items)], encoded.usable[: len(items)].tolist(), strict=True
        )
    ]


def entry(
    space: Space, item: Item, seq: int, packed: bytes = b"", *, usable: bool = False
) -> ItemRow:
    """Make an item's row. `packed` is its code and its packed embedding.

    A withdrawn item has neither, and no names, so it is not counted.
    """
    words = {} if item.withdrawn else indexed_words(item)
    terms, jpeg = terms_of(words, usable=usable), records.thumbnail_of(item)
    shown = records.card(item, jpeg is not None)
    facets, card = expressions.facet_fields(facets_of(shown)), records.pack_card(item.id, shown)
    names = {}
    if not item.withdrawn:
        names = {_form_name(form): "" for form in item.forms()}
        if facets["crowded"]:
            names[CROWDED] = ""
        names |= {LABEL + label: "" for label in item.labels}
        if any(word.share for word in words.values()):
            names[OTHER_WORD + ANY_TEXT] = ""
        for key, word in words.items():
            letter = TAG if word.is_tag else CAPTION if word.share else OTHER_WORD
            names[letter + key] = word.spelling
    inputs, thumbnail = (
        b64encode(records.pack_inputs(item)),
        b64encode(records.pack_thumbnail(item)),
    )
    vector = b64encode(seq.to_bytes(8, "little") + packed + np.array(terms, "<i8").tobytes())
    key, point = key_of(item.id), _point(space, packed)
    numbers = len(facets["terms"]) + len(terms) + len(names) + len(_FIELDS)
    texts = (key, card, inputs, thumbnail, vector, packed, orjson.dumps(facets["spans"]))
    row = {
        "key": key,
        "kind": WITHDRAWN if item.withdrawn else VISIBLE,
        "seq": seq,
        "handle": handle(item.id),
        "size": sum(map(len, texts)) + 10 * numbers + point.nbytes,
        "labelled": bool(item.labels),
        "usable": usable,
        "words": terms,
        "names": list(map(number_of, names))[:MAX_ELEMENTS],
        "card": pieces(card),
        "inputs": pieces(inputs),
        "thumbnail": pieces(thumbnail),
        "vector": vector.decode(),
        "point": point,
    }
    for modality in space.modalities:
        row[ranked_field(space, modality)] = bool(usable or terms) and modality in item.inputs
    return ItemRow(row | facets, names)


def keeping_code(space: Space, item: Item, seq: int, old: Row) -> ItemRow:
    """Make an item's row with the code and the embedding of one that has the fields `CODED`."""
    return entry(space, item, seq, vector_of(old["vector"], space).packed, usable=old["usable"])


def name_rows(space: Space, spellings: dict[str, str], seq: int) -> list[Row]:
    """Make a row for each name, since Milvus cannot list the values that an array field takes."""
    blank = entry(space, Item("", {}), seq).row | {"kind": NAME}
    keys = map(name_key, spellings)
    return [
        blank | {"key": key, "vector": spelling, "size": blank["size"] + 2 * len(key)}
        for key, spelling in zip(keys, spellings.values(), strict=True)
    ]


def check_size(row: Row, stored: int = 0) -> None:
    """Refuse a row that is too large, unless the one `stored` under its key already was."""
    if len(row["key"]) > 2 * MAX_ID_BYTES or row["size"] > MAX_ROW_BYTES >= stored:
        raise TooLarge(
            "item_too_large",
            f"Item {brief(id_of(row))} takes {row['size']:,} bytes in Milvus, but the limits are "
            f"{MAX_ROW_BYTES:,} for an item and {MAX_ID_BYTES:,} for its id. Nothing of its "
            "batch was stored. Send a smaller one.",
        )


def id_of(row: Row) -> str:
    """Read an item's id from its row's key."""
    return bytes.fromhex(row["key"]).decode()


def handle(item_id: str) -> int:
    """Hash an id to the number by which the item is claimed and sampled."""
    return expressions.digest(key_of(item_id))


def name_key(name: str) -> str:
    """Return the primary key of a name's row."""
    return f"n{key_of(name)}"  # No item's key has this letter.


def name_of(row: Row) -> str:
    """Read a name from its row's key."""
    return bytes.fromhex(row["key"][1:]).decode()


@lru_cache(1 << 14)
def number_of(name: str) -> int:
    """Hash a name to the number that items list in their field `names`."""
    return expressions.digest(key_of(name))


def item_of(row: Row) -> Item:
    """Read the item from its row, with its thumbnail if the row has that field."""
    thumbnail = a2b_base64("".join(row["thumbnail"])) if "thumbnail" in row else None
    return records.unpack_whole(*_packed(row), thumbnail)


def card_of(row: Row) -> dict[str, Any]:
    """Read the item's `records.card` from its row."""
    return orjson.loads("".join(row["card"]))


def stored_of(row: Row, space: Space) -> Stored:
    """Read the item and its code from a row with the fields `STORED`."""
    code = vector_of(row["vector"], space).packed[: space.bits // 8]
    return Stored(*records.unpack_item(*_packed(row)), space.model, code)


def thumbnail_of(row: Row) -> bytes | None:
    """Read the JPEG from a row, if it has one."""
    packed = a2b_base64("".join(row["thumbnail"]))
    return records.unpack_thumbnail(id_of(row), packed) if packed else None


def vector_of(text: str, space: Space) -> SearchData:
    """Decode a row's field `vector`."""
    vector, end = a2b_base64(text), 8 + space.bits // 8 + space.packed_bytes
    return SearchData(int.from_bytes(vector[:8], "little"), vector[8:end], vector[end:])


def unpack_vectors(vectors: Sequence[SearchData], space: Space) -> tuple[Codes, records.Embeddings]:
    """Return the items' codes, `(items, bits / 8)`, and their embeddings."""
    joined, size = b"".join([vector.packed for vector in vectors]), space.bits // 8
    packed = np.frombuffer(joined, np.uint8).reshape(-1, size + space.packed_bytes)
    return packed[:, :size], records.Embeddings.unpack(packed[:, size:], space.parts)


def _point(space: Space, packed: bytes) -> Floats:
    if not packed:
        return np.zeros(space.point_width + space.bits, np.float32)
    codes, embeddings = unpack_vectors([SearchData(0, packed, b"")], space)
    return np.concatenate([embeddings.points()[0], BIT_SIZE * signs(codes.tobytes())])


@lru_cache(64)
def _form_name(form: tuple[object, ...]) -> str:
    return FORM + orjson.dumps(list(form)).decode()


def pieces(content: bytes) -> list[str]:
    """Split UTF-8 text into strings that each fit a VARCHAR, at up to four bytes a character."""
    text, step = content.decode(), MAX_TEXT_BYTES // 4
    return [text[start : start + step] for start in range(0, len(text), step)]


def _packed(row: Row) -> tuple[str, bytes, bytes]:
    return id_of(row), "".join(row["card"]).encode(), a2b_base64("".join(row["inputs"]))
