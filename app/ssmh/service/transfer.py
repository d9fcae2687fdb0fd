"""Copying a collection from one back end to another."""

from functools import partial
from itertools import islice

from ssmh.items import Item
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, Changes
from ssmh.service.indexing import BATCH


def copy_items(source: Catalog, target: Catalog, progress: Progress = silent) -> int:
    """Copy every item, and return their number. It is safe to repeat."""
    if not target.index.counts().items:
        target.switch(source.model())
    total, copied = source.index.counts().items, 0
    items = source.index.scan(thumbnails=True, withdrawn=True)
    while batch := list(islice(items, BATCH)):
        # `indexing.upsert` would refuse items that were stored under wider limits than today's.
        target.rewrite([item.id for item in batch], partial(_all_of, batch))
        copied += sum(not item.withdrawn for item in batch)
        progress("Copying items", copied, max(total, copied))
    return copied


def _all_of(items: list[Item], stored: object, model: Model) -> Changes:
    return {item.id: item for item in items}
