"""Uploaded pictures whose files are kept. Each is stored once, under its digest."""

from collections.abc import Collection, Mapping

from ssmh.errors import SSMHError
from ssmh.features import fold
from ssmh.files import write_atomically
from ssmh.index.records import thumbnail_of
from ssmh.items import Item, Vector, captions_of, tags_of, words_input
from ssmh.locks import locked
from ssmh.models import Model
from ssmh.service.catalog import Catalog, Changes
from ssmh.service.editing import edits
from ssmh.service.files.originals import UPLOADED, uploads_folder
from ssmh.service.limits import check_item

_LOCK = ".lock"  # Held from finding a picture's items until its file is written or removed.


def store(
    catalog: Catalog, model: Model, items: Mapping[str, Item], files: Mapping[str, bytes]
) -> tuple[dict[str, str], dict[str, SSMHError]]:
    """Store prepared items. One whose picture is already there only adds to that item.

    Returns the stored id of each such twin, and the errors, both by the id that was sent.
    """
    folder, twins = uploads_folder(catalog.settings), dict[str, str]()

    def step(item_id: str, stored: Mapping[str, Item]) -> Changes:
        twins.pop(item_id, None)
        if old := _twin(new := items[item_id], stored):
            check_item(new := _joined(old, new), catalog.settings)
            twins[item_id] = old.id
        if (file := new.original) and file.stamp == UPLOADED:
            write_atomically(folder / file.digest, files[file.digest])
        return {new.id: new}

    with locked(folder / _LOCK):
        holders = [row[0] for row in catalog.index.copies(files)]
        return twins, catalog.revise(items, step, holders, model)


def discard(catalog: Catalog, deleted: Collection[Item]) -> None:
    """Remove the kept files of these items, unless another item has the same picture."""
    files = (item.original for item in deleted)
    if digests := {file.digest for file in files if file and file.stamp == UPLOADED}:
        folder = uploads_folder(catalog.settings)
        with locked(folder / _LOCK):
            for digest in digests - {row[2] for row in catalog.index.copies(digests)}:
                (folder / digest).unlink(missing_ok=True)


def _twin(new: Item, stored: Mapping[str, Item]) -> Item | None:
    """Return the visible item that has the same picture as `new`, if possible that of its id."""
    if not (file := new.original):
        return None
    own = stored.get(new.id)
    if own and not (own.original or own.withdrawn) and _pixels(own) == _pixels(new):
        return own  # Its file was not kept.
    files = ((key, old.original) for key, old in stored.items() if not old.withdrawn)
    same = [key for key, each in files if each and each.digest == file.digest]
    return own if new.id in same else stored[max(same)] if same else None


def _pixels(item: Item) -> bytes:
    """The thumbnail from its start-of-scan marker on, since the comment before that may differ."""
    return (thumbnail_of(item) or b"").rpartition(b"\xff\xda")[2]


def _joined(old: Item, new: Item) -> Item:
    """Add the words, labels and metadata of `new` to `old`, as a person's edit."""
    item = edits.draft(old)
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
