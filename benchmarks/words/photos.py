"""The collections, and a service that was trained on one."""

import csv
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.quality.data import FILES, locate
from benchmarks.speed.processes import serving
from ssmh import Client
from ssmh.arrays import Floats
from ssmh.datasets import Dataset
from ssmh.items import Item, Vector, words_input
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.settings import Settings

VALIDATION_ITEMS = 600


@dataclass(frozen=True)
class Photos:
    ids: list[str]
    features: Floats
    tags: list[list[str]]
    captions: list[list[str]]
    classes: list[str]
    origin: str = ""  # The extractor that made the features, if the model is to know.

    def take(self, rows: Sequence[int]) -> "Photos":
        lists = (self.ids, self.features, self.tags, self.captions, self.classes)
        ids, features, *rest = ([values[row] for row in rows] for values in lists)
        return Photos(ids, np.array(features), *rest, self.origin)

    def without_tags(self, hidden: set[str]) -> "Photos":
        return replace(self, tags=[[tag for tag in own if tag not in hidden] for own in self.tags])

    def items(self, labelled: float = 0) -> list[Item]:
        """With their words, and with this share of their labels."""
        items = self.bare()
        shown = np.random.default_rng(0).random(len(items)) < labelled
        for row, item in enumerate(items):
            if self.tags[row] or self.captions[row]:
                weights = dict.fromkeys(self.tags[row], 1.0)
                item.inputs["text"] = words_input(weights, self.captions[row])
            item.labels = (self.classes[row],) if shown[row] else ()
        return items

    def bare(self) -> list[Item]:
        pairs = zip(self.ids, self.features, strict=True)
        return [Item(name, {"image": Vector(values, self.origin)}) for name, values in pairs]


def corel(name: str, *, validation: bool) -> tuple[Photos, Photos]:
    """The photos to train on, and those to find."""
    with locate("corel5k/items.csv").open(encoding="utf-8", newline="") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["split"] != "train")
    arrays = np.load(locate(FILES[name]))
    photos = Photos(
        [f"photo {number}" for number in range(len(rows))],
        np.vstack([arrays["I_tr"], arrays["I_te"]]).astype(np.float32),
        [[tag for tag in row["tags"].split(";") if tag] for row in rows],
        [[] for _ in rows],
        [row["labels"] for row in rows],
    )
    return _split(photos, len(arrays["I_tr"]), validation)


def flickr(*, validation: bool) -> tuple[Photos, Photos]:
    arrays = np.load(locate("flickr8k/flickr8k_dinov2.npz"))
    captions = np.vstack([arrays["captions_train"], arrays["captions_test"]]).tolist()
    photos = Photos(
        [f"photo {number}" for number in range(len(captions))],
        np.vstack([arrays["image_train"], arrays["image_test"]]).astype(np.float32),
        [[] for _ in captions],
        captions,
        ["" for _ in captions],
    )
    return _split(photos, len(arrays["image_train"]), validation)


def _split(photos: Photos, training: int, validation: bool) -> tuple[Photos, Photos]:
    if not validation:
        return photos.take(range(training)), photos.take(range(training, len(photos.ids)))
    rows = np.random.default_rng(0).permutation(training)
    return photos.take(rows[VALIDATION_ITEMS:]), photos.take(rows[:VALIDATION_ITEMS])


@contextmanager
def service(taught: list[Item], options: TrainOptions | None = None) -> Iterator[Client]:
    """A running service, still empty, whose model was trained on these items."""
    with tempfile.TemporaryDirectory(prefix="ssmh-benchmark-") as folder:
        settings = Settings(model_store=Path(folder, "models"), data_dir=Path(folder, "data"))
        model, _ = train(Dataset.from_items(taught), options or TrainOptions(), settings)
        ModelStore(settings).save(model)
        with serving(settings) as server, Client(f"http://127.0.0.1:{server.port}") as client:
            yield client


def index(client: Client, items: list[Item]) -> None:
    report = client.index(items)
    assert not report["failed"], report["failed"][0]
