"""Deleting items. One that came from a folder leaves a marker, so that no sync brings it back."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from ssmh.answers import Deleted
from ssmh.errors import InvalidInput
from ssmh.features.cache import FeatureCache
from ssmh.index import Filter, card, parse_filter
from ssmh.index.filters import holds
from ssmh.items import Item
from ssmh.service.catalog import Catalog, Changes, unknown_item
from ssmh.service.indexing import BATCH
from ssmh.service.limits import check_ids, shown_id


def delete(catalog: Catalog, item_id: str) -> None:
    """Delete one item. Raises NotFound if there is none."""
    if not _delete(catalog, [item_id]):
        raise unknown_item(item_id)


def delete_many(catalog: Catalog, ids: Sequence[str] | None, filter: Any) -> Deleted:
    """Delete by ids or by a filter. Ids that name no item are passed over."""
    if (ids is None) == (filter is None):
        raise InvalidInput("invalid_body", "Send 'ids' or 'filter', and only one of them.")
    conditions = parse_filter(filter, catalog.settings.max_filter_values)
    batches = _matching(catalog, conditions) if ids is None else _listed(catalog, ids)
    return {"deleted": sum(_delete(catalog, batch, conditions) for batch in batches)}


def forget_thumbnails(catalog: Catalog, items: Collection[Item]) -> None:
    """Remove the items' features and thumbnails from the feature cache."""
    digests = [bytes.fromhex(item.original.digest) for item in items if item.original]
    FeatureCache(catalog.settings.cache_dir, "").forget(digests)


def _listed(catalog: Catalog, ids: Sequence[str]) -> Iterator[list[str]]:
    check_ids(ids, catalog.settings)
    possible = [each for each in dict.fromkeys(ids) if shown_id(each, catalog.settings) == each]
    for start in range(0, len(possible), BATCH):
        yield possible[start : start + BATCH]


def _matching(catalog: Catalog, conditions: Filter) -> Iterator[list[str]]:
    if not conditions:
        raise InvalidInput(
            "invalid_filter",
            "The filter is empty, so it would delete every item. Give a condition, or list ids.",
        )
    after = None
    while page := catalog.index.page(after, BATCH, conditions):
        yield [stored.item.id for stored in page]
        after = page[-1].item.id


def _delete(catalog: Catalog, ids: Sequence[str], conditions: Filter = ()) -> int:
    """The conditions are checked inside the write, since an item may have changed meanwhile."""

    def change(stored: Mapping[str, Item], _: object) -> Changes:
        visible = (item for item in stored.values() if not item.withdrawn)
        removed = [item for item in visible if holds(conditions, item.id, card(item, False))]
        forget_thumbnails(catalog, removed)
        return {item.id: _deletion_marker(item) for item in removed}

    return len(catalog.rewrite(ids, change))


def _deletion_marker(item: Item) -> Item | None:
    if item.original and item.original.folder:
        return Item(item.id, {}, original=item.original._replace(state="deleted"))
    return None
