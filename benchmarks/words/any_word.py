"""A picture-and-text model on Corel5k, as more and more of the training photos get their tags."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from benchmarks.quality.data import DINO, locate
from benchmarks.words.baselines import unit
from benchmarks.words.photos import Photos, corel, index, service
from benchmarks.words.real_library import COPIES, RealLibrary, small_copy
from benchmarks.words.tags import mean_average_precision, ranking, tag_matrix
from ssmh.arrays import Floats
from ssmh.datasets import read_dataset
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.items import Picture, Vector
from ssmh.models import TrainOptions
from ssmh.settings import Settings

TAGGED = (0, 50, 150, 4500)
LEAST_CARRIERS = 5
HELD_OUT = 499


def by_any_word(
    backbone: str, photos: int, *, validation: bool
) -> Iterator[tuple[int, float, float, float | None]]:
    """The number of tagged photos; ssmh's MAP; the backbone's; and ssmh's without the text side."""
    options = TrainOptions(features=FeatureOptions(image_features=backbone))
    taught, bare, words = _photos(options.features, photos, validation)
    names = sorted({tag for own in bare.tags for tag in own})
    names = [
        n
        for n, own in zip(names, tag_matrix(bare, names).T, strict=True)
        if own.sum() >= LEAST_CARRIERS
    ]
    truth = tag_matrix(bare, names).T
    alone = mean_average_precision(np.argsort(-words(names) @ unit(bare.features).T), truth)

    def measured(photos: Photos, options: TrainOptions) -> float:
        known = {tag for own in photos.tags for tag in own}
        with service(photos.items(), options) as client:
            index(client, photos.items() + replace(bare, origin=photos.origin).bare())
            # A word that is refused leaves the photos in a random order.
            chance = np.random.default_rng(0).permutation(len(bare.ids)).tolist()
            asked = known if not photos.origin else set(names)
            orders = [ranking(client, [name], bare) if name in asked else chance for name in names]
        return mean_average_precision(orders, truth)

    for count in sorted({min(count, len(taught.ids)) for count in TAGGED}):
        tags = [own if row < count else [] for row, own in enumerate(taught.tags)]
        some = replace(taught, tags=tags)
        without = measured(replace(some, origin=""), TrainOptions()) if count else None
        yield count, measured(some, options), alone, without


def real_library(backbone: str, *, validation: bool) -> RealLibrary:
    """The photos to find, read by the backbone, with small copies of the first ones."""
    options, files = FeatureOptions(image_features=backbone), photo_files()
    _, photos, words = _photos(options, 1 + HELD_OUT * validation, validation)
    originals = [Path(str(files[int(name.split()[1])].source)) for name in photos.ids[:COPIES]]
    copies = [Picture(small_copy(path.read_bytes())) for path in originals]
    featurizer = choose_featurizer("image", copies, options, Settings())
    return RealLibrary(photos, words, featurizer.transform(featurizer.prepare(copies)))


def in_any_language(backbone: str, *, validation: bool) -> dict[str, float]:
    """ssmh's figures for words in English and translated, by the measure's name."""
    options = FeatureOptions(image_features=backbone)
    _, photos, words = _photos(options, 1 + HELD_OUT * validation, validation)
    return dict(RealLibrary(photos, words, photos.features[:0]).in_any_language(backbone))


def photo_files() -> list[Picture]:
    dataset = read_dataset(locate("corel5k/items.csv"))
    rows = np.argsort(np.array(dataset.splits) != "train", kind="stable")
    return [cast(list[Picture], dataset.columns["image"])[row] for row in rows]


def _photos(
    options: FeatureOptions, count: int, validation: bool
) -> tuple[Photos, Photos, Callable[[list[str]], Floats]]:
    """So many training photos in a fixed random order, those to find, and the text side."""
    (training, test), files = corel(DINO, validation=False), photo_files()
    featurizer = choose_featurizer("image", files, options, Settings())
    assert featurizer.text_side, f"{options.image_features} has no text side."

    def seen(photos: Photos, rows: np.ndarray, first: int = 0) -> Photos:
        vectors = cast(list[Vector], featurizer.prepare([files[first + row] for row in rows]))
        features = featurizer.transform(vectors)
        return replace(photos.take(rows), features=features, origin=vectors[0].origin)

    rows = np.random.default_rng(0).permutation(len(training.ids))[:count]
    if validation:
        pair = seen(training, rows[:-HELD_OUT]), seen(training, rows[-HELD_OUT:])
    else:
        pair = seen(training, rows), seen(test, np.arange(len(test.ids)), len(training.ids))
    return *pair, featurizer.text_side.encode_many
