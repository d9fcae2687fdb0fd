"""Changing parts of stored items. Each change is decided inside its write, and fails alone."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import orjson

from ssmh.answers import Tagged
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features import fold
from ssmh.features.words.spelling import clean_weights
from ssmh.index import parse_filter
from ssmh.index.records import TRASH, damaged
from ssmh.item_json import input_from_json, json_type, labels_from_json, metadata_from_json
from ssmh.items import TEXT, Item, Tags, Vector, Worded, captions_of, tags_of, words_input
from ssmh.models import Model
from ssmh.service.catalog import Catalog, Changes, batches, unknown_item
from ssmh.service.editing import edits
from ssmh.service.editing.indexing import BATCH, Rejected
from ssmh.service.limits import (
    check_ids,
    check_input,
    check_metadata,
    checked_labels,
    failures,
    shown_id,
)
from ssmh.settings import Settings

Change = Callable[[Item, Model], None]
"""Gives an item's fields new values, or raises. It must not alter the old values."""

SLOW_BATCH = 100  # Items to a write, where a sentence encoder may have to read them during it.
_NO_WORDS = Tags({})
_FIELDS = ("id", "metadata", "add_labels", "remove_labels", "text")


def edit(catalog: Catalog, changes: Sequence[tuple[str, Change] | Rejected]) -> Tagged:
    """Make each change to the item with its id, whole or not at all, in the order given."""
    settings, errors = catalog.settings, dict[int, SSMHError]()
    by_id: dict[str, list[tuple[int, Change]]] = {}
    for position, entry in enumerate(changes):
        if isinstance(entry, Rejected):
            errors[position] = entry.error
        else:
            by_id.setdefault(entry[0], []).append((position, entry[1]))

    def write(ids: list[str], stored: Mapping[str, Item], model: Model) -> Changes:
        written: Changes = {}
        for item_id in ids:
            old = item = stored.get(item_id)
            for position, change in by_id[item_id]:
                try:
                    if not item or item.withdrawn:
                        raise unknown_item(item_id)
                    change(draft := edits.draft(item), model)
                    item = _with_an_input(draft)
                    errors.pop(position, None)
                except SSMHError as error:
                    errors[position] = error.with_traceback(None)
            if item and old and _fields(item) != _fields(old):
                written[item_id] = item
        return written

    changed: list[str] = []
    for batch in batches(by_id, SLOW_BATCH if catalog.model().has_encoder else BATCH):
        ids = [each for each in batch if shown_id(each, settings) == each]
        changed += catalog.rewrite(ids, partial(write, batch))
        for item_id in catalog.damaged([each for each in ids if by_id[each][0][0] in errors]):
            errors |= {position: damaged(item_id) for position, _ in by_id[item_id]}
    return {"changed": changed, "failed": failures(errors, [c[0] for c in changes], settings)}


def update(catalog: Catalog, entries: Sequence[Any]) -> Tagged:
    """Apply the entries of a request to `/v1/items/update`, which came as JSON."""
    check_ids(entries, catalog.settings)
    return edit(catalog, [_read_update(entry, catalog.settings) for entry in entries])


def tag(
    catalog: Catalog, ids: Sequence[str], add: Collection[str], remove: Collection[str]
) -> Tagged:
    """Add and remove tags, and leave the others."""
    for tags in (add, remove):
        check_input(Tags(dict.fromkeys(tags, 1.0)), catalog.settings)
    added, removed = clean_weights(dict.fromkeys(add, 1.0)), set(map(fold, remove)) - {""}
    if not added and not removed:
        raise InvalidInput("invalid_body", "There is no tag to change. Send 'add' or 'remove'.")
    _refuse_both(set(map(fold, added)) & removed, "'add' and in 'remove'")

    def change(item: Item, model: Model) -> None:
        _replace_tags(item, removed, [])
        tags = tags_of(item.inputs.get(modality := tag_modality(model)))
        set_words(item, modality, {**tags, **{t: w for t, w in added.items() if t not in tags}})
        check_input(item.inputs.get(modality, Tags({})), catalog.settings)

    tag_modality(catalog.model())
    check_ids(ids, catalog.settings)
    return edit(catalog, [(item_id, change) for item_id in ids])


def rename_tag(catalog: Catalog, old: str, new: str | None) -> Tagged:
    """Rename a tag on every item, or remove it if `new` is None. It merges with an existing one.

    The items in the trash follow, so that restoring one brings no old name back.
    """
    for name in (old,) if new is None else (old, new):
        check_input(Tags({name: 1.0}), catalog.settings)
        if not fold(name):
            message = f"The tag {brief(name)} is blank. Name one, or rename to null to remove."
            raise InvalidInput("invalid_tag", message)
    keys, names = {fold(old)}, list(clean_weights({new or "": 1.0}))

    def change(item: Item, _: Model) -> None:
        _replace_tags(item, keys, names)

    def change_in_trash(item_id: str, stored: Mapping[str, Item]) -> Changes:
        if not (trashed := stored.get(item_id)):
            return {}
        _replace_tags(item := edits.draft(trashed), keys, names)
        return {item_id: _with_an_input(item)} if item.inputs != trashed.inputs else {}

    pages = catalog.matching(parse_filter({"tags": old}, 1), BATCH)
    report = edit(catalog, [(item_id, change) for ids in pages for item_id in ids])
    for ids in batches((row[0] for row in catalog.index.filed(TRASH)), BATCH):
        catalog.revise(ids, change_in_trash)
    return report


