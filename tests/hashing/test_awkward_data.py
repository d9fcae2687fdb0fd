"""Collections that are tiny, lopsided, degenerate or huge in one dimension."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse import csr_array

from ssmh import SSMH
from ssmh.hashing.closed_form import sampling
from tests.hashing.planted import cross_modal_map, mean_average_precision, planted, rows_of, signs

pytestmark = pytest.mark.filterwarnings("error")
VIEWS, LABELS = planted()
SAME_CLASS = LABELS[:, None] == LABELS
FEW = np.arange(240) < 40


@st.composite
def collections(draw):
    count = draw(st.integers(1, 12))
    floats = st.floats(width=32, allow_nan=False, allow_infinity=False)
    image = draw(arrays(np.float32, (count, 3), elements=floats))
    image[0, 0] = image[0, 0] or 1
    text = draw(arrays(np.float32, (count, 2), elements=st.sampled_from([0.0, 1.0]) | floats))
    labels = arrays(int, count, elements=st.integers(-1, 2)) | arrays(bool, (count, 2))
    queries = draw(arrays(np.float32, (2, 5), elements=floats))
    return {"image": image, "text": text}, draw(st.none() | labels), queries


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "examples"), [("closed-form", 80), ("paper", 6)])
def test_any_finite_data_gives_finite_output(solver, examples):
    @settings(max_examples=examples)
    @given(collections(), st.sampled_from([0, 0.6, 1e30]))
    def check(collection, tag_weight):
        views, labels, queries = collection
        model = SSMH(8, solver=solver, tag_weight=tag_weight).fit(views, labels)
        outputs = [model.embed(views, labels), model.estimated_labels_, model.memberships_]
        for query in ({"image": queries[:, :3]}, {"text": queries[:, 3:]}):
            outputs += [model.embed(query), model.predict_labels(query)]
        assert all(np.isfinite(output).all() for output in outputs)
        assert outputs[0].shape[1] > 0

    check()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_features_scale_does_not_matter(scale):
    views = {**VIEWS, "image": VIEWS["image"] * np.float32(scale)}
    assert cross_modal_map(SSMH(32).fit(views, LABELS, FEW), views, LABELS) > 0.9


def test_constant_columns_duplicates_and_an_absurd_row_do_no_harm():
    views = rows_of(VIEWS, np.arange(480) % 240)
    views["image"] = np.hstack([views["image"], np.full((480, 3), 7, np.float32)])
    views["image"][5] = 3e38
    model = SSMH(32).fit(views, np.tile(LABELS, 2), np.tile(FEW, 2))
    assert cross_modal_map(model, rows_of(views, slice(240)), LABELS) > 0.9


def test_a_column_in_huge_units_does_not_drown_the_rest():
    noise = 1e4 * np.random.default_rng(0).standard_normal((240, 1))
    views = {**VIEWS, "image": np.hstack([VIEWS["image"], noise])}
    model = SSMH(32).fit(rows_of(views, slice(160)), LABELS[:160])
    assert cross_modal_map(model, rows_of(views, slice(160, None)), LABELS[160:]) > 0.9


@pytest.mark.parametrize("tag_weight", [0, 0.6])
@pytest.mark.parametrize("labels", [None, np.full(240, -1), np.zeros(240), np.zeros((240, 3))])
def test_pairs_alone_are_enough_when_labels_tell_nothing(labels, tag_weight):
    model = SSMH(32, tag_weight=tag_weight).fit(VIEWS, labels)
    assert cross_modal_map(model, VIEWS, LABELS) > 0.8
    assert model.quality_["classes"] is None
    assert model.quality_["words"]["better_than_chance"]


def test_thirty_items_are_enough():
    model = SSMH(32).fit(rows_of(VIEWS, slice(30)), LABELS[:30], np.arange(30) < 12)
    assert cross_modal_map(model, rows_of(VIEWS, slice(30, None)), LABELS[30:]) > 0.7


def test_one_example_per_class_labels_the_rest():
    labeled = np.isin(np.arange(240), np.unique(LABELS, return_index=True)[1])
    model = SSMH(32).fit(VIEWS, LABELS, labeled)
    assert (model.estimated_labels_.argmax(axis=1) == LABELS).mean() > 0.9


def test_untagged_pictures_are_labelled_by_the_picture_alone():
    untagged = np.arange(240) % 4 > 0
    model = SSMH(32).fit({**VIEWS, "text": VIEWS["text"] * ~untagged[:, None]}, LABELS, FEW)
    np.testing.assert_array_equal(model.memberships_[untagged], [[1, 0]] * 180)
    assert cross_modal_map(model, VIEWS, LABELS, "text", "image") > 0.85


def test_labels_join_modalities_that_no_item_has_together():
    odd = np.arange(240)[:, None] % 2
    views = {"image": VIEWS["image"] * odd, "text": VIEWS["text"] * (1 - odd)}
    assert cross_modal_map(SSMH(32).fit(views, LABELS), VIEWS, LABELS) > 0.85


@pytest.mark.parametrize(
    "text",
    [np.zeros((240, 1)), np.ones((240, 1)), np.random.default_rng(0).random((240, 20)) < 0.2],
    ids=["absent", "constant", "noise"],
)
def test_bare_pictures_still_resemble_each_other(text):
    model = SSMH(64).fit({"image": VIEWS["image"], "text": text})
    codes, embeddings = model.represent({"image": VIEWS["image"]})
    assert mean_average_precision(embeddings, embeddings, SAME_CLASS) > 0.6
    assert mean_average_precision(signs(codes), signs(codes), SAME_CLASS) > 0.5


def test_a_modality_of_noise_gets_little_say():
    views = {**VIEWS, "noise": np.random.default_rng(0).standard_normal((240, 8))}
    model = SSMH(32).fit(views, LABELS, np.arange(240) < 80)
    assert model.memberships_[80:, 2].mean() < 0.1
    assert (model.estimated_labels_.argmax(axis=1) == LABELS).mean() > 0.95


@pytest.mark.slow
def test_hundreds_of_classes_keep_the_embedding_narrow():
    rng = np.random.default_rng(0)
    labels = np.arange(900) % 300
    views = {
        name: rng.standard_normal((300, 24))[labels] + 0.2 * rng.standard_normal((900, 24))
        for name in ("image", "text")
    }
    model = SSMH().fit(rows_of(views, slice(600)), labels[:600])
    assert model.embed(views).shape[1] <= 128 + 64 + 2 * 25
    assert cross_modal_map(model, rows_of(views, slice(600, None)), labels[600:]) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("sample_rows", [600, 200], ids=["all", "sampled"])
def test_every_tag_of_a_huge_vocabulary_finds_its_class(monkeypatch, sample_rows):
    monkeypatch.setattr(sampling, "MAX_ROWS", sample_rows)
    monkeypatch.setattr(sampling, "MIN_ROWS_PER_MODALITY", 20)
    views, labels = planted(600)
    rare = np.random.default_rng(0).permutation(50_000)[:2400].reshape(600, 4)
    text = csr_array((np.ones(2400), rare.ravel(), np.arange(601) * 4), shape=(600, 50_000))
    model = SSMH(32).fit({**views, "text": text}, labels, np.arange(600) < 60)
    asked = csr_array((np.ones(600), rare[:, 0], np.arange(601)), shape=(600, 50_000))
    scores = model.embed({"text": asked}) @ model.embed({"image": views["image"]}).T
    assert (labels[scores.argmax(axis=1)] == labels).mean() > 0.9
    assert (model.estimated_labels_.argmax(axis=1) == labels).mean() > 0.95
    np.testing.assert_allclose(model.memberships_.sum(axis=1), 1, rtol=1e-5)


def test_a_dense_modality_that_few_items_have_is_not_taken_for_tags():
    sound = VIEWS["image"] * (np.arange(240)[:, None] < 8)
    assert SSMH(8).fit({**VIEWS, "sound": sound}, LABELS).tag_modalities_ == ("text",)
