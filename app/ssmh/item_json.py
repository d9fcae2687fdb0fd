"""Items and inputs to and from JSON: one reader for requests and for JSONL manifests.

The checks are written out, not left to pydantic, because a bulk load passes millions of items here.
"""

import base64
import binascii
import json
import math
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, Malformed, TooLarge, brief
from ssmh.items import (
    MAX_FRAMES,
    Frames,
    Input,
    Item,
    Picture,
    Tags,
    Text,
    Vector,
    Words,
    words_input,
)

Files = Callable[[str], Picture]
"""Turns `{"file": ...}` into a picture. Manifests are read with one, and requests never are."""

INPUT_KEYS = ("features", "tags", "text", "base64")
VECTOR_KEYS = frozenset({"features", "origin", "thumbnail", "frames"})
ITEM_KEYS = ("id", "labels", "metadata")
MAX_WEIGHT = 1e6  # Far above any useful weight, and far from overflowing a float32.
MAX_VALUES = 2_000_000
"""The most strings, lists and objects in one JSON text. Each takes about 100 bytes once it is
parsed, so this allows about 200 MB."""
_FROM_URL_SAFE = bytes.maketrans(b"-_", b"+/")
_INPUT_FORMS = '{"features": [...]}, {"tags": [...]}, {"text": "..."} or {"base64": "..."}'
_SEND_FEATURES = "Send a flat list of numbers, or little-endian float32 values in base64."
_SEND_FILE = (
    "Send the file's bytes in base64, bare or as a data URL. Links and paths are never opened."
)


def parse_json(raw: bytes, what: str = "The body", *, many: bool = False) -> Any:
    """Parse one item or query or, with `many`, a batch. Error messages call the text `what`."""
    if len(raw) > MAX_VALUES:
        _check_bulk(raw, what, many)
    try:
        return orjson.loads(raw)
    except orjson.JSONDecodeError:
        pass
    # Python writes NaN and Windows a byte-order mark. The slower reader takes both, so that a NaN
    # fails its own item, by name, and not the whole batch.
    try:
        return json.loads(raw)
    except RecursionError:
        raise Malformed("too_deep", f"{what} is nested too deeply. Send flatter JSON.") from None
    except ValueError as error:
        cause = f"is not valid JSON ({error})" if raw.strip() else "is empty"
        raise Malformed("invalid_json", f"{what} {cause}. Send one JSON object.") from None


def item_from_json(value: Any, *, files: Files | None = None) -> Item:
    """Read an item. Every key but `id`, `labels` and `metadata` names a modality."""
    if not isinstance(value, dict):
        raise InvalidInput(
            "invalid_item",
            f"An item is {json_type(value)}. Send an object with an id and one or more inputs.",
        )
    item_id = value.get("id")
    if files and type(item_id) is int:
        item_id = str(item_id)
    if not isinstance(item_id, str):
        raise InvalidInput("invalid_id", f"The id is {json_type(item_id)}. Send it as a string.")
    inputs = {
        modality: input_from_json(given, modality, files=files)
        for modality, given in value.items()
        if modality not in ITEM_KEYS and given is not None
    }
    labels, metadata = value.get("labels"), value.get("metadata")
    return Item(item_id, inputs, labels_from_json(labels), metadata_from_json(metadata))


def input_from_json(value: Any, modality: str, *, files: Files | None = None) -> Input:
    """Read one modality's input: features, tags, text or a picture."""
    if not isinstance(value, dict):
        raise InvalidInput(
            "invalid_input",
            f"{brief(modality)} is {json_type(value)}, but a modality takes {_INPUT_FORMS}. "
            "Other fields belong under 'metadata'.",
        )
    if len(value) != 1:
        value = {key: given for key, given in value.items() if given is not None}
    if "features" in value and value.keys() <= VECTOR_KEYS:
        return _vector(value)
    if value and value.keys() <= {"tags", "text"}:
        weights = tags_from_json(value.get("tags", []), numbers=files is not None)
        captions = value.get("text", [])
        captions = captions if isinstance(captions, list) else [captions]
        return words_input(weights, [_string(caption, "text") for caption in captions])
    if len(value) == 1:
        [(kind, given)] = value.items()
        if kind == "base64":
            return Picture(_decoded(given, "base64"))
        if kind == "file" and files:
            return files(_string(given, "file"))
    cause = f"has the keys {brief(list(value))}" if value else "is empty"
    raise InvalidInput(
        "invalid_input" if value else "empty_query",
        f"The input for {brief(modality)} {cause}. Send exactly one of {_INPUT_FORMS}. "
        "Only tags and text go together.",
    )


