"""What holds for every method that ssmh is compared with."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from ssmh.evaluation import Part, run_protocols
from ssmh.evaluation.methods import METHODS, Comparator, Method, comparator
from ssmh.evaluation.methods.comparator import Standardizer

every_method = pytest.mark.parametrize("name", METHODS)


def items(count, modalities=("image", "text"), seed=0):
    """Three classes that are plain in every modality. Each modality is missing from a few items."""
    centres, rng = np.random.default_rng(0), np.random.default_rng(seed)
    truth, views = np.arange(count) % 3, {}
    for place, name in enumerate(modalities):
        values = centres.normal(size=(3, 8))[truth] + rng.normal(0, 0.1, (count, 8))
        values[place::11] = 0
        views[name] = values.astype(np.float32)
    return Part(views, np.eye(3, dtype=np.uint8)[truth])


def maps(name, train, test, share=0.7):
    method, visible = METHODS[name], train.reveal(share, seed=0)
    model = Comparator(method, 16).fit(train.views, *visible)
    rankings = ["hamming", "score"] if method.has_codes else ["score"]
    return dict(run_protocols(model, test, train, *visible, rankings=rankings))


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(comparator, "FOLDS", 0)


@every_method
def test_planted_classes_are_found_though_some_items_lack_a_modality(name, no_search):
    modalities = ["image", "text", *([] if METHODS[name].only_two_modalities else ["sound"])]

    cells = maps(name, items(90, modalities), items(24, modalities, seed=1))

    assert len({cell[:3] for cell in cells}) == 3 * len(modalities) * (len(modalities) - 1)
    for cell in cells.values():
        # Without labels, all but two of CVH's bits are noise.
        assert cell.map > (cell.chance + 0.1 if name == "cvh" else 0.9)


@every_method
@pytest.mark.parametrize(
    "labels",
    [np.eye(3)[[0] * 12], np.eye(12), np.c_[np.ones(12), np.arange(12) % 2]],
    ids=["one class", "no shared class", "a label on all"],
)
def test_labels_that_rank_nothing_still_give_finite_values(name, labels, no_search):
    views = items(12).views

    model = Comparator(METHODS[name], 8).fit(views, labels.astype(np.uint8))

    assert np.isfinite(model.represent(views)[1]).all()


def test_features_that_are_all_alike_score_chance():
    alike = Part(
        {"image": np.ones((30, 4), "f4"), "text": np.ones((30, 5), "f4")}, items(30).labels
    )

    cells = maps("scm", alike, alike)
    assert len(cells) == 3 * 2 * 2  # Protocols, directions and rankings.
    for cell in cells.values():
        assert cell.map == pytest.approx(cell.chance)


def test_a_modality_that_never_varies_is_found_by_chance_and_spoils_no_other(no_search):
    data = items(30, ["image", "text", "sound"])
    data.views["sound"][:] = 1

    cells = maps("mdbe", data, data)
    assert len(cells) == 3 * 6 * 2
    for (protocol, *ends, _), cell in cells.items():
        if "sound" not in ends:
            assert cell.map > 0.9
        elif protocol != "paired" and ends[1] == "sound":
            assert cell.map == pytest.approx(cell.chance)


def spy(seen, **traits):
    """Its codes are the signs of the features, but noise unless the strengths are 30 and 0.03."""

    def prepare(part, bits, rng):
        seen.append(part)

        def solve(strengths):
            right = {"image": 30, "text": 0.03}
            noise = {name: 9 * (not np.isclose(strengths[name], right[name])) for name in right}
            return lambda asked: sum(
                np.sign(x) / (1 + noise[name]) + rng.normal(0, 1e-3 + noise[name] / 60, x.shape)
                for name, x in asked.views.items()
            )

        return solve

    return Method("spy", "", prepare, **traits)


def test_the_search_finds_each_modalitys_best_strength_on_held_out_items():
    seen, train = [], items(120, ["image"])
    views = {"image": train.views["image"], "text": train.views["image"]}

    model = Comparator(spy(seen), 8).fit(views, train.labels)

    assert model.strengths_ == pytest.approx({"image": 30, "text": 0.03})
    assert [len(part) for part in seen] == [90, 90, 90, 90, 120]
    for part in seen:
        assert part.views["text"].sum(axis=0) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("uses_unlabelled", "count"), [(False, 10), (True, 25)])
def test_a_method_gets_the_visible_labels_alone_and_those_rows_first(
    uses_unlabelled, count, monkeypatch
):
    monkeypatch.setattr(comparator, "MAX_ITEMS", 25)
    seen, train = [], items(60)

    method = spy(seen, uses_unlabelled=uses_unlabelled)
    Comparator(method, 8).fit(train.views, train.labels, np.arange(60) >= 50)

    assert [(len(part), part.labels.sum()) for part in seen] == [(count, 10)]


def test_a_wide_tag_matrix_is_reduced_without_being_made_dense(monkeypatch):
    monkeypatch.setattr(comparator, "REDUCED_WIDTH", 8)
    rng = np.random.default_rng(0)
    tags = sparse.random_array((1000, 20_000), density=3e-4, rng=rng, dtype="f4", format="csr")

    tracemalloc.start()
    reduced = Standardizer(tags, rng)(tags)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert reduced.shape == (1000, 8)
    assert reduced.var(axis=0).sum() == pytest.approx(1, abs=0.02)
    assert peak < 1000 * 20_000 * 4 / 4
