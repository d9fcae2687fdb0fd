"""What every featurizer promises, run on each of them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from ssmh.errors import Conflict, InvalidInput
from ssmh.features import FeatureOptions, choose_featurizer, load_featurizer
from ssmh.features.pictures import stills
from ssmh.items import Form, Picture, Tags, Text, Vector
from ssmh.settings import Settings
from tests.features.pictures import picture_featurizer, saved, scene

PICTURES = [Picture(saved(scene(seed))) for seed in range(5)]
WORDS = [
    Tags({"Sky": 1, "#sun": 1}),
    Text("A  dog at sea"),
    Tags({"sea": 1}),
    Tags({"dog": 1, "sky": 1}),
]
VECTORS = [Vector(row) for row in np.eye(3, dtype=np.float32)]
CASES = {
    "vectors": (VECTORS, {}),
    "gist": (PICTURES, {"image_features": "gist"}),
    "colour": (PICTURES, {}),
    "tags": (WORDS, {}),
    "pca": (WORDS, {"tag_pca": 2}),
    "minilm": (WORDS, {"text_features": "minilm"}),
}


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


MARKS = {"minilm": pytest.mark.slow}


@pytest.fixture(scope="module", params=[pytest.param(n, marks=MARKS.get(n, ())) for n in CASES])
def case(request):
    if request.param == "minilm":
        request.getfixturevalue("minilm")
    inputs, options = CASES[request.param]
    featurizer = choose_featurizer("m", [None, *inputs], FeatureOptions(**options), Settings())
    prepared = featurizer.prepare(inputs)
    featurizer = featurizer.fit(prepared)
    return featurizer, inputs, dense(featurizer.transform(prepared))


def test_features_are_float32_rows_of_the_stated_width(case):
    featurizer, inputs, features = case
    assert (features.shape, features.dtype) == ((len(inputs), featurizer.width), np.float32)
    assert len(np.unique(features, axis=0)) == len(inputs)
    assert featurizer.transform([]).shape == (0, featurizer.width)


def test_a_row_depends_neither_on_its_batch_nor_on_a_second_preparation(case):
    featurizer, inputs, features = case
    for each, expected in zip(inputs, features, strict=True):
        twice = featurizer.prepare(featurizer.prepare([each]))
        np.testing.assert_array_equal(dense(featurizer.transform(twice))[0], expected)


def test_a_stored_featurizer_gives_the_same_features(case):
    featurizer, inputs, features = case
    config, arrays = featurizer.to_state()
    loaded = load_featurizer(json.loads(json.dumps(config)), arrays, Settings())
    loaded.check()
    np.testing.assert_array_equal(dense(loaded.transform(loaded.prepare(inputs))), features)
    assert loaded.fit(loaded.prepare(inputs)).to_state()[0] == config


def test_its_own_features_are_taken_as_a_vector(case):
    featurizer, _, features = case
    again = featurizer.transform(featurizer.prepare([Vector(features[0])]))
    np.testing.assert_array_equal(dense(again)[0], features[0])


def test_each_bad_input_fails_alone(case):
    featurizer, inputs, features = case
    width = featurizer.width
    bad = [
        Vector(np.ones(999, np.float32)),
        Vector(np.full(width, np.nan, np.float32)),
        Vector(np.ones((1, width), np.float32)),
        PICTURES[0] if "tags" in featurizer.kinds else Text("sky"),
    ]
    *errors, good = featurizer.prepare([*bad, inputs[0]])
    codes = ["wrong_dimension", "not_finite", "wrong_dimension", "wrong_input"]
    assert [error.code for error in errors] == codes
    assert "999" in errors[0].message and str(width) in errors[0].message
    np.testing.assert_array_equal(dense(featurizer.transform([good]))[0], features[0])


def test_stored_inputs_fit_by_kind_and_width(case):
    featurizer, _, _ = case
    assert featurizer.misfit(Form("m", "features", featurizer.width)) is None
    assert "999" in featurizer.misfit(Form("m", "features", 999))
    assert (featurizer.misfit(Form("m", "tags")) is None) == (featurizer.vocabulary is not None)


def test_only_ready_made_features_take_another_extractors_vectors(case):
    featurizer, inputs, _ = case
    reason = featurizer.misfit(Form("m", "features", featurizer.width, "other/1"))
    assert reason is None if inputs is VECTORS else "other/1" in reason


def test_a_bad_vector_is_found_in_any_block():
    vectors = [Vector(row) for row in np.ones((700, 4096), np.float32)]
    vectors[3].values[0] = vectors[699].values[17] = np.inf
    results = choose_featurizer("m", vectors, FeatureOptions(), Settings()).prepare(vectors)
    assert [row for row, each in enumerate(results) if each is not vectors[row]] == [3, 699]
    assert "position 17" in results[699].message


@pytest.mark.parametrize(
    ("column", "described", "width"),
    [
        (np.ones((2, 7), np.float32), "ready-made features", 7),
        (sparse.csr_array((2, 7), dtype=np.float32), "ready-made features", 7),
        ([Vector(np.ones(9, np.float32)), *VECTORS], "ready-made features", 3),
        ([*VECTORS, PICTURES[0]], "GIST", 512),
        ([*PICTURES, Text("stray")], "GIST", 512),
    ],
)
def test_the_column_decides_the_featurizer(column, described, width):
    featurizer = choose_featurizer("m", column, FeatureOptions(image_features="gist"), Settings())
    assert (featurizer.describe(), featurizer.width) == (described, width)


def test_a_model_trained_on_stored_pictures_still_takes_pictures():
    stored = picture_featurizer().prepare(PICTURES)
    assert "picture" in choose_featurizer("image", stored, FeatureOptions(), Settings()).kinds


@pytest.mark.parametrize("name", ["dino", "", "../no/such/folder"])
def test_an_unknown_extractor_is_refused_with_the_choices(name):
    with pytest.raises(InvalidInput, match="'dinov2'"):
        picture_featurizer(name)


def test_features_of_a_later_release_are_refused():
    config, arrays = picture_featurizer("gist").to_state()
    config["extractor"]["signature"] = "gist/2"
    with pytest.raises(Conflict, match="Upgrade"):
        load_featurizer(config, arrays, Settings())


def test_the_program_that_reads_videos_needs_nothing_of_the_package():
    code = f"import runpy, sys; sys.modules['ssmh'] = None; runpy.run_path({stills.__file__!r})"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_the_package_loads_no_heavy_library():
    heavy = {"PIL", "torch", "onnxruntime", "sklearn", "scipy.fft", "huggingface_hub"}
    code = f"import sys, ssmh.features; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
