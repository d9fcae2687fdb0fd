"""The bytes that stand for an item and its embedding, the same in every back end.

An item's card, inputs and thumbnail are each sealed. One that fails the check is read as a
stand-in, which is marked `damaged` and can be replaced or deleted, but never written.
"""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.arrays import Floats
from ssmh.errors import Conflict, brief
from ssmh.items import (
    TAKEN,
    Editable,
    Frames,
    Input,
    Item,
    Original,
    Tags,
    Text,
    Vector,
    Words,
    captions_of,
    tags_of,
    words_input,
)
from ssmh.seals import seal, unseal

logger = logging.getLogger(__name__)


SCALE_BYTES = 4  # A part's scale is a float32.
TRASH = "trash"  # The folder that the trash is filed under. Those of pictures are absolute paths.
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError)  # What damaged bytes raise.


def damaged(*item_ids: str) -> Conflict:
    """Make the error for stored items that fail their checksums."""
    names = ", ".join(brief(item_id, 200) for item_id in item_ids[:10])
    subject = f"Item {names} is" if len(item_ids) == 1 else f"{len(item_ids):,} items ({names}) are"
    return Conflict(
        "damaged_store",
        f"{subject} damaged in the store. Restore a backup, or index or delete what is damaged.",
    )


@lru_cache(maxsize=1024)
def warn_of_damage(item_id: str) -> None:
    """Log once that a damaged item is passed over."""
    logger.warning("%s", damaged(item_id))


def intact(items: Iterable[Item], *, or_damaged: bool = False) -> Iterator[Item]:
    """Pass over the damaged items with a warning, unless they are asked for."""
    for item in items:
        if item.damaged and not or_damaged:
            warn_of_damage(item.id)
        else:
            yield item


def card(item: Item, has_thumbnail: bool) -> dict[str, Any]:
    """Return what a hit shows of an item. It is stored as it is, so a search reads no features."""
    tags = [tag for given in item.inputs.values() for tag in tags_of(given)]
    captions = [text for given in item.inputs.values() for text in captions_of(given)]
    return {
        "tags": tags,
        "labels": item.labels,
        "metadata": item.metadata,
        "caption": captions[0] if captions else None,
        "has_thumbnail": has_thumbnail,
    }


def taken_of(metadata: Mapping[str, Any]) -> str:
    """Return the capture time to sort by. An item without one gets "", which sorts earliest."""
    return taken if isinstance(taken := metadata.get(TAKEN), str) else ""


def filed_as(item: Item) -> Original | None:
    """Return the item's entry in the `Ledger`. In the trash, its stamp is the time of deletion."""
    if not item.trashed:
        return item.original
    file = item.original or Original("", "", 0)
    return file._replace(folder=TRASH, stamp=item.trashed, state="missing")


def features_of(item: Item, modality: str) -> Floats | None:
    """Return the item's features of a modality, if that is what it has."""
    return given.values if isinstance(given := item.inputs.get(modality), Vector) else None


def thumbnail_of(item: Item) -> bytes | None:
    """Return the JPEG thumbnail of the item's first input that has one."""
    for given in item.inputs.values():
        if isinstance(given, Vector) and given.thumbnail:
            return given.thumbnail
    return None


def pack_thumbnail(item: Item) -> bytes:
    """Return the item's sealed thumbnail, which is empty if it has none."""
    return seal(jpeg, item.id) if (jpeg := thumbnail_of(item)) else b""


def unpack_thumbnail(item_id: str, packed: bytes) -> bytes:
    """Return the JPEG that `pack_thumbnail` wrote. Raises Conflict if it is damaged."""
    with suppress(*UNREADABLE):
        if (jpeg := unseal(packed, item_id)) and isinstance(jpeg, bytes):
            return jpeg
    raise damaged(item_id)


