"""The real data sets, from the folder that SSMH_TEST_DATA names."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from ssmh.datasets import read_dataset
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


def locate(name: str) -> Path:
    folder = os.environ.get("SSMH_TEST_DATA")
    if not folder or not Path(folder, name).exists():
        sys.exit(f"Set SSMH_TEST_DATA to the folder that holds {name}. See docs/quality.md.")
    return Path(folder, name)


@cache
def load(data: str) -> Split:
    return split_dataset(read_dataset(locate(FILES[data])), FeatureOptions(), load_settings())


def mirflickr(width: int, noise: float, step: int = 1) -> Part:
    """Every `step`th item's real tags and labels, with image features made up from the labels."""
    tags = loadmat(locate("mirflickr25k/mirflickr25k-yall.mat"))["YAll"][::step]
    labels = loadmat(locate("mirflickr25k/mirflickr25k-lall.mat"))["LAll"][::step].astype(np.uint8)
    rng = np.random.default_rng(0)
    image = labels @ rng.normal(size=(labels.shape[1], width))
    image += rng.normal(0, noise, image.shape)
    return Part({"image": image.astype(np.float32), "text": tags.astype(np.float32)}, labels)
