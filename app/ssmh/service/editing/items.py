"""Reading and changing stored items."""

import base64
from bisect import bisect
from collections.abc import Collection, Mapping
from typing import IO, Any, Literal, cast

from ssmh.answers import Page, StoredItem, Summary
from ssmh.errors import Conflict, InvalidInput, NotFound, brief
from ssmh.index import ModelChanged, Stored, card, parse_filter
from ssmh.index.records import taken_of, thumbnail_of
from ssmh.item_json import input_to_json
from ssmh.items import OCR, Item, Tags, Vector, split_jpegs
from ssmh.models import Model
from ssmh.service.catalog import Catalog, unknown_item
from ssmh.service.editing.edits import trash_id
from ssmh.service.editing.updating import edit, set_words, tag_modality
from ssmh.service.files.originals import is_served, open_original
from ssmh.service.limits import check_input, check_metadata, checked_labels
from ssmh.service.searching.annotation import class_probabilities, likely_labels

PREDICTED_LABELS = 5


def fetch(catalog: Catalog, item_id: str) -> Stored:
    """The stored item with this id. It raises NotFound if there is none."""
    is_text = item_id.encode(errors="replace").decode() == item_id  # JSON allows half a character.
    stored = catalog.index.get(item_id) if is_text else None
    if stored is None:
        raise unknown_item(item_id)
    return stored


def summary(stored: Stored) -> Summary:
    """What a list shows of an item, which leaves out its inputs."""
    item = stored.item
    shown = card(item, stored.has_thumbnail)
    return cast(Summary, {"id": item.id, **shown, "modalities": list(item.inputs)})


def read(catalog: Catalog, item_id: str) -> StoredItem:
    """All that is known of an item, with each input under its modality's name."""
    return _detailed(catalog, fetch(catalog, item_id))


def page(
    catalog: Catalog,
    cursor: str | None,
    limit: int,
    order: Literal["id", "newest"] = "id",
    filter: Any = None,
) -> Page:
    """List up to `limit` items after `cursor`, with the cursor of the next page.

    A cursor encodes the last item's sort key, so writes between two pages shift nothing.
    """
    conditions = parse_filter(filter, catalog.settings.max_filter_values)
    taken, item_id = read_cursor(cursor, dated=order == "newest")
    if order == "newest":
        found = catalog.index.newest((taken, item_id) if cursor else None, limit + 1, conditions)
    else:
        found = catalog.index.page(item_id or None, limit + 1, conditions)
    following = None
    if len(found) > limit:
        last = found[limit - 1].item
        following = cursor_at(
            f"{taken_of(last.metadata)}\0{last.id}" if order == "newest" else last.id
        )
    shown = [summary(stored) for stored in found[:limit] if not stored.item.damaged]
    listed: Page = {"items": shown, "next_cursor": following}
    if spoilt := [stored.item.id for stored in found[:limit] if stored.item.damaged]:
        listed["damaged"] = spoilt
    return listed


def patch(
    catalog: Catalog,
    item_id: str,
    *,
    labels: Collection[str] | None = None,
    metadata: dict[str, Any] | None = None,
    tags: Mapping[str, float] | None = None,
) -> StoredItem:
    """Replace an item's labels, metadata or tags. New labels or tags give it a new code."""
    check_input(Tags(tags or {}), catalog.settings)
    new_labels = None if labels is None else checked_labels(labels, catalog.settings)
    check_metadata(metadata or {}, catalog.settings)
    written = []

    def change(item: Item, model: Model) -> None:
        item.labels = item.labels if new_labels is None else new_labels
        item.metadata = item.metadata if metadata is None else metadata
        if tags is not None:
            set_words(item, tag_modality(model), tags)
        written.append((item, model))

    for failure in edit(catalog, [(item_id, change)])["failed"]:
        kinds = {"unknown_item": NotFound, "damaged_store": Conflict}
        raise kinds.get(failure["code"], InvalidInput)(failure["code"], failure["message"])
    # The item is not read back, because another request may have changed or deleted it by now.
    item, model = written[-1]
    code, has_thumbnail = model.represent([item])[0][0], thumbnail_of(item) is not None
    for vector in (given for given in item.inputs.values() if isinstance(given, Vector)):
        vector.thumbnail = None  # An answer leaves it out.
    return _detailed(catalog, Stored(item, has_thumbnail, model.version, code.tobytes()))


def count(catalog: Catalog, filter: Any) -> int:
    """The number of items that a filter keeps."""
    return catalog.index.count(parse_filter(filter, catalog.settings.max_filter_values))


def original(catalog: Catalog, item_id: str, *, as_jpeg: bool = False) -> tuple[IO[bytes], str]:
    """The picture's open file, and its media type."""
    return open_original(fetch(catalog, item_id).item, catalog.settings, as_jpeg=as_jpeg)


def thumbnail(catalog: Catalog, item_id: str, at: float = 0) -> bytes:
    """An item's thumbnail as a JPEG, in the trash too. It raises NotFound if it has none.

    A video's shows the scene `at` this second.
    """
    jpeg = catalog.index.thumbnail(item_id)
    if jpeg is None and not catalog.index.get(item_id):
        if not (trashed := catalog.index.find([trash_id(item_id)])):
            raise unknown_item(item_id)
        jpeg = thumbnail_of(*trashed.values())
    if jpeg is None:
        raise NotFound(
            "no_thumbnail",
            f"Item {brief(item_id)} has no thumbnail. Index it from a picture to get one.",
        )
    if len(jpegs := split_jpegs(jpeg)) > 1:
        found = catalog.index.find([item_id]) or catalog.index.find([trash_id(item_id)])
        for _, frames in filter(None, (item.video() for item in found.values())):
            return jpegs[min(max(bisect(frames.at, at), 1), len(jpegs)) - 1]
    return jpeg


def _detailed(catalog: Catalog, stored: Stored) -> StoredItem:
    model = catalog.model_named(stored.model)
    try:
        [confidences] = class_probabilities(catalog, model, [stored.item])
    except ModelChanged:  # Since the item was read.
        [confidences] = model.predict_labels([stored.item])
    predicted = likely_labels(model, confidences, PREDICTED_LABELS)
    fields: StoredItem = cast(StoredItem, summary(stored)) | {
        "predicted_labels": predicted,
        "has_original": is_served(stored.item),
        "code": stored.code.hex(),
        "model": stored.model,
    }
    if OCR in stored.item.derived:
        fields["ocr"] = stored.item.derived[OCR]
    inputs = {modality: input_to_json(given) for modality, given in stored.item.inputs.items()}
    # A modality may be named like a field, which its input must not overwrite.
    if nested := {name: inputs.pop(name) for name in (*fields, "nested_inputs") if name in inputs}:
        fields["nested_inputs"] = nested
    return cast(StoredItem, fields | inputs)


def read_cursor(cursor: str | None, *, dated: bool) -> tuple[str, str]:
    """Return the time, if the cursor is `dated`, and the id that it holds."""
    try:
        after = base64.b64decode(f"{cursor or ''}==", b"-_", validate=False).decode()
        time, separator, item_id = after.rpartition("\0")
        if cursor and (cursor_at(after) != cursor or bool(separator) != dated):
            raise ValueError(cursor)
    except ValueError:
        raise InvalidInput(
            "invalid_cursor",
            f"{brief(cursor)} is not a cursor. Pass the last page's next_cursor, or leave it out.",
        ) from None
    return time, item_id


def cursor_at(key: str) -> str:
    """Encode a sort key: an id, or a time and an id with a zero byte between them."""
    return base64.urlsafe_b64encode(key.encode()).decode().rstrip("=")
