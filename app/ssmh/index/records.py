"""The bytes that stand for an item and its embedding, the same in every back end."""

from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.index.protocol import Floats
from ssmh.items import Input, Item, Tags, Text, Vector

SCALE_BYTES = 4


def card(item: Item, has_thumbnail: bool) -> dict[str, Any]:
    """What a hit shows of an item. It is stored ready-made, so a search reads no features."""
    tags: list[str] = []
    caption = None
    for given in item.inputs.values():
        if isinstance(given, Tags):
            tags.extend(given.weights)
        elif isinstance(given, Text):
            caption = given.text
    return {
        "tags": tags,
        "labels": item.labels,
        "metadata": item.metadata,
        "caption": caption,
        "has_thumbnail": has_thumbnail,
    }


def thumbnail_of(item: Item) -> bytes | None:
    for given in item.inputs.values():
        if isinstance(given, Vector) and given.thumbnail:
            return given.thumbnail
    return None


def attach_thumbnail(item: Item, thumbnail: bytes) -> None:
    """Put a thumbnail back on the features that came from a picture."""
    vectors = [given for given in item.inputs.values() if isinstance(given, Vector)]
    max(vectors, key=lambda vector: bool(vector.origin)).thumbnail = thumbnail


def pack_inputs(item: Item) -> bytes:
    """One line of JSON that lists the inputs, then the float32 values of those with features."""
    listed: list[tuple[Any, ...]] = []
    values = []
    for modality, given in item.inputs.items():
        if isinstance(given, Vector):
            listed.append((modality, "features", len(given.values), given.origin))
            values.append(given.values.astype("<f4", copy=False).tobytes())
        elif isinstance(given, Tags):
            listed.append((modality, "tags", {t: float(w) for t, w in given.weights.items()}))
        elif isinstance(given, Text):
            listed.append((modality, "text", given.text))
        else:
            raise TypeError("A picture is stored as its features: prepare it first.")
    return b"".join([orjson.dumps(listed), b"\n", *values])


def unpack_item(item_id: str, packed_card: bytes | str, packed_inputs: bytes) -> tuple[Item, bool]:
    """The item, and whether it has a thumbnail."""
    header, _, values = packed_inputs.partition(b"\n")
    inputs: dict[str, Input] = {}
    offset = 0
    for modality, kind, content, *origin in orjson.loads(header):
        if kind == "features":
            inputs[modality] = Vector(np.frombuffer(values, "<f4", content, offset), *origin)
            offset += 4 * content
        else:
            inputs[modality] = Tags(content) if kind == "tags" else Text(content)
    shown = orjson.loads(packed_card)
    return Item(item_id, inputs, tuple(shown["labels"]), shown["metadata"]), shown["has_thumbnail"]


def pack_embeddings(embeddings: Floats) -> NDArray[np.uint8]:
    """A row of int8 values and their float32 scale: a quarter of the size, to within 0.4%."""
    peaks = np.abs(embeddings).max(axis=1, keepdims=True).astype(np.float64)
    # Scales step by 1/16 octave, so equal items get equal bytes whatever batch they came in.
    scales = (np.exp2(np.ceil(16 * np.log2(np.maximum(peaks, 1e-30)) + 0.5) / 16) / 127).astype(
        "<f4"
    )
    levels = np.rint(embeddings / scales).astype(np.int8)
    return np.hstack([levels.view(np.uint8), scales.view(np.uint8)])


def scores(packed: NDArray[np.uint8], query: Floats, *, cosine: bool = False) -> Floats:
    """The dot product of `query` with each packed embedding, or the cosine between them."""
    levels = packed[:, :-SCALE_BYTES].view(np.int8).astype(np.float32)
    # Not BLAS, whose rounding depends on a row's position: equal items must score equal.
    products = np.einsum("ij,j->i", levels, query)
    if cosine:
        lengths = np.sqrt(np.einsum("ij,ij->i", levels, levels)) * np.linalg.norm(query)
        return np.clip(products / np.maximum(lengths, 1e-30), -1, 1)
    return products * packed[:, -SCALE_BYTES:].view("<f4")[:, 0]