def tag_modality(model: Model) -> str:
    """Return the modality that an item's tags are kept under."""
    if model.worded is None:
        raise InvalidInput(
            "wrong_input",
            f"Model {model.version} was trained on ready-made features alone, so its items take no "
            "tags. Use labels or metadata, or train on data that has pictures or tags.",
        )
    return model.worded


def set_words(
    item: Item,
    modality: str,
    weights: Mapping[str, float] | None,
    captions: Sequence[str] | None = None,
) -> None:
    """Replace the item's tags, its captions or both under this modality. None keeps them."""
    given = item.inputs.get(modality)
    weights = tags_of(given) if weights is None else clean_weights(weights)
    captions = captions_of(given) if captions is None else list(filter(None, captions))
    if not isinstance(given, Vector):
        item.inputs[modality] = words_input(weights, captions)
    elif weights or captions:
        raise InvalidInput(
            "wrong_input",
            f"Item {brief(item.id)} has features under {brief(modality)}, and words would "
            "replace them. To do that, index the item again.",
        )


def merge_patch(target: Any, patch: Any) -> Any:
    """Apply a JSON merge patch (RFC 7396), without altering either argument."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = merge_patch(merged.get(key), value)
    return merged


def _read_update(entry: Any, settings: Settings) -> tuple[str, Change] | Rejected:
    item_id = entry.get("id") if isinstance(entry, dict) else None
    if not isinstance(item_id, str):
        message = f"The id is {json_type(item_id)}. Send an object with the id as a string."
        return Rejected(None, InvalidInput("invalid_id", message))
    try:
        if unknown := entry.keys() - _FIELDS:
            raise InvalidInput(
                "unknown_field",
                f"{brief(min(unknown))} cannot be updated. Send any of {', '.join(_FIELDS[1:])}, "
                "or index the item again.",
            )
        patch = metadata_from_json(entry.get("metadata"))
        if dict in map(type, patch.values()):  # Merging must not go deeper than the limit.
            check_metadata(patch, settings)
        add, remove = (
            checked_labels(labels_from_json(entry[key]), settings) if key in entry else ()
            for key in ("add_labels", "remove_labels")
        )
        _refuse_both({*add}.intersection(remove), "'add_labels' and in 'remove_labels'")
    except SSMHError as error:
        return Rejected(item_id, error.with_traceback(None))
    return item_id, partial(_update, patch, add, remove, entry.get("text"), settings)


def _update(
    patch: dict[str, Any],
    add: tuple[str, ...],
    remove: tuple[str, ...],
    text: Any,
    settings: Settings,
    item: Item,
    model: Model,
) -> None:
    if patch:
        item.metadata = merge_patch(item.metadata, patch)
        check_metadata(item.metadata, settings)
    if add or remove:
        kept = [label for label in dict.fromkeys((*item.labels, *add)) if label not in remove]
        item.labels = checked_labels(kept, settings)
    if text is not None:
        fields = {"text": text} if isinstance(text, str) else text
        check_input(given := input_from_json(fields, TEXT), settings)
        modality = model.modality_for(TEXT, given)
        [prepared] = model.featurizer(modality).prepare([given])
        if isinstance(prepared, SSMHError):
            raise prepared
        if isinstance(prepared, Worded):
            tags = None if fields.get("tags") is None else tags_of(prepared)
            captions = None if fields.get("text") is None else captions_of(prepared)
            set_words(item, modality, tags, captions)
        else:
            item.inputs[modality] = prepared


def _replace_tags(item: Item, keys: set[str], names: Sequence[str]) -> None:
    """Put the `names` that the item lacks in the place of its tags whose folded form is a key."""
    for modality, given in item.inputs.items():
        if keys & (own := set(map(fold, tags := tags_of(given)))):
            added = [name for name in names if fold(name) not in own - keys]
            weights = {n: w for t, w in tags.items() for n in (added if fold(t) in keys else [t])}
            item.inputs[modality] = words_input(weights, captions_of(given))


def _with_an_input(item: Item) -> Item:
    item.inputs = {name: each for name, each in item.inputs.items() if each != _NO_WORDS}
    if not item.inputs:
        raise InvalidInput(
            "empty_item",
            f"Item {brief(item.id)} has nothing but its words. Leave it one, or delete the item.",
        )
    return item


def _fields(item: Item) -> object:
    return item.inputs, item.labels, orjson.dumps(item.metadata)  # In JSON, 1 is not true.


def _refuse_both(both: set[str], fields: str) -> None:
    if both:
        raise InvalidInput("invalid_body", f"{brief(min(both))} is in {fields}. Leave it in one.")
