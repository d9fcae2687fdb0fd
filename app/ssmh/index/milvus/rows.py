"""An item as a row of a model's collection."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import orjson

from ssmh.errors import TooLarge, brief
from ssmh.features.words.carried import carried_words
from ssmh.index import records
from ssmh.index.milvus import expressions
from ssmh.index.milvus.connection import MAX_TEXT_BYTES, REQUEST_BYTES, Layout, Row
from ssmh.index.protocol import Codes, Encoded, Space, Stored
from ssmh.index.words import terms_of
from ssmh.items import Item

MAX_ID_BYTES = 32_000  # Twice this, in hex, is the primary key.
MAX_ROW_BYTES = REQUEST_BYTES // 2
_CODE_BYTES = 4096  # Allowed for a code and an embedding.
_WORD_BYTES = 24  # A term, as a number and again in base64.

_FIELDS = {
    "key": "VARCHAR",  # The id in hex and the number, so that Milvus returns rows in id order.
    "seq": "INT64",
    "handle": "INT64",  # A hash of the id, to look it up by and to sample by.
    # 0, or -1 if withdrawn. In a relic, a dead row's copy that a scan may need, its time of death.
    "died": "INT64",
    "labelled": "BOOL",
    "crowded": "BOOL",
    "terms": "INT64[]",
    "spans": "JSON",
    "card": "VARCHAR[]",
    "inputs": "VARCHAR[]",
    "thumbnail": "VARCHAR[]",
    "usable": "BOOL",
    "words": "INT64[]",  # The terms of the words that it carries.
    "vector": "VARCHAR",  # All that a search reads: the code, the packed embedding, those terms.
}
ITEM_FIELDS = ("seq", "card", "inputs")
STORED_FIELDS = (*ITEM_FIELDS, "code")
MODEL_FREE_FIELDS = tuple(name for name in _FIELDS if name not in ("usable", "words", "vector"))


class Vector(NamedTuple):
    code: bytes
    embedding: bytes
    terms: frozenset[int]


def layout(space: Space) -> Layout:
    ranked = {ranked_field(space, modality): "BOOL" for modality in space.modalities}
    on_disk = ("card", "inputs", "thumbnail", "vector")
    return Layout(_FIELDS | ranked, space.bits, indexed=("seq", "handle"), on_disk=on_disk)


def ranked_field(space: Space, modality: str) -> str:
    return f"ranked_{space.modalities.index(modality)}"


def describe(item: Item, thumbnail: bytes | None) -> Row:
    """The fields that depend on neither the model nor the row's number."""
    row = {
        "key": key_prefix(item.id),
        "handle": handle(item.id),
        "died": -item.withdrawn,
        "labelled": bool(item.labels),
        "card": split(orjson.dumps(records.card(item, thumbnail is not None)).decode()),
        "inputs": inputs_field(item),
        "thumbnail": split(b64encode(thumbnail or b"").decode()),
        **expressions.facet_fields(item),
    }
    if len(row["key"]) > 2 * MAX_ID_BYTES or size(row) > MAX_ROW_BYTES:
        raise TooLarge(
            "item_too_large",
            f"Item {brief(item.id)} takes {size(row):,} bytes in Milvus, but the limits are "
            f"{MAX_ROW_BYTES:,} for an item and {MAX_ID_BYTES:,} for its id. Nothing of its "
            "batch was stored. Send a smaller one.",
        )
    return row


def inputs_field(item: Item) -> list[str]:
    return split(b64encode(records.pack_inputs(item)).decode())


def numbered(row: Row, seq: int) -> Row:
    return row | {"key": f"{row['key']}{seq:x}", "seq": seq}


def with_codes(
    rows: Sequence[Row], items: Sequence[Item], space: Space, encoded: Encoded
) -> list[Row]:
    packed = records.pack_embeddings(encoded.embeddings, space.parts)
    return [
        row | model_fields(item, space, code.tobytes(), embedding.tobytes(), usable=usable)
        for row, item, code, embedding, usable in zip(
            rows, items, encoded.codes, packed, encoded.usable.tolist(), strict=True
        )
    ]


def without_codes(rows: Sequence[Row], space: Space) -> list[Row]:
    """For withdrawn items, which no search reads."""
    blank = model_fields(Item("", {}), space, bytes(space.bits // 8), b"", usable=False)
    return [row | blank for row in rows]


def model_fields(item: Item, space: Space, code: bytes, embedding: bytes, *, usable: bool) -> Row:
    terms = terms_of(carried_words(item), usable=usable)
    vector = code + embedding + np.array(terms, "<i8").tobytes()
    return {
        "code": code,
        "usable": usable,
        "words": terms,
        "vector": b64encode(vector).decode(),
    } | {
        ranked_field(space, modality): bool(usable or terms) and modality in item.inputs
        for modality in space.modalities
    }


def size(row: Row) -> int:
    """At least the bytes that a row takes in a request."""
    pieces = (*row["card"], *row["inputs"], *row["thumbnail"], row["key"])
    facets = 10 * len(row["terms"]) + len(orjson.dumps(row["spans"]))
    words = _WORD_BYTES * len(row.get("words", ()))
    return sum(len(piece.encode()) for piece in pieces) + facets + words + _CODE_BYTES


def split(text: str) -> list[str]:
    """Pieces that each fit a VARCHAR, at up to four bytes a character."""
    step = MAX_TEXT_BYTES // 4
    return [text[start : start + step] for start in range(0, len(text), step)]


def key_prefix(item_id: str) -> str:
    # A hyphen sorts before every digit, as the end of a string sorts before every character.
    return f"{item_id.encode(errors='surrogatepass').hex()}-"


def handle(item_id: str) -> int:
    return expressions.digest(key_prefix(item_id))


def id_of(row: Row) -> str:
    return bytes.fromhex(row["key"].partition("-")[0]).decode()


def item_of(row: Row) -> Item:
    return _unpack(row)[0]


def whole_item_of(row: Row) -> Item:
    """With its thumbnail, if the row has that field."""
    item = item_of(row)
    if "thumbnail" in row and (jpeg := thumbnail_of(row)):
        records.attach_thumbnail(item, jpeg)
    return item


def stored_of(row: Row, space: Space) -> Stored:
    return Stored(*_unpack(row), space.model, code_of(row))


def code_of(row: Row) -> bytes:
    [code] = row["code"]
    return code


def thumbnail_of(row: Row) -> bytes | None:
    return b64decode("".join(row["thumbnail"])) or None


def vector_of(row: Row, space: Space) -> Vector:
    vector, code_end = b64decode(row["vector"]), space.bits // 8
    end = code_end + space.packed_bytes
    terms = frozenset(np.frombuffer(vector, "<i8", offset=end).tolist())
    return Vector(vector[:code_end], vector[code_end:end], terms)


def codes_of(vectors: Sequence[Vector], space: Space) -> Codes:
    joined = b"".join([vector.code for vector in vectors])
    return np.frombuffer(joined, np.uint8).reshape(-1, space.bits // 8)


def embeddings_of(vectors: Sequence[Vector], space: Space) -> records.Embeddings:
    joined = b"".join([vector.embedding for vector in vectors])
    packed = np.frombuffer(joined, np.uint8).reshape(-1, space.packed_bytes)
    return records.Embeddings.unpack(packed, space.parts)


def _unpack(row: Row) -> tuple[Item, bool]:
    return records.unpack_item(id_of(row), "".join(row["card"]), b64decode("".join(row["inputs"])))