def labels_from_json(value: Any) -> tuple[str, ...]:
    """Read one label or a list of them. Class numbers become text."""
    if value is None:
        return ()
    labels = value if isinstance(value, list) else [value]
    return tuple(
        str(label) if type(label) is int else _string(label, "a label") for label in labels
    )


def metadata_from_json(value: Any) -> dict[str, Any]:
    """Read an item's metadata, which is an object or null."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise InvalidInput("invalid_metadata", f"Metadata is {json_type(value)}. Send an object.")
    return value


def check_modalities(item: Item) -> None:
    """Refuse an item whose JSON would lose an input, since a field has its modality's name."""
    if reserved := item.inputs.keys() & ITEM_KEYS:
        raise InvalidInput(
            "invalid_item",
            f"Item {brief(item.id)} has a modality named {min(reserved)!r}, which is a field "
            "of every item. Give the modality another name.",
        )


def item_to_json(item: Item) -> dict[str, Any]:
    """Write an item in the form that `item_from_json` reads."""
    check_modalities(item)
    inputs = {modality: input_to_json(given) for modality, given in item.inputs.items()}
    return {"id": item.id, **inputs, "labels": list(item.labels), "metadata": item.metadata}


def input_to_json(given: Input, *, packed: bool = False) -> dict[str, Any]:
    """Write an input in the form that `input_from_json` reads. A picture's file is read for it.

    Features are a list or, if `packed`, base64.
    """
    match given:
        case Vector(values, origin, thumbnail, frames):
            written: dict[str, Any] = {
                "features": _as_base64(values) if packed else values.tolist()
            }
            if origin:
                written["origin"] = origin
            if thumbnail:
                written["thumbnail"] = base64.b64encode(thumbnail).decode()
            if frames:
                written["frames"] = [
                    {"at": at, "features": _as_base64(row)} for at, row in zip(*frames, strict=True)
                ]
            return written
        case Tags(weights):
            plain = all(weight == 1 for weight in weights.values())
            return {"tags": list(weights) if plain else dict(weights)}
        case Text(text):
            return {"text": text}
        case Words(weights, captions):
            said = {"text": captions[0] if len(captions) == 1 else list(captions)}
            return input_to_json(Tags(weights)) | said if weights else said
        case Picture(source):
            content = source if isinstance(source, bytes) else source.read_bytes()
            return {"base64": base64.b64encode(content).decode()}


def json_type(value: Any) -> str:
    """Name a value's type for a message, without walking what may be huge or deep."""
    if value is None:
        return "missing or null"
    names = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}
    return names.get(type(value), "a number")


def _check_bulk(raw: bytes, what: str, many: bool) -> None:
    """Refuse too many values before parsing, since 64 MB of "{}," would become 2 GB of objects."""
    values = raw.count(b"{") + raw.count(b"[") + raw.count(b'"') // 2
    if not many:  # Only a batch has a use for millions of numbers.
        values = max(values, raw.count(b","))
    if values > MAX_VALUES:
        raise TooLarge(
            "too_many_values",
            f"{what} has about {values:,} values, but the limit is {MAX_VALUES:,}. "
            "Send less at once, or stream items as NDJSON.",
        )


