"""Large collections mixed from real rows. Learned codes cluster, and random ones would not."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from benchmarks.quality.data import FILES, locate
from ssmh.datasets import Dataset, label_matrix, read_dataset
from ssmh.datasets.dataset import dense
from ssmh.index.protocol import Codes, Floats, Ints
from ssmh.models import Model, TrainOptions, train
from ssmh.settings import load_settings

BLOCK = 10_000
LABELLED = 0.1


@dataclass(frozen=True)
class Source:
    """A real data set, and a 128-bit model of its training part with a tenth of the labels."""

    model: Model
    views: dict[str, Floats]
    classes: Ints
    queries: dict[str, Floats]  # The test part.
    query_classes: Ints

    def mixed(self, count: int, modality: str = "image") -> Iterator[tuple[Floats, Ints]]:
        """In blocks: rows that are 60% to 100% of one real row, and that row's class."""
        rng = np.random.default_rng(0)
        rows = self.views[modality]
        for start in range(0, count, BLOCK):
            size = min(BLOCK, count - start)
            main, other = rng.integers(len(rows), size=(2, size))
            share = rng.uniform(0.6, 1, (size, 1)).astype(np.float32)
            yield share * rows[main] + (1 - share) * rows[other], self.classes[main]

    def encoded(self, count: int) -> Iterator[tuple[Codes, Floats, Ints]]:
        for rows, classes in self.mixed(count):
            yield *self.model.hasher.represent({"image": rows}), classes

    def codes(self, count: int) -> Codes:
        return np.concatenate(
            [self.model.hasher.encode({"image": r}) for r, _ in self.mixed(count)]
        )

    def encoded_queries(self) -> tuple[Codes, Floats]:
        return self.model.hasher.represent({"text": self.queries["text"]})


@cache
def source(name: str) -> Source:
    whole = read_dataset(locate(FILES[name]))
    classes = label_matrix(whole.labels)[0].argmax(axis=1)
    is_test = np.array(whole.splits) == "test"
    part = whole.take(~is_test)
    shown = np.random.default_rng(0).random(len(part)) < LABELLED
    part.labels = [labels if keep else () for labels, keep in zip(part.labels, shown, strict=True)]
    model, _ = train(part, TrainOptions(), load_settings())
    return Source(
        model, _arrays(part), classes[~is_test], _arrays(whole.take(is_test)), classes[is_test]
    )


def _arrays(dataset: Dataset) -> dict[str, NDArray[np.float32]]:
    return {name: dense(column) for name, column in dataset.columns.items()}
