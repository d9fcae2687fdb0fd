"""The real data sets, from the folder that SSMH_TEST_DATA names."""

import os
import sys
from functools import cache
from pathlib import Path

from ssmh.datasets import read_dataset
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
