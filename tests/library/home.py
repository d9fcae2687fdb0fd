"""A folder of photos with a collection beside it, and short ways to do what its owner does."""

import os
import shutil
from datetime import datetime

from PIL import Image

from ssmh.cli.index import index_locally
from ssmh.datasets import ReadOptions, read_dataset
from ssmh.items import Tags, tags_of
from ssmh.library import Library, Sync
from ssmh.service.editing import items
from ssmh.service.searching.search import SearchOptions, search
from tests.features.pictures import scene

DATE_TIME_ORIGINAL, EXIF_FOLDER = 0x9003, 0x8769
WRITTEN = "2001-02-03T04:05:06"  # A file's time, for `backdate`.


def photo(path, seed, *, taken=None, **options):
    """Each seed is another picture."""
    path.parent.mkdir(parents=True, exist_ok=True)
    exif = Image.Exif()
    if taken:
        exif.get_ifd(EXIF_FOLDER)[DATE_TIME_ORIGINAL] = taken
    scene(seed).save(path, exif=exif, **options)
    return path


def backdate(path, time=WRITTEN):
    os.utime(path, (datetime.fromisoformat(time).timestamp(),) * 2)
    return path


class Home:
    def __init__(self, folder, catalog):
        self.folder, self.catalog = folder, catalog

    def __truediv__(self, name):
        return self.folder / name

    def sync(self, folder=None, *, prune=False, prefix="", exclude=()):
        library = Library(folder or self.folder, prefix, ReadOptions(exclude=exclude))
        work = Sync(self.catalog, library)
        work.run(prune=prune)
        return work

    def index(self, folder=None):
        dataset = read_dataset(folder or self.folder)
        return index_locally(dataset, self.catalog.settings, how=ReadOptions())

    def move(self, old, new):
        (self / new).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self / old, self / new)

    def edit(self, item_id, **changes):
        if "tags" in changes:
            changes["tags"] = dict.fromkeys(changes["tags"], 1.0)
        items.patch(self.catalog, item_id, **changes)

    def ids(self):
        return {item.id for item in self.catalog.index.scan()}

    def item(self, item_id):
        return items.fetch(self.catalog, item_id).item

    def labels(self, item_id):
        return set(self.item(item_id).labels)

    def tags(self, item_id):
        return {tag for given in self.item(item_id).inputs.values() for tag in tags_of(given)}

    def carriers(self, word):
        asked = SearchOptions(99, carried="only")
        return {hit["id"] for hit in search(self.catalog, "text", Tags({word: 1.0}), asked)["hits"]}
