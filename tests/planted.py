"""A small world with a planted answer: each class has its own features and its own tags."""

import numpy as np

from ssmh.datasets import Dataset
from ssmh.items import Item, Tags, Vector
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.settings import Settings

WIDTH = 16
TAGS = {
    "beach": ["sand", "sea", "surf"],
    "city": ["street", "tower", "New York"],
    "forest": ["tree", "moss", "fern"],
    "snow": ["ski", "ice", "peak"],
}
CLASSES = list(TAGS)
CENTRES = dict(zip(CLASSES, np.random.default_rng(7).normal(size=(4, WIDTH)), strict=True))


def features(name, seed=0, noise=0.3):
    """Features of a picture of this class, as a list."""
    values = CENTRES[name] + noise * np.random.default_rng(seed).normal(size=WIDTH)
    return values.astype(np.float32).tolist()


def class_of(item_id):
    return item_id.rpartition("-")[0]


def make_items(count, *, start=0, noise=0.3):
    """Items named like "beach-4", with `n` and `even` as metadata. Every third has its label."""
    items = []
    for n in range(start, start + count):
        name = CLASSES[n % 4]
        tags = [TAGS[name][n % 3], TAGS[name][n // 12 % 3]]
        inputs = {
            "image": Vector(np.float32(features(name, n, noise))),
            "text": Tags(dict.fromkeys(tags, 1.0)),
        }
        labels = (name,) if n % 3 == 0 else ()
        items.append(Item(f"{name}-{n}", inputs, labels, {"n": n, "even": n % 2 == 0}))
    return items


def settings_in(folder, **changes):
    return Settings(model_store=folder / "models", data_dir=folder / "data", **changes)


def store_model(settings, *, items=None, like=None, **options):
    """Train on the planted world, store the model, and return its version."""
    dataset = Dataset.from_items(items or make_items(120))
    model, _ = train(dataset, TrainOptions(**{"bits": 64} | options), settings, like=like)
    ModelStore(settings).save(model)
    return model.version
