"""What the closed-form solver adds: tag search, several labels per item, calibration."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from ssmh import SSMH
from ssmh.hashing.closed_form import kernels, modality
from tests.hashing.planted import cross_modal_map, mean_average_precision, planted, rows_of, signs


@pytest.fixture(scope="module")
def marked():
    """A last tag, unrelated to the classes, on the pictures whose last feature is high."""
    views, labels = planted(400)
    views["text"][np.arange(400)[:, None], 6 * labels[:, None] + [0, 1]] = 1  # No tag is alone.
    marks = np.random.default_rng(1).random((400, 1)) < 0.15
    views = {"image": np.c_[views["image"], 4 * marks], "text": np.c_[views["text"], marks]}
    return views, labels, marks[:, 0]


def tag_search(views, labels, weight, tag_weight):
    model = SSMH(32, tag_weight=tag_weight).fit(rows_of(views, slice(250)), labels[:250])
    query = csr_array(([weight], [24], [0, 1]), shape=(1, 25))
    return model.embed({"text": query}), model.embed({"image": views["image"][250:]})


def test_a_tag_finds_its_pictures_across_classes_unless_tags_weigh_nothing(marked):
    views, labels, marks = marked
    assert mean_average_precision(*tag_search(views, labels, 1, 0.6), marks[None, 250:]) > 0.9
    assert mean_average_precision(*tag_search(views, labels, 1, 0), marks[None, 250:]) < 0.5


@pytest.mark.slow
def test_a_lone_tag_counts_for_less_where_lone_tags_are_usual(marked):
    views, labels, _ = marked
    lone = np.eye(25)[6 * labels + np.arange(400) % 6]
    class_parts = [
        SSMH(8).fit({**views, "text": text}, labels).embed({"text": lone[:8]})[:, :4].max(axis=1)
        for text in (views["text"], lone)
    ]
    assert (class_parts[1] > 3 * class_parts[0]).all()


def test_a_tag_used_once_finds_its_item():
    rng = np.random.default_rng(0)
    views, labels = planted(300)
    views["text"] = np.c_[views["text"], rng.random((300, 60)) < 0.05, np.eye(300)]
    model = SSMH(8).fit(views, labels, np.arange(300) < 60)
    scores = model.embed({"text": np.eye(384)[84:]}) @ model.embed(views).T
    assert (scores.argmax(axis=1) == np.arange(300)).mean() > 0.8


def test_a_negative_weight_puts_a_tags_pictures_last(marked):
    views, labels, marks = marked
    query, pictures = tag_search(views, labels, -1, 0.6)
    assert mean_average_precision(-query, pictures, marks[None, 250:]) > 0.9


def test_one_tag_less_another_finds_the_first_without_the_second(marked):
    views, labels, marks = marked
    model = SSMH(8).fit(views, labels)
    query = model.embed({"text": [np.eye(25)[0] - np.eye(25)[24]]})
    wanted = (labels == 0) & ~marks
    assert mean_average_precision(query, model.embed(views), wanted[None]) > 0.95


def test_without_tag_weight_a_labelled_item_has_its_class_code():
    views, labels = planted()
    codes = SSMH(32, tag_weight=0).fit(views, labels).encode(views, labels)
    assert len(np.unique(codes, axis=0)) == len(np.unique(np.c_[codes, labels], axis=0)) == 4


def test_items_with_several_labels_get_each_of_them():
    rng = np.random.default_rng(0)
    labels = (rng.random((600, 6)) < 0.25).astype(np.uint8)
    labels = labels[labels.any(axis=1)]
    views = {
        name: labels @ rng.standard_normal((6, 20)) + 0.6 * rng.standard_normal((len(labels), 20))
        for name in ("image", "text")
    }
    model = SSMH(32).fit(rows_of(views, slice(300)), labels[:300], np.arange(300) < 120)
    new = rows_of(views, slice(300, None))
    assert ((model.predict_labels(new) > 0.5) == labels[300:]).mean() > 0.97
    assert cross_modal_map(model, new, labels[300:]) > 0.85


@pytest.mark.slow
def test_confidence_is_near_accuracy_on_new_items():
    views, labels = planted(1400, noise=2.5)
    model = SSMH(32).fit(rows_of(views, slice(400)), labels[:400], np.arange(400) < 150)
    probabilities = model.predict_labels({"image": views["image"][400:]})
    accuracy = (probabilities.argmax(axis=1) == labels[400:]).mean()
    assert 0.5 < accuracy < 0.9
    assert probabilities.max(axis=1).mean() == pytest.approx(accuracy, abs=0.08)


@pytest.mark.slow
def test_the_state_stops_growing_with_the_items(monkeypatch):
    monkeypatch.setattr(modality, "MIN_ANCHORS", 64)
    monkeypatch.setattr(modality, "MAX_FEATURES", 64)
    states = [SSMH(32).fit(*planted(count)).to_state()[1] for count in (200, 800)]
    small, large = (sum(array.nbytes for array in arrays.values()) for arrays in states)
    assert large < 1.1 * small


@pytest.mark.parametrize(("bits", "floor"), [(8, 0.5), (1024, 0.8)])
def test_the_shortest_and_longest_codes_use_every_bit_and_find_new_items(bits, floor):
    views, labels = planted(360, classes=12, noise=1.0)  # A random order has a MAP near 0.11.
    model = SSMH(bits).fit(rows_of(views, slice(160)), labels[:160], np.arange(160) < 96)
    images, texts = (signs(model.encode({name: rows[160:]})) for name, rows in views.items())
    assert images.shape == texts.shape == (200, bits)
    assert abs(images.mean(axis=0)).max() < 0.8
    assert mean_average_precision(images, texts, labels[160:, None] == labels[160:]) > floor


def test_few_items_that_vary_most_within_their_classes_get_a_wider_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "WHITENINGS", ())  # Whitening would mend these too.
    rng, labels = np.random.default_rng(0), np.arange(300) % 4
    views = {
        name: np.c_[np.eye(4)[labels] + rng.normal(0, 0.2, (300, 4)), rng.normal(0, 2, (300, 12))]
        @ np.linalg.qr(rng.normal(size=(16, 16)))[0]
        for name in ("image", "text")
    }

    def held_out_map():
        model = SSMH(16).fit(rows_of(views, slice(96)), labels[:96])
        return cross_modal_map(model, rows_of(views, slice(96, None)), labels[96:])

    chosen = held_out_map()
    monkeypatch.setattr(modality, "MAX_WIDENING", 1)

    assert chosen > held_out_map() + 0.1


def faint_signal(width):
    """Texts whose classes differ a thousand times less than their 8 loud directions of noise do."""
    views, labels = planted(400)
    rng = np.random.default_rng(0)
    text = rng.normal(size=(400, 24)) * np.repeat([1, 0.001], [8, 16])
    text[:, -4:] += 0.004 * np.eye(4)[labels]
    return views | {"text": text @ np.linalg.qr(rng.normal(size=(width, 24)))[0].T}, labels


@pytest.mark.parametrize("width", [24, 1100], ids=["tall", "wide"])
def test_a_signal_of_tiny_variance_is_found_and_stored(width):
    views, labels = faint_signal(width)
    model = SSMH(16).fit(rows_of(views, slice(300)), labels[:300])
    stored = SSMH.from_state(*model.to_state())
    # A random order has a MAP near 0.28.
    assert cross_modal_map(stored, rows_of(views, slice(300, None)), labels[300:]) > 0.85


def test_a_stored_whitening_keeps_its_meaning():
    scale = np.array([[1.0, 0], [0, 0.25], [-0.5, 0.25]])  # (features, axes), from format 3.
    scaler = kernels.Scaler(root=True, centre=np.ones(3), scale=scale)
    # The roots less the centre are (2, 2, 2), which gives (1, 1) beside the constant 0.5.
    assert scaler(np.full((1, 3), 9.0))[0] == pytest.approx([2 / 3, 2 / 3, 1 / 3])


def test_features_whose_faint_directions_are_noise_are_not_whitened():
    views, labels = planted(300, noise=1.5)
    noise = np.random.default_rng(0).normal(0, 0.001, (300, 48))
    mixed = (
        np.c_[views["image"], noise] @ np.linalg.qr(np.random.default_rng(1).random((64, 64)))[0]
    )
    _, arrays = SSMH(16).fit(views | {"image": mixed}, labels).to_state()
    assert arrays["encoder.branches.0.scaler.scale"].shape == (64,)
