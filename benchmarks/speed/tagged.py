"""Blends of Corel5k's photos and their model, for `benchmarks.milvus`.

Every second item has the tags of its main photo.
"""

import csv
from collections.abc import Iterator

import numpy as np

from benchmarks.quality.data import DINO, FILES, locate
from ssmh.datasets import Dataset
from ssmh.items import Item, Tags, Vector
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.settings import Settings

ON_TEN, ON_HALF = "on ten", "on half"
"""Two tags that the model never saw."""


def photos(split: str) -> list[tuple[list[str], str]]:
    """Each photo's tags and class."""
    with locate("corel5k/items.csv").open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["split"] == split]
    return [(list(filter(None, row["tags"].split(";"))), row["labels"]) for row in rows]


def main_photos(size: int, count: int) -> np.ndarray:
    """For the item whose id is n, the training photo that it is mostly made of."""
    return np.random.default_rng(0).integers(count, size=size)


def _item(number: int, features: np.ndarray, tags: list[str], labels: tuple[str, ...] = ()) -> Item:
    text = {"text": Tags(dict.fromkeys(tags, 1.0))} if tags else {}
    return Item(str(number), {"image": Vector(features), **text}, labels)


def _features() -> np.ndarray:
    return np.load(locate(FILES[DINO]))["I_tr"].astype(np.float32)


def blends(size: int) -> Iterator[Item]:
    features, tags = _features(), [tags for tags, _ in photos("train")]
    rng = np.random.default_rng(1)
    others, shares = rng.integers(len(tags), size=size), rng.uniform(0.6, 1, size).tolist()
    for number, main in enumerate(main_photos(size, len(tags))):
        blend = shares[number] * features[main] + (1 - shares[number]) * features[others[number]]
        own = [*tags[main], ON_HALF, *[ON_TEN] * (number < 20)]
        yield _item(number, blend, own if number % 2 else [])


def store_model(settings: Settings) -> None:
    taught, features = photos("train"), _features()
    shown = np.random.default_rng(0).random(len(taught)) < 0.1
    items = (
        _item(row, features[row], tags, (label,) if shown[row] else ())
        for row, (tags, label) in enumerate(taught)
    )
    ModelStore(settings).save(train(Dataset.from_items(items), TrainOptions(), settings)[0])