def unpack_whole(item_id: str, packed_card: bytes, inputs: bytes, thumbnail: bytes | None) -> Item:
    """Read an item with its thumbnail, or without it if that is None."""
    item, has_thumbnail = unpack_item(item_id, packed_card, inputs)
    if has_thumbnail and thumbnail is not None:
        vectors = [given for given in item.inputs.values() if isinstance(given, Vector)]
        try:
            jpeg = unpack_thumbnail(item_id, thumbnail)
            max(vectors, key=lambda vector: bool(vector.origin)).thumbnail = jpeg
        except Conflict:
            item.damaged = True
    return item


def pack_card(item_id: str, shown: Mapping[str, Any]) -> bytes:
    """Write a `card` as sealed JSON."""
    return seal(orjson.dumps(shown), item_id)


def unpack_card(item_id: str, packed: bytes) -> dict[str, Any] | None:
    """Read what `pack_card` wrote, or warn and return None if it is damaged."""
    try:
        return dict(orjson.loads(unseal(packed, item_id)))
    except UNREADABLE:
        warn_of_damage(item_id)
        return None


def pack_inputs(item: Item) -> bytes:
    """Write one line of JSON with the inputs and the item's history, then the float32 features."""
    if item.damaged:
        raise damaged(item.id)
    listed: list[tuple[Any, ...]] = []
    values = []
    for modality, given in item.inputs.items():
        if isinstance(given, Vector):
            listed.append((modality, "features", len(given.values), given.origin))
            values.append(given.values.astype("<f4", copy=False).tobytes())
            if frames := given.frames:
                listed.append((modality, "frames", frames.values.size, frames.at))
                values.append(frames.values.astype("<f4", copy=False).tobytes())
        elif isinstance(given, Tags):
            listed.append((modality, "tags", {t: float(w) for t, w in given.weights.items()}))
        elif isinstance(given, Text):
            listed.append((modality, "text", given.text))
        elif isinstance(given, Words):
            weights = {tag: float(weight) for tag, weight in given.weights.items()}
            listed.append((modality, "words", weights, given.captions))
        else:
            raise TypeError("A picture is stored as its features: prepare it first.")
    if original := item.original:
        path, folder = map(_as_text, (original.path, original.folder))
        file = [path, original.digest, original.size, folder, original.stamp, original.state]
        listed.append(("", "original", file))
    if unedited := item.unedited:
        listed.append(("", "unedited", [field for field in unedited if field is not None]))
    if item.trashed:
        listed.append(("", "trashed", item.trashed))
    if item.derived:
        listed.append(("", "derived", item.derived))
    return seal(b"".join([orjson.dumps(listed), b"\n", *values]), item.id)


def unpack_item(item_id: str, packed_card: bytes, packed_inputs: bytes) -> tuple[Item, bool]:
    """Read an item from its card and its packed inputs, and say whether it has a thumbnail."""
    try:
        return _unpack(item_id, unseal(packed_card, item_id), unseal(packed_inputs, item_id))
    except UNREADABLE:
        stand_in = Item(str(item_id), {}, damaged=True)
    with suppress(*UNREADABLE):  # It keeps its place in a list by date.
        stand_in.metadata[TAKEN] = orjson.loads(packed_card)["metadata"][TAKEN]
    return stand_in, False


def _unpack(item_id: str, packed_card: bytes, packed_inputs: bytes) -> tuple[Item, bool]:
    header, _, values = packed_inputs.partition(b"\n")
    inputs: dict[str, Input] = {}
    fields = orjson.loads(packed_card)
    item = Item(item_id, inputs, tuple(fields["labels"]), fields["metadata"])
    offset = 0
    for modality, kind, content, *more in orjson.loads(header):
        if kind == "features":
            vector = Vector(np.frombuffer(values, "<f4", content, offset), *more)
            inputs[modality], offset = vector, offset + 4 * content
        elif kind == "frames":  # They follow their vector.
            rows = np.frombuffer(values, "<f4", content, offset).reshape(len(more[0]), -1)
            vector.frames, offset = Frames(tuple(more[0]), rows), offset + 4 * content
        elif kind == "original":
            path, digest, size, folder, *rest = content
            item.original = Original(_as_path(path), digest, size, _as_path(folder), *rest)
        elif kind == "unedited":
            item.unedited = Editable(tuple(content[0]), *content[1:])
        elif kind in ("trashed", "derived"):
            setattr(item, kind, content)
        else:
            inputs[modality] = Text(content) if kind == "text" else words_input(content, *more)
    return item, fields["has_thumbnail"]


