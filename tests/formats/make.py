"""Store a tiny collection in today's formats: `python -m tests.formats.make v7`."""

import io
import json
import sys
from hashlib import sha256
from pathlib import Path

import numpy as np
from PIL import Image

from ssmh.features import FeatureOptions
from ssmh.files import remove
from ssmh.item_json import item_from_json, item_to_json
from ssmh.items import Item, Original, Picture, Tags, Words
from ssmh.service import Catalog
from ssmh.service.backups.backup import back_up
from ssmh.service.collections.creating import create
from ssmh.service.collections.keys import create_key
from ssmh.service.collections.registry import Registry
from ssmh.service.editing import deleting, indexing
from ssmh.service.editing.items import patch
from ssmh.service.searching.search import SearchOptions, search
from tests.index.milvus.lite import LiteServer
from tests.planted import make_items, settings_in, store_model

FIELDS = ("id", "distance", "score", "tags", "labels", "metadata")


def picture(n):
    """Drawn by arithmetic alone, so that it is the same under every library version."""
    y, x = np.mgrid[:32, :32]
    stripes = (x, y, x + y, x - y)[n % 4] // (2 + n % 3) % 2
    pixels = np.dstack([stripes * 200, x * (n % 7), y * (n % 5)]).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return Picture(file.getvalue())


def answers(catalog):
    queries = [
        ("text", Tags({"sea": 1.0, "tower": -0.5}), SearchOptions(4)),
        ("text", Tags({"new york": 1.0}), SearchOptions(4, filter={"even": False}, rescore=False)),
        ("image", picture(102), SearchOptions(4)),
    ]
    pages = [search(catalog, *query)["hits"] for query in queries]
    return [[{field: hit[field] for field in FIELDS} for hit in hits] for hits in pages]


def fill(catalog, items):
    """With an edited item, one whose file is missing, and one that was deleted."""
    indexing.upsert(catalog, items)
    for n, name in enumerate(("edited", "missing", "deleted")):
        source, path = picture(50 + n), f"/photos/{name}.png"
        file = Original(path, sha256(source.source).hexdigest(), len(source.source), "/photos", "1")
        indexing.upsert(catalog, [Item(f"{name}.png", {"image": source}, ("snow",), original=file)])
        patch(catalog, f"{name}.png", labels=["city"])
    deleting.delete(catalog, "deleted.png")
    [item] = catalog.index.find(["missing.png"]).values()
    item.original = item.original._replace(state="missing")
    catalog.rewrite([item.id], lambda *_: {item.id: item})


def fill_shop(registry):
    """A collection that began empty, with a key, an upload, a video and an item in the trash."""
    create(registry, "shop", "colour-gist")
    with Catalog(registry.settings_of("shop")) as catalog:
        uploads = [Item(name, {"image": picture(n)}) for n, name in enumerate(("kept", "binned"))]
        indexing.upsert(catalog, uploads, keep_originals=True)
        first, second = (i.inputs["image"] for i in catalog.index.find(["binned", "kept"]).values())
        film = item_to_json(Item("film", {"image": first}))
        film["image"]["frames"] = [{"at": 0, "features": first.values.tolist()}]
        film["image"]["frames"] += [
            {"at": 2.5, "features": (first.values + second.values).tolist()}
        ]
        assert indexing.upsert(catalog, [item_from_json(film)]).indexed == 1
        deleting.delete_many(catalog, ["binned"], None, trash=True)
    return create_key(registry, "shop", read_only=True)["key"]


def make(folder):
    settings, items = settings_in(folder), make_items(24)
    for n, item in enumerate(items):
        item.inputs["image"] = picture(n)
    items[1].inputs["text"] = Words(items[1].inputs["text"].weights, ("A tram.", "It rains."))
    paper = FeatureOptions(image_features="colour-gist", tag_pca=6)
    versions = [
        store_model(settings, items=items, bits=16, solver="paper", features=paper),
        store_model(settings, items=items, bits=32),
    ]
    expected = {}
    with Catalog(settings) as catalog:
        fill(catalog, items)
        for version in versions:
            catalog.activate(version)
            expected[version] = answers(catalog)
        expected["key"] = fill_shop(Registry(settings))
        back_up(catalog, folder / "backup.zip")
    with LiteServer(folder) as lite, Catalog(settings_in(folder, milvus_uri=lite.uri)) as catalog:
        fill(catalog, items)
    (folder / "answers.json").write_text(json.dumps(expected) + "\n")
    for local in [*folder.rglob("*.lock"), *folder.rglob(".users")]:  # Those name this folder.
        remove(local)


if __name__ == "__main__":
    make(Path(__file__).with_name(sys.argv[1]))
