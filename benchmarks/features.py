"""What the choice of features does to retrieval, and what they cost.

SSMH_TEST_DATA holds corel5k/items.csv with its photos, and corel5k/corel5k_dinov2.npz.
The first run puts 4,999 photos through DINOv2, which takes minutes; later ones read the cache.
"""

import argparse
import io
import random
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from rapidfuzz import process
from rapidfuzz.distance import OSA

from benchmarks.markdown import publish, table
from benchmarks.quality.data import locate
from ssmh import SSMH
from ssmh.datasets import Dataset, label_matrix, read_dataset
from ssmh.evaluation import Part, run_protocols
from ssmh.features import FeatureOptions, Featurizer, Vocabulary, choose_featurizer
from ssmh.items import Picture
from ssmh.models.featurizing import Featurized, featurize
from ssmh.settings import Settings

BITS = 64
SEEDS = (0, 1, 2)
SHARES = (0.1, 1.0)

Table = Iterator[Sequence[object]]  # The header, then the rows.


class Trial:
    """A data set's features, with a part to train on and a part to ask with."""

    def __init__(self, dataset: Dataset, *, validation: bool = False, **options: Any) -> None:
        splits = np.array(dataset.splits)
        train, self.asked = np.flatnonzero(splits == "train"), np.flatnonzero(splits == "test")
        if validation:
            self.asked, train = np.split(
                np.random.default_rng(0).permutation(train), [len(train) // 5]
            )
        self.features: Featurized = featurize(
            dataset, FeatureOptions(**options), Settings(), fit_rows=train
        )
        everything = Part(self.features.views, label_matrix(dataset.labels)[0])
        self.train, self.test = everything.take(train), everything.take(self.asked)

    def models(self, share: float) -> list[SSMH]:
        """One per seed. With every label shown the seeds differ little, so one has to do."""
        return [
            SSMH(bits=BITS, random_state=seed).fit(
                self.train.views, *self.train.reveal(share, seed)
            )
            for seed in (SEEDS if share < 1 else SEEDS[:1])
        ]

    def class_map(self, models: list[SSMH]) -> np.ndarray:
        """Unseen items by score: image to text, and text to image."""
        runs = (
            run_protocols(model, self.test, self.train, protocols=["unseen"], rankings=["score"])
            for model in models
        )
        return np.mean([[result.map for _, result in run] for run in runs], axis=0)


def pictures(folder: Path) -> Table:
    photos, arrays = read_dataset(folder / "items.csv"), read_dataset(folder / "corel5k_dinov2.npz")
    yield "split", "image features", "values", "10% of the labels", "all labels"
    for split, name, dataset, features in [
        ("validation", "`gist`", photos, "gist"),
        ("validation", "`colour-gist`", photos, "colour-gist"),
        ("test", "`gist`", photos, "gist"),
        ("test", "`colour-gist`", photos, "colour-gist"),
        ("test", "`dinov2`", photos, "dinov2"),
        ("test", "ready-made DINOv2 arrays", arrays, "dinov2"),
    ]:
        trial = Trial(dataset, validation=split == "validation", image_features=features)
        cells = (figures(trial.class_map(trial.models(share))) for share in SHARES)
        yield split, name, trial.features.featurizers["image"].width, *cells


def speed(folder: Path) -> Table:
    yield "work", "CPU time", "beside", "CPU time", "ratio"
    photos = read_dataset(folder / "items.csv").columns["image"]
    for name, count in (("colour-gist", 1000), ("dinov2", 48)):
        with tempfile.TemporaryDirectory() as cache:
            featurizer = picture_featurizer(name, Path(cache))
            first, again = (seconds(featurizer.prepare, photos[:count]) / count for _ in range(2))
        yield compared(f"a cached 192 x 128 photo, `{name}`", again, "its first reading", first)
    yield large_photo(photos[0])
    yield near_spellings()


def large_photo(photo: Picture) -> Sequence[object]:
    file = io.BytesIO()
    Image.open(photo.source).resize((4000, 3000), Image.Resampling.BICUBIC).save(file, "JPEG")
    featurizer = picture_featurizer("colour-gist", Settings().cache_dir)
    ours = min(seconds(featurizer.prepare, [Picture(file.getvalue())]) for _ in range(5))
    plain = min(seconds(lambda: Image.open(file).resize((256, 192))) for _ in range(5))
    return compared(
        "a 12 MP JPEG to features and thumbnail", ours, "Pillow's open and resize", plain
    )


def near_spellings() -> Sequence[object]:
    rng = random.Random(0)
    letters = "eeettaaooiinnsshrdlcumwfgypbvk"
    made = {"".join(rng.choices(letters, k=rng.randint(4, 12))) for _ in range(110_000)}
    tags = rng.sample(sorted(made), 100_200)
    known, unknown = tags[:100_000], tags[100_000:]
    vocabulary = Vocabulary(known, [1] * len(known))
    vocabulary.near("warm")
    ours = sum(seconds(vocabulary.near, tag) for tag in unknown) / len(unknown)
    plain = sum(
        seconds(process.cdist, [tag], known, scorer=OSA.distance, score_cutoff=2) for tag in unknown
    ) / len(unknown)
    return compared("near spellings among 100,000 tags", ours, "RapidFuzz on all of them", plain)


def picture_featurizer(name: str, cache: Path) -> Featurizer:
    options = FeatureOptions(image_features=name)
    return choose_featurizer("image", [Picture(b"")], options, Settings(cache_dir=cache))


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    """CPU time over all threads, which other work on the machine disturbs less than wall time."""
    start = time.process_time()
    work(*arguments, **options)
    return time.process_time() - start


def compared(work: str, ours: float, peer: str, theirs: float) -> Sequence[object]:
    return work, f"{ours * 1e3:.3g} ms", peer, f"{theirs * 1e3:.3g} ms", f"{theirs / ours:.0f}x"


def figures(values: Sequence[float] | np.ndarray) -> str:
    return " / ".join(f"{value:.3f}" for value in values)


def main() -> None:
    parts = {part.__name__: part for part in (pictures, speed)}
    parser = argparse.ArgumentParser("python -m benchmarks.features", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()
    for name in flags.parts:
        header, *rows = ([str(cell) for cell in row] for row in parts[name](locate("corel5k")))
        publish(name, table(header, rows), write=flags.write)


if __name__ == "__main__":
    main()
