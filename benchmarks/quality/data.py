"""The real data sets, from the folder that SSMH_TEST_DATA names."""

import os
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from ssmh.datasets import Dataset, read_dataset
from ssmh.evaluation import Part
from ssmh.evaluation.splitting import Split, split_dataset
from ssmh.features import FeatureOptions
from ssmh.settings import load_settings

WIKI, GIST, DINO = "Wiki", "Corel5k GIST", "Corel5k DINOv2"
FILES = {
    WIKI: "wiki/wikiData.mat",
    GIST: "corel5k/corel5k_gist.npz",
    DINO: "corel5k/corel5k_dinov2.npz",
}
CUB = "CUB"  # It has no split of its own, so every fifth item is a query.
DATA = [*FILES, CUB]


def locate(name: str) -> Path:
    folder = os.environ.get("SSMH_TEST_DATA")
    if not folder or not Path(folder, name).exists():
        sys.exit(f"Set SSMH_TEST_DATA to the folder that holds {name}. See docs/quality.md.")
    return Path(folder, name)


@cache
def load(data: str) -> Split:
    dataset = _cub() if data == CUB else read_dataset(locate(FILES[data]))
    return split_dataset(dataset, FeatureOptions(), load_settings())


def _cub() -> Dataset:
    birds = read_dataset(locate("cub/cub_googlenet_doc2vec_c10.mat"))
    columns = dict(zip(("image", "text"), birds.columns.values(), strict=True))
    splits = ["train" if row % 5 else "test" for row in range(len(birds.labels))]
    return replace(birds, columns=columns, splits=splits)


def mirflickr(width: int, noise: float, step: int = 1) -> Part:
    """Every `step`th item's real tags and labels, with image features made up from the labels."""
    tags = loadmat(locate("mirflickr25k/mirflickr25k-yall.mat"))["YAll"][::step]
    labels = loadmat(locate("mirflickr25k/mirflickr25k-lall.mat"))["LAll"][::step].astype(np.uint8)
    rng = np.random.default_rng(0)
    image = labels @ rng.normal(size=(labels.shape[1], width))
    image += rng.normal(0, noise, image.shape)
    return Part({"image": image.astype(np.float32), "text": tags.astype(np.float32)}, labels)
