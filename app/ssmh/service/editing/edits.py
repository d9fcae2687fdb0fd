"""People's edits, kept apart from what an item's source says, so that reading it again loses none.

An edit stays until the source changes that field. The labels are one field and the captions
another, and each tag and each metadata key is a field of its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ssmh.features import fold
from ssmh.features.pictures.likeness import is_same_picture
from ssmh.index.records import thumbnail_of
from ssmh.items import PLACE, TAKEN, Editable, Item, Vector, captions_of, tags_of, words_input

_ABSENT = object()
_ASIDE = "\x1f"  # No id of a user's holds a control character.


def editable(item: Item) -> Editable:
    """Return the item's labels, words and metadata as they are now."""
    tags = {name: dict(own) for name, given in item.inputs.items() if (own := tags_of(given))}
    texts = {name: list(said) for name, each in item.inputs.items() if (said := captions_of(each))}
    return Editable(item.labels, tags, item.metadata, texts)


def draft(item: Item) -> Item:
    """Return a copy for a person to change, which remembers what the item's source said."""
    return replace(item, inputs=dict(item.inputs), unedited=_base(item))


def is_edited(item: Item) -> bool:
    """Whether the item differs from what its source last said."""
    return item.unedited is not None and _base(item) != editable(item)


def has_same_source(stored: Item, new: Item) -> bool:
    """Whether two items came from one file, or from one folder of pictures."""
    if not ((before := stored.original) and (now := new.original)):
        return False
    return before.path == now.path or (before.folder == now.folder != "")


def inherits(stored: Item, new: Item) -> bool:
    """Whether `new`, which takes the stored item's id, shows its picture and so gets its edits.

    A retouched copy does, unless the picture's own file is still there, in another folder.
    """
    if (before := stored.original) and (now := new.original):
        if before.digest == now.digest:
            return True
        if not has_same_source(stored, new):
            if Path(before.path).is_file():
                return False
        elif before.folder == now.folder and not is_edited(stored):
            return True  # Comparing pictures is slow, and here there is nothing to pass on.
    first, second = (
        picture[1].thumbnail if (picture := each.picture()) else None for each in (stored, new)
    )
    return not (first and second) or is_same_picture(first, second)


def twin(new: Item, stored: Mapping[str, Item]) -> Item | None:
    """Return the visible item that has the same picture as `new`, if possible that of its id."""
    if not (file := new.original):
        return None
    own = stored.get(new.id)
    if own and not (own.original or own.withdrawn) and _pixels(own) == _pixels(new):
        return own  # Its file was not kept.
    files = ((key, old.original) for key, old in stored.items() if not old.withdrawn)
    same = [key for key, each in files if each and each.digest == file.digest]
    return own if new.id in same else stored[max(same)] if same else None


def marker(item: Item) -> Item:
    """Make what stays of a deleted item that has a file, so that no sync brings it back."""
    return Item(item.id, {}, original=item.original and item.original._replace(state="deleted"))


def aside_id(item_id: str, digest: str) -> str:
    """Make the id under which an item is kept once another picture has taken its own."""
    return f"{item_id}{_ASIDE}{digest[:16]}"


def trash_id(item_id: str) -> str:
    """Make the id under which an item is kept in the trash."""
    return aside_id(item_id, "trash")


def last_id(item_id: str) -> str:
    """Return the id that an item had before `aside_id`, or its own if it was not set aside."""
    return item_id.partition(_ASIDE)[0]


def set_aside(item: Item) -> dict[str, Item]:
    """Return the change that keeps a displaced item until its file returns, if it has a file."""
    if not (file := item.original):
        return {}
    state = "missing" if file.state == "present" else file.state
    kept = replace(item, id=aside_id(item.id, file.digest), original=file._replace(state=state))
    return {kept.id: kept}


