"""Copying a collection from one back end to another."""

import shutil
from contextlib import nullcontext
from functools import partial

from ssmh.files import staged
from ssmh.items import Item
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, Changes, batches
from ssmh.service.collections.registry import Registry
from ssmh.service.editing.indexing import BATCH
from ssmh.service.files.originals import copy_uploads, uploads_folder


def copy_items(source: Catalog, target: Catalog, progress: Progress = silent) -> int:
    """Copy every item, and return their number. It is safe to repeat."""
    if not target.index.counts().items:
        target.switch(source.model())
    total, copied = source.index.counts().items, 0
    items = source.index.scan(thumbnails=True, withdrawn=True, damaged=True)  # Those raise.
    for batch in batches(items, BATCH):
        # `indexing.upsert` would refuse items that were stored under wider limits than today's.
        target.rewrite([item.id for item in batch], partial(_all_of, batch))
        copied += sum(not item.withdrawn for item in batch)
        progress("Copying items", copied, max(total, copied))
    return copied


def copy_collection(source: Registry, target: Registry, name: str, progress: Progress) -> int:
    """Copy a collection with its models and keys, and return the number of its items."""
    record, is_new = source.record(name), target.find(name) is None
    place = target.adding(name, record) if is_new else nullcontext(target.settings_of(name))
    with Catalog(source.settings_of(name)) as old, place as settings, Catalog(settings) as new:
        for version in set(old.models.versions()) - set(new.models.versions()):
            with staged(new.models.root / version) as staging:
                shutil.copytree(old.models.folder(version), staging)
        if not new.models.active():
            new.models.set_active(old.model().version)
        copy_uploads(uploads_folder(old.settings), settings)
        return copy_items(old, new, progress)


def _all_of(items: list[Item], stored: object, model: Model) -> Changes:
    return {item.id: item for item in items}
