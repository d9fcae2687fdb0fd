"""Deleting items. One that came from a folder leaves a marker, so that no sync brings it back."""

import secrets
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from ssmh.answers import Deleted
from ssmh.errors import InvalidInput
from ssmh.features.cache import FeatureCache
from ssmh.index import Filter, card, parse_filter
from ssmh.index.filters import holds
from ssmh.items import Item
from ssmh.locks import locked
from ssmh.service.catalog import Catalog, Changes, batches, unknown_item
from ssmh.service.editing import edits
from ssmh.service.editing.indexing import BATCH
from ssmh.service.files.originals import UPLOADED, UPLOADS_LOCK, uploads_folder
from ssmh.service.limits import check_ids, shown_id


def delete(catalog: Catalog, item_id: str) -> None:
    """Delete one item. Raises NotFound if there is none."""
    if not delete_many(catalog, [item_id], None)["deleted"]:
        raise unknown_item(item_id)


def delete_many(
    catalog: Catalog, ids: Sequence[str] | None, filter: Any, *, trash: bool = False
) -> Deleted:
    """Delete by ids or by a filter. Ids that name no item are passed over."""
    if (ids is None) == (filter is None):
        raise InvalidInput("invalid_body", "Send 'ids' or 'filter', and only one of them.")
    conditions = parse_filter(filter, catalog.settings.max_filter_values)
    if ids is None and not conditions:
        raise InvalidInput(
            "invalid_filter",
            "The filter is empty, so it would delete every item. Give a condition, or list ids.",
        )
    listed = catalog.matching(conditions, BATCH) if ids is None else in_batches(catalog, ids)
    return {"deleted": sum(remove(catalog, batch, conditions, trash=trash) for batch in listed)}


def remove(
    catalog: Catalog, ids: Sequence[str], conditions: Filter = (), *, trash: bool = False
) -> int:
    """Delete those of the items, visible or in the trash, that meet the conditions, and count them.

    The conditions are checked inside the write, since an item may have changed meanwhile.
    """
    removed: list[Item] = []

    def change(stored: Mapping[str, Item], _: object) -> Changes:
        named = filter(None, map(stored.get, ids))
        found = (item for item in named if not item.withdrawn or (item.trashed and not trash))
        removed[:] = [item for item in found if holds(conditions, item.id, card(item, False))]
        changes: Changes = {}
        for item in removed:
            is_listed = item.original and item.original.folder and not item.trashed
            changes[item.id] = edits.marker(item) if is_listed else None
            if trash:
                changes |= _into_trash(item, stored.get(edits.trash_id(item.id)))
        return changes

    changes = catalog.rewrite([*ids, *map(edits.trash_id, ids if trash else ())], change)
    if spoilt := catalog.damaged([item_id for item_id in ids if item_id not in changes]):
        # Nothing of these could be restored. One that can be read again has been replaced.
        gone = catalog.rewrite(spoilt, lambda now, _: dict.fromkeys(set(spoilt) - now.keys()))
        spoilt = list(gone)
    if not trash:
        forget_thumbnails(catalog, removed)
        _discard_uploads(catalog, removed)
    return len(removed) + len(spoilt)


def forget_thumbnails(catalog: Catalog, items: Collection[Item]) -> None:
    """Remove the items' features and thumbnails from the feature cache."""
    digests = [bytes.fromhex(item.original.digest) for item in items if item.original]
    FeatureCache(catalog.settings.cache_dir, "").forget(digests)


def in_batches(catalog: Catalog, ids: Sequence[str]) -> Iterator[list[str]]:
    """List a request's ids, each once, leaving out any that no item can have."""
    check_ids(ids, catalog.settings)
    possible = (each for each in dict.fromkeys(ids) if shown_id(each, catalog.settings) == each)
    return batches(possible, BATCH)


def _discard_uploads(catalog: Catalog, deleted: Collection[Item]) -> None:
    """Remove the kept files of these items, unless another item has the same picture."""
    files = (item.original for item in deleted)
    if digests := {file.digest for file in files if file and file.stamp == UPLOADED}:
        folder = uploads_folder(catalog.settings)
        with locked(folder / UPLOADS_LOCK):
            for digest in digests - {row[2] for row in catalog.index.copies(digests)}:
                (folder / digest).unlink(missing_ok=True)


def _into_trash(item: Item, earlier: Item | None) -> Changes:
    """An `earlier` item of the same id stays in the trash, with a suffix on its id."""
    now = datetime.now(UTC).isoformat(timespec="microseconds")
    kept = [replace(item, id=edits.trash_id(item.id), trashed=now)]
    if earlier:
        kept.append(replace(earlier, id=edits.trash_id(f"{item.id}~{secrets.token_hex(4)}")))
    return {each.id: each for each in kept}
