"""What featurizers write into a model's files, spelled out so that no rename can change it.

Released models hold these states. A signature ends in a digest of the preprocessing, which the
stored vectors carry, so even the order of its keys must stay as it is.
"""

import json
import sqlite3
import zlib
from contextlib import closing

import numpy as np
import pytest

from ssmh.features import load_featurizer
from ssmh.features.cache import FeatureCache
from ssmh.items import Form, Tags
from ssmh.settings import Settings

REVISION = "0123456789abcdef" * 4
VOCABULARY = {"spellings": ["sea", "Sky", "sun"], "counts": [1, 3, 2]}
STEPS = {"size": [154, 154], "scale": 0.5, "mean": [0.1, 0.2, 0.3], "std": [1.0, 2.0, 3.0]}
MINILM = {"name": "Xenova/all-MiniLM-L6-v2", "revision": REVISION, "checksum": "c" * 64}


def pictures(**extractor):
    return {"type": "pictures", "modality": "image", "extractor": extractor}


def tags(components=None):
    settings = {"min_count": 2, "components": components, "vocabulary": VOCABULARY}
    return {"type": "tags", "modality": "text", **settings}


def sentences(**encoder):
    settings = {"min_count": 2, "encoder": encoder, "vocabulary": VOCABULARY}
    return {"type": "sentences", "modality": "text", **settings}


PCA = {"axes": np.float32([[1, 0], [0, 1], [1, 1]]), "offset": np.float32([0.5, 0.25])}
PAIRED = pictures(
    type="folder",
    name="/models/siglip",
    revision=REVISION,
    signature="folder@0123456789ab/5e377fe8",
    width=768,
    preprocessing={"processor": {"size": 224}, "version": 2},
    tokenizer="t" * 64,
    uncropped="folder@0123456789ab/whole",
)
# Each is a config, its arrays, and the width and description of the featurizer that it gives.
STATES = {
    "vectors": ({"type": "vectors", "modality": "sound", "width": 7}, {}, 7, "ready-made features"),
    "gist": (pictures(type="gist", signature="gist/1"), {}, 512, "GIST"),
    "colour": (pictures(type="colour-gist", signature="colour-gist/1"), {}, 835, "colour GIST"),
    "hub": (
        pictures(
            type="huggingface",
            name="owner/model",
            revision=REVISION,
            signature="owner/model@0123456789ab/e2e479b1/int8",
            width=384,
            preprocessing=STEPS | {"version": 1},
            int8=True,
        ),
        {},
        384,
        "owner/model",
    ),
    "onnx": (
        pictures(
            type="onnx",
            name="/models/net.onnx",
            revision=REVISION,
            signature="onnx@0123456789ab/701ba017",
            width=3,
            preprocessing=STEPS | {"bgr": True, "version": 1},
        ),
        {},
        3,
        "net.onnx",
    ),
    "paired": (PAIRED, {}, 768, "siglip"),
    "tags": (tags(), {}, 3, "3 tags"),
    "pca": (tags(components=2), PCA, 2, "3 tags, by PCA"),
    "minilm": (
        sentences(**MINILM),
        {"landmarks": np.eye(3, 384, dtype="f4"), "meanings": np.eye(4, 384, 1, dtype="f4")},
        384,
        "MiniLM",
    ),
    "encoder": (
        sentences(**MINILM | {"name": "owner/encoder"}, type="huggingface", width=16),
        {},
        16,
        "encoder",
    ),
}


@pytest.mark.parametrize(("config", "arrays", "width", "described"), STATES.values(), ids=STATES)
def test_a_stored_state_loads_and_is_written_back_the_same(config, arrays, width, described):
    featurizer = load_featurizer(config, arrays, Settings())
    assert (featurizer.width, featurizer.describe()) == (width, described)
    written, written_arrays = featurizer.to_state()
    assert json.dumps(written) == json.dumps(config)
    np.testing.assert_equal(written_arrays, arrays)


def test_a_stored_pca_is_applied_to_the_stored_vocabulary():
    featurizer = load_featurizer(tags(components=2), PCA, Settings())
    assert featurizer.transform([Tags({"sky": 1, "sun": 1})]).tolist() == [[0.5, 1.75]]


def test_a_stored_backbone_keeps_its_text_side_and_takes_uncropped_features():
    featurizer = load_featurizer(PAIRED, {}, Settings())
    assert featurizer.text_side.signature == "folder@0123456789ab/tttttttttttt"
    assert featurizer.misfit(Form("image", "features", 768, "folder@0123456789ab/whole")) is None
    assert featurizer.misfit(Form("image", "features", 768, "folder@0123456789ab/other"))


def test_a_cache_file_of_an_earlier_run_is_read(tmp_path):
    row = b"digest" + b"gist/1", b"\x00\x00\x80\x3f\x00\x00\x00\xc0", b"thumbnail"
    with closing(sqlite3.connect(tmp_path / "features-1.sqlite")) as db, db:
        db.execute("CREATE TABLE entries (key, features, thumbnail, crc)")
        db.execute("INSERT INTO entries VALUES (?, ?, ?, ?)", (*row, zlib.crc32(b"".join(row))))
    [vector] = FeatureCache(tmp_path, "gist/1").get([b"digest"]).values()
    assert (vector.values.tolist(), vector.thumbnail) == ([1, -2], b"thumbnail")