def _vector(value: Mapping[str, Any]) -> Vector:
    vector = Vector(np.frombuffer(_packed(value["features"]), "<f4"))
    if "origin" in value:
        vector.origin = _string(value["origin"], "origin")
    if "thumbnail" in value:
        vector.thumbnail = _decoded(value["thumbnail"], "thumbnail")
    if "frames" in value:
        vector.frames = _frames(value["frames"], len(vector.values))
    return vector


def _frames(listed: Any, width: int) -> Frames:
    with suppress(TypeError, ValueError, KeyError, OverflowError):
        at = tuple(float(frame["at"]) for frame in listed)
        values = np.stack([np.frombuffer(_packed(frame["features"]), "<f4") for frame in listed])
        is_sound = np.isfinite(values).all() and all(0 <= second < math.inf for second in at)
        if is_sound and len(at) <= MAX_FRAMES and values.shape[1] == width:
            return Frames(at, values)
    raise InvalidInput(
        "invalid_input",
        f"'frames' is not a list of 1 to {MAX_FRAMES} frames. Send each as "
        f'{{"at": its second, "features": [...]}}, with {width:,} finite values.',
    )


def _as_base64(values: Floats) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _packed(features: Any) -> bytes:
    """Features as little-endian float32. The model checks their number, and that all are finite."""
    if isinstance(features, str):
        packed = _decoded(features, "features", _SEND_FEATURES)
        if len(packed) % 4:
            raise InvalidInput(
                "invalid_input",
                f"'features' holds {len(packed):,} bytes, but each value takes 4. {_SEND_FEATURES}",
            )
        return packed
    if not isinstance(features, list):
        raise InvalidInput(
            "invalid_input", f"'features' is {json_type(features)}. {_SEND_FEATURES}"
        )
    try:
        # Twice as fast as np.array, and unlike it refuses strings and nulls.
        return struct.pack(f"<{len(features)}f", *features)
    except (struct.error, OverflowError):
        strays = [number for number in features if not isinstance(number, int | float)]
        cause = f"a value that is {json_type(strays[0])}" if strays else "a number beyond 3.4e38"
        raise InvalidInput(
            "not_finite", f"'features' holds {cause}. Send a flat list of finite numbers."
        ) from None


def tags_from_json(value: Any, *, numbers: bool = False) -> dict[str, float]:
    """Read a list of tags, or an object of weights. With `numbers`, 2020 is the tag "2020"."""
    if isinstance(value, list):
        if numbers:
            value = [str(tag) if type(tag) in (int, float) else tag for tag in value]
        return {_string(tag, "a tag"): 1.0 for tag in value}
    if not isinstance(value, dict):
        raise InvalidInput(
            "invalid_input",
            f"'tags' is {json_type(value)}. Send a list of strings, or an object of weights.",
        )
    for tag, weight in value.items():
        if type(weight) not in (int, float) or not abs(weight) <= MAX_WEIGHT:
            raise InvalidInput(
                "invalid_weight",
                f"The weight of tag {brief(tag)} is not a number within ±{MAX_WEIGHT:,.0f}. "
                "Send a finite number, negative to push the tag away.",
            )
    return {_string(tag, "a tag"): float(weight) for tag, weight in value.items()}


def _string(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise InvalidInput(
            "invalid_input", f"The value for {what} is {json_type(value)}. Send a string."
        )
    return value


def _decoded(value: Any, what: str, remedy: str = _SEND_FILE) -> bytes:
    text = _string(value, what)
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        pass  # It may be a data URL, wrapped, unpadded or in the alphabet for URLs.
    if text[:5].lower() == "data:":
        text = text.partition(",")[2]
    try:
        digits = text.encode("ascii").translate(_FROM_URL_SAFE, b" \t\r\n").rstrip(b"=")
        return base64.b64decode(digits + b"=" * (-len(digits) % 4), validate=True)
    except (binascii.Error, ValueError):
        raise InvalidInput(
            "invalid_base64", f"'{what}' is not base64: {brief(value, 30)}. {remedy}"
        ) from None