def packed_features(item_id: str, packed_inputs: bytes, modality: str) -> Floats | None:
    """Do as `features_of` does, without unpacking the rest. A damaged item has none."""
    try:
        offset = unseal(packed_inputs, item_id).index(b"\n") + 1
        for name, kind, content, *_ in orjson.loads(packed_inputs[:offset]):
            if kind in ("features", "frames"):
                if name == modality:
                    return np.frombuffer(packed_inputs, "<f4", content, offset)
                offset += 4 * content
    except UNREADABLE:
        warn_of_damage(item_id)
    return None


def _as_text(path: str) -> str:
    """Write a character for each byte, since a file's name need not be Unicode."""
    return os.fsencode(path).decode("latin-1")


def _as_path(text: str) -> str:
    return os.fsdecode(text.encode("latin-1"))


def pack_embeddings(embeddings: Floats, parts: Sequence[slice]) -> NDArray[np.uint8]:
    """Quantise `(items, width)` floats to `(items, width + 4 * parts)` bytes.

    A row holds int8 values, and then a float32 scale for each part. That takes about a quarter of
    the room, and errs by about 0.4% of a part's largest value.
    """
    peaks = np.stack([np.abs(embeddings[:, part]).max(axis=1) for part in parts], 1, dtype=float)
    # Scales are rounded up to a power of 2 ** (1 / 16), so that equal items get equal bytes
    # although their floats differ slightly from batch to batch.
    scales = (np.exp2(np.ceil(16 * np.log2(np.maximum(peaks, 1e-30)) + 0.5) / 16) / 127).astype(
        "<f4"
    )
    levels = np.rint(embeddings / scales.repeat(_widths(parts), axis=1)).astype(np.int8)
    return np.hstack([levels.view(np.uint8), scales.view(np.uint8)])


@dataclass(slots=True)
class Embeddings:
    """Quantised embeddings: `levels`, `(items, width)`, times `scales`, `(items, parts)`."""

    levels: NDArray[Any]
    scales: Floats
    parts: Sequence[slice]

    @classmethod
    def unpack(cls, packed: NDArray[np.uint8], parts: Sequence[slice]) -> "Embeddings":
        """View the rows that `pack_embeddings` wrote, without copying them."""
        width = parts[-1].stop
        return cls(packed[:, :width].view(np.int8), packed[:, width:].view("<f4"), parts)

    def __len__(self) -> int:
        return len(self.levels)

    def part(self, number: int) -> tuple[Floats, Floats]:
        """Return one part's levels as floats, `(items, part width)`, and its scales, `(items,)`."""
        levels = self.levels[:, self.parts[number]]
        return levels.astype(np.float32, copy=False), self.scales[:, number]

    def floats(self) -> Floats:
        """Return the embeddings at their true scale, `(items, width)`."""
        return self.levels * self.scales.repeat(_widths(self.parts), axis=1)

    def points(self) -> Floats:
        """Return what a vector index holds: each embedding, its parts' lengths and its own length.

        With the lengths, "the cosine is above c" is a matter of one dot product too.
        """
        floats = self.floats()
        squares = np.stack([np.vecdot(floats[:, p], floats[:, p]) for p in self.parts], axis=1)
        return np.hstack([floats, np.sqrt(squares), np.sqrt(squares.sum(axis=1, keepdims=True))])


def _widths(parts: Sequence[slice]) -> list[int]:
    return [part.stop - part.start for part in parts]