def merge(stored: Item, new: Item, *, labels_if_none: bool = False) -> Item:
    """Return `new`, which is what the source says now, with the edits that were made to `stored`.

    This is a three-way merge, whose base is what the source said before. With `labels_if_none`, a
    source that gives no labels leaves the stored ones alone.
    """
    edited, source = editable(stored), editable(new)
    was_listed, is_listed = (bool(each.original and each.original.folder) for each in (stored, new))
    base = _base(stored)
    if is_listed and not was_listed:
        base = _assumed_base(stored, source)
    if TAKEN in base.metadata:  # A sync dates an undated photo, and other sources say nothing.
        source = source._replace(metadata={TAKEN: base.metadata[TAKEN]} | source.metadata)
    before, now = base.metadata.get(PLACE), source.metadata.get(PLACE)
    if now and edited.metadata.get(PLACE) != before and _is_same_spot(before, now):
        base = base._replace(metadata=base.metadata | {PLACE: now})
    if labels_if_none and not source.labels:
        source = source._replace(labels=base.labels)

    inputs = dict(new.inputs)
    texts = _by_key(*(each.captions or {} for each in (base, edited, source)))
    for name in {*base.tags, *edited.tags, *source.tags, *texts, *(source.captions or ())}:
        if not isinstance(inputs.get(name), Vector):
            spelled = (
                {fold(t): (t, w) for t, w in each.tags.get(name, {}).items()}
                for each in (base, edited, source)
            )
            tags, captions = dict(_by_key(*spelled).values()), texts.get(name, ())
            if tags or captions:
                inputs[name] = words_input(tags, captions)
            else:
                inputs.pop(name, None)
    labels = _labels(base.labels, edited.labels, source.labels, moved=stored.id != new.id)
    metadata = _by_key(base.metadata, edited.metadata, source.metadata)
    merged = Item(new.id, inputs or new.inputs, labels, metadata, new.original)
    if stored.original and new.original and stored.original.digest == new.original.digest:
        merged.derived = stored.derived
    merged.derived = merged.derived | new.derived
    # A picture's folder stays its source, so what a manifest says of it counts as an edit.
    unedited = base if was_listed and not is_listed else source
    merged.unedited = None if unedited == editable(merged) else unedited
    return merged


def joined(old: Item, new: Item) -> Item:
    """Add the words, labels and metadata of `new` to `old`, as a person's edit."""
    item = draft(old)
    for modality, given in new.inputs.items():
        own = old.inputs.get(modality)
        if not isinstance(given, Vector) and not isinstance(own, Vector):
            captions = list(dict.fromkeys((*captions_of(own), *captions_of(given))))
            known = set(map(fold, tags := tags_of(own)))  # These keep their spelling and weight.
            more = {tag: w for tag, w in tags_of(given).items() if fold(tag) not in known}
            item.inputs[modality] = words_input({**tags, **more}, captions)
    item.labels = tuple(dict.fromkeys((*old.labels, *new.labels)))
    item.metadata, item.original = new.metadata | old.metadata, old.original or new.original
    return item


def _pixels(item: Item) -> bytes:
    """The thumbnail from its start-of-scan marker on, since the comment before that may differ."""
    return (thumbnail_of(item) or b"").rpartition(b"\xff\xda")[2]


def _base(item: Item) -> Editable:
    """What the item's source last said."""
    if item.unedited is None:
        return editable(item)
    if item.unedited.captions is None:
        return item.unedited._replace(captions=editable(item).captions)
    return item.unedited


def _is_same_spot(before: Any, now: Any) -> bool:
    """Whether a source's place has only been found or named since, which corrects no edit."""
    if not isinstance(now, dict) or "lat" not in now:
        return False
    return before is None or (
        isinstance(before, dict) and all(before.get(k) == now.get(k) for k in ("lat", "lon"))
    )


def _by_key(
    base: Mapping[str, Any], edited: Mapping[str, Any], source: Mapping[str, Any]
) -> dict[str, Any]:
    merged = {}
    for key in {**edited, **source}:
        winner = edited if source.get(key, _ABSENT) == base.get(key, _ABSENT) else source
        if key in winner:
            merged[key] = winner[key]
    return merged


def _labels(
    base: tuple[str, ...], edited: tuple[str, ...], source: tuple[str, ...], *, moved: bool
) -> tuple[str, ...]:
    if set(source) == set(base):
        return edited
    if not moved or set(edited) == set(base):
        return source
    # A move keeps the labels that a person gave. The new folder's label is added, unless the person
    # had removed the old folder's.
    own = [label for label in edited if label not in base]
    return edited if len(own) == len(edited) else tuple(dict.fromkeys([*source, *own]))


def _assumed_base(stored: Item, source: Editable) -> Editable:
    """Guess the base for an item that its folder has not listed before, keeping all edits."""
    earlier = stored.unedited.tags if stored.unedited else {}
    tags = {
        name: {tag: weight for tag, weight in own.items() if tag in earlier.get(name, ())}
        for name, own in source.tags.items()
    }
    metadata = {key: value for key, value in source.metadata.items() if key in stored.metadata}
    labels = source.labels if stored.labels or stored.unedited else ()
    return Editable(labels, tags, metadata, _base(stored).captions)
