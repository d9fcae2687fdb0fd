"""Copying a collection from one back end to another."""

from functools import partial
from itertools import islice

from ssmh.items import Item
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, encode_stored
from ssmh.service.indexing import BATCH


def copy_items(source: Catalog, target: Catalog, progress: Progress = silent) -> int:
    """Upsert every item, as of one moment. The source is only read, so it can be run again."""
    if not target.index.census().items:
        target.switch(source.model())
    total, copied = source.index.census().items, 0
    items = source.index.scan(thumbnails=True)
    while batch := list(islice(items, BATCH)):
        target.with_model(partial(_put, target, batch))
        copied += len(batch)
        progress("Copying items", copied, max(total, copied))
    return copied


def _put(target: Catalog, items: list[Item], model: Model) -> None:
    # Not `indexing.upsert`: what was stored under wider limits than today's must come along too.
    target.index.upsert(model.version, items, encode_stored(model, items))
