"""A toy model, and brute force over a list of items, to hold an index against."""

import numpy as np

from ssmh.index import Encoded, Query, Space, parse_filter
from ssmh.items import Item, Tags, Vector
from ssmh.progress import silent

WIDTH = 8


class Toy:
    """Projects an item's features. Labels shift them, and all-zero features are unusable."""

    def __init__(self, name, bits):
        self.name = name
        self.space = Space(name, bits, bits, ("image", "text"))
        self._projection = np.random.default_rng(bits).normal(size=(WIDTH, bits)) / bits**0.5

    def encode(self, items):
        features = np.array([_features(item) for item in items])
        shifted = features + np.array([[len(item.labels)] for item in items])
        embeddings = np.float32(np.einsum("ij,jk->ik", shifted, self._projection))
        return Encoded(np.packbits(embeddings > 0, axis=1), embeddings, features.any(axis=1))

    def activate(self, index):
        index.switch(self.space, self.encode, silent)
        return index

    def put(self, index, items):
        index.upsert(self.name, items, self.encode(items))

    def search(self, index, probe, target="image", filter=None, **options):
        codes, embeddings, _ = self.encode([probe])
        query = Query(target, filter=parse_filter(filter, 1000), **options)
        [hits] = index.search(self.name, codes, embeddings, query)
        return hits

    def by_distance(self, items, probe):
        """(id, distance) of every item. Ties stay in the order given, that of their writing."""
        differing = self.encode(items).codes ^ self.encode([probe]).codes
        distances = np.unpackbits(differing, axis=1).sum(axis=1).tolist()
        return sorted(zip(ids(items), distances, strict=True), key=lambda pair: pair[1])

    def scores(self, items, probe):
        products = self.encode(items).embeddings @ self.encode([probe]).embeddings[0]
        return dict(zip(ids(items), products.tolist(), strict=True))


OLD, NEW = Toy("old", 32), Toy("new", 72)


def item(item_id, seed=0, *, tags=(), labels=(), metadata=None, thumbnail=None):
    values = np.float32(np.random.default_rng(seed).normal(size=WIDTH))
    inputs = {"image": Vector(values, "toy", thumbnail)}
    if tags:
        inputs["text"] = Tags(dict.fromkeys(tags, 1.0))
    return Item(item_id, inputs, tuple(labels), metadata or {})


def ids(found):
    """Of hits, items or stored items."""
    return [
        each["id"] if isinstance(each, dict) else getattr(each, "item", each).id for each in found
    ]


def ranked(hits):
    return [(hit["id"], hit["distance"]) for hit in hits]


def content(item):
    """All of an item but its thumbnail, in a form that can be compared."""
    inputs = {
        name: (given.values.tolist(), given.origin) if isinstance(given, Vector) else given
        for name, given in item.inputs.items()
    }
    return item.id, inputs, item.labels, item.metadata


def _features(item):
    return item.inputs["image"].values[:WIDTH] if "image" in item.inputs else np.ones(WIDTH)
