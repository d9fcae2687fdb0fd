"""The contract that both solvers keep."""

import json
import re

import numpy as np
import pytest
from scipy.sparse import coo_matrix, csr_array
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from ssmh import SSMH
from ssmh.errors import Conflict, InvalidInput
from tests.hashing.planted import cross_modal_map, planted, rows_of

ALL_VIEWS, ALL_LABELS = planted(340, width=64)
VIEWS, LABELS = rows_of(ALL_VIEWS, slice(240)), ALL_LABELS[:240]
NEW_VIEWS, NEW_LABELS = rows_of(ALL_VIEWS, slice(240, None)), ALL_LABELS[240:]
LABELED = np.arange(240) < 60
ONE_HOT = np.eye(4)[LABELS]


@pytest.fixture(scope="module", params=["closed-form", "paper"])
def model(request):
    return SSMH(32, solver=request.param).fit(VIEWS, LABELS, LABELED)


def assert_same(model, other):
    for ours, theirs in zip(model.represent(NEW_VIEWS), other.represent(NEW_VIEWS), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_new_items_find_their_class_in_the_other_modality(model):
    assert cross_modal_map(model, NEW_VIEWS, NEW_LABELS) > 0.8
    assert cross_modal_map(model, NEW_VIEWS, NEW_LABELS, "text", "image") > 0.8


def test_outputs_have_the_documented_shapes_and_ranges(model):
    codes, embeddings = model.represent(NEW_VIEWS)
    assert (codes.dtype, codes.shape) == (np.uint8, (100, 4))
    assert embeddings.dtype == np.float32
    assert np.linalg.norm(embeddings, axis=1).max() <= 1.0001
    probabilities = model.predict_labels({"image": NEW_VIEWS["image"]})
    assert 0 <= probabilities.min() <= probabilities.max() <= 1
    assert (probabilities.argmax(axis=1) == NEW_LABELS).mean() > 0.9
    assert model.tag_modalities_ == ("text",)


def test_hidden_labels_are_estimated_and_given_ones_kept(model):
    np.testing.assert_array_equal(model.estimated_labels_[LABELED], ONE_HOT[LABELED])
    # The paper's stage 2 has only a bit per class to tell them apart by. Chance is 0.25.
    floor = 0.6 if model.solver == "paper" else 0.95
    assert (model.estimated_labels_.argmax(axis=1) == LABELS)[~LABELED].mean() > floor
    assert model.memberships_.shape == (240, 2)
    np.testing.assert_allclose(model.memberships_.sum(axis=1), 1, rtol=1e-5)


def test_rows_outside_the_mask_are_never_read(model):
    poisoned = np.where(LABELED[:, None], ONE_HOT, np.nan)
    other = clone(model).fit(VIEWS, poisoned, LABELED)
    assert_same(model, other)
    np.testing.assert_array_equal(
        model.encode(VIEWS, LABELS, LABELED), other.encode(VIEWS, poisoned, LABELED)
    )


def test_storage_and_label_spelling_do_not_change_the_model(model):
    sparse = {"image": csr_array(VIEWS["image"]), "text": coo_matrix(VIEWS["text"].astype(int))}
    names = np.array(["ant", "bee", "cat", "dog"], object)[LABELS]
    other = clone(model).fit(sparse, np.where(LABELED, names, None))
    assert other.classes_.tolist() == ["ant", "bee", "cat", "dog"]
    assert_same(model, other)


def test_state_survives_json_and_plain_arrays(model):
    config, arrays = model.to_state()
    assert all(re.fullmatch(r"[a-z0-9_.]+", key) for key in arrays)
    assert all(array.dtype != object for array in arrays.values())
    restored = SSMH.from_state(json.loads(json.dumps(config, allow_nan=False)), arrays)
    assert_same(model, restored)
    assert (restored.quality_, restored.get_params()) == (model.quality_, model.get_params())


def test_damaged_or_newer_state_is_refused(model):
    config, arrays = model.to_state()
    with pytest.raises(Conflict, match="incomplete"):
        SSMH.from_state(config, {})
    with pytest.raises(Conflict, match="Upgrade"):
        SSMH.from_state({**config, "format": 99}, arrays)


def test_an_item_is_the_same_alone_and_in_any_batch(model):
    views = {name: np.tile(matrix, (5, 1)) for name, matrix in VIEWS.items()}
    views["image"][::3] = 0
    views["text"][1::4] = 0
    labels = np.where(np.arange(1200) % 5, -1, np.tile(LABELS, 5))
    codes, embeddings = model.represent(views, labels)
    for row in [*range(12), 1199]:
        had = {name: matrix[[row]] for name, matrix in views.items() if matrix[row].any()}
        code, embedding = model.represent(had or rows_of(views, [row]), labels[[row]])
        np.testing.assert_allclose(embedding[0], embeddings[row], atol=1e-4)
        assert np.unpackbits(code[0] ^ codes[row]).sum() <= 1


def test_a_given_label_outweighs_the_features(model):
    wrong = (NEW_LABELS + 1) % 4
    relabelled = model.embed(NEW_VIEWS, wrong)
    nearest = (relabelled @ model.embed(VIEWS, LABELS).T).argmax(axis=1)
    assert (LABELS[nearest] == wrong).mean() > 0.95


def test_no_items_and_empty_items_are_encoded(model):
    assert model.encode({"image": np.zeros((0, 64))}).shape == (0, 4)
    nothing = {"image": np.zeros((2, 64)), "text": csr_array((2, 24))}
    assert np.isfinite(model.embed(nothing)).all()
    assert np.isfinite(model.predict_labels(nothing)).all()


def test_quality_is_near_that_on_new_items(model):
    assert model.quality_["better_than_chance"]
    assert model.quality_["chance"] < 0.45
    assert abs(model.quality_["map"] - cross_modal_map(model, NEW_VIEWS, NEW_LABELS)) < 0.2


def test_shuffled_labels_are_no_better_than_chance(model):
    shuffled = np.random.default_rng(1).permutation(LABELS)
    assert not clone(model).fit(VIEWS, shuffled).quality_["better_than_chance"]


def test_without_fuzzy_labels_the_model_differs_but_works(model):
    other = clone(model).set_params(fuzzy_labels=False).fit(VIEWS, LABELS, LABELED)
    assert not np.allclose(other.embed(NEW_VIEWS), model.embed(NEW_VIEWS), atol=1e-3)
    assert cross_modal_map(other, NEW_VIEWS, NEW_LABELS) > 0.75


def test_three_modalities_search_each_other(model):
    mixing = np.random.default_rng(0).standard_normal((64, 40))
    views = {**ALL_VIEWS, "sound": np.tanh(ALL_VIEWS["image"] @ mixing / 8)}
    other = clone(model).fit(rows_of(views, slice(240)), LABELS, LABELED)
    assert cross_modal_map(other, rows_of(views, slice(240, None)), NEW_LABELS, "sound") > 0.7


@pytest.mark.parametrize(
    ("views", "labels", "code"),
    [
        ({"image": np.ones((2, 63))}, None, "wrong_dimension"),
        ({"image": np.ones(64)}, None, "wrong_dimension"),
        ({"image": np.ones((2, 64)), "text": np.ones((3, 24))}, None, "wrong_dimension"),
        ({"image": np.ones((2, 64))}, np.ones((2, 5)), "wrong_dimension"),
        ({"image": np.ones((2, 64))}, [0, 1, 2], "wrong_dimension"),
        ({"image": np.ones((2, 64))}, [[0], [1, 2]], "wrong_labels"),
        ({"image": np.ones((2, 64))}, [0, np.nan], "not_finite"),
        ({"image": np.full((2, 64), np.nan)}, None, "not_finite"),
        ({"image": np.full((2, 64), 1e300)}, None, "not_finite"),
        ({"text": csr_array(np.full((2, 24), np.inf))}, None, "not_finite"),
        ({"image": [["a"] * 64]}, None, "not_numeric"),
        ({"sound": np.ones((2, 64))}, None, "unknown_modality"),
        ({}, None, "no_modality"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, views, labels, code):
    with pytest.raises(InvalidInput) as refusal:
        model.encode(views, labels)
    assert refusal.value.code == code


@pytest.mark.parametrize(
    "setting",
    [{"bits": 12}, {"bits": 2048}, {"solver": "x"}, {"tag_weight": -1}, {"random_state": -1}],
)
def test_a_wrong_setting_is_named_at_fit(setting):
    with pytest.raises(InvalidInput, match=next(iter(setting))):
        SSMH(**setting).fit(VIEWS, LABELS)


def test_training_needs_two_modalities_some_data_and_a_real_mask():
    with pytest.raises(InvalidInput, match="two or more"):
        SSMH().fit({"image": VIEWS["image"]})
    with pytest.raises(InvalidInput, match="nothing to train on"):
        SSMH().fit({"image": np.zeros((3, 2)), "text": np.zeros((3, 2))})
    with pytest.raises(InvalidInput, match="row numbers"):
        SSMH().fit(VIEWS, LABELS, np.arange(240))


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError):
        SSMH().encode(VIEWS)


def test_fit_reports_progress_and_leaves_its_input_alone():
    views, reports = {name: matrix.copy() for name, matrix in VIEWS.items()}, []
    SSMH(8).fit(views, LABELS, LABELED, progress=lambda *report: reports.append(report))
    assert reports[-1][1] == reports[-1][2] > 0
    for name, matrix in views.items():
        np.testing.assert_array_equal(matrix, VIEWS[name])
