import numpy as np
import pytest
from sklearn.metrics import average_precision_score

from ssmh import SSMH
from ssmh.hashing import quality
from ssmh.hashing.quality import HeldOut, class_quality
from tests.hashing.planted import planted, rows_of

LABELS = np.eye(4, dtype=bool)[np.arange(80) % 4]
EVERY = np.ones(80, bool)


def test_map_is_scikit_learns_without_the_item_itself(monkeypatch):
    monkeypatch.setattr(quality, "SHORTLIST_SHARE", 79 / 80)
    image, text = LABELS + np.random.default_rng(0).standard_normal((2, 80, 4)) / 2
    others, relevant = ~np.eye(80, dtype=bool), LABELS @ LABELS.T
    expected = [
        average_precision_score(relevant[row, others[row]], scores[row, others[row]])
        for scores in (image @ text.T, text @ image.T)
        for row in range(80)
    ]
    found = class_quality([HeldOut(image, image, EVERY), HeldOut(text, text, EVERY)], LABELS)
    assert found["map"] == pytest.approx(np.mean(expected), abs=1e-4)
    assert found["better_than_chance"] is True


def test_pairs_that_match_only_each_other_are_at_chance():
    noise = np.random.default_rng(0).standard_normal((80, 30))
    found = class_quality([HeldOut(noise, noise, EVERY)] * 2, LABELS)
    assert found["map"] == pytest.approx(found["chance"], abs=0.03)
    assert found["better_than_chance"] is False


@pytest.fixture(scope="module")
def many_classes():
    """Twenty classes, and thirty more tags that each follow one feature across the classes."""
    views, labels = planted(900, classes=20, width=40)
    marks = np.random.default_rng(1).random((900, 30)) < 0.05
    return {"image": np.c_[views["image"], 4 * marks], "text": np.c_[views["text"], marks]}, labels


@pytest.fixture(scope="module")
def default(many_classes):
    return SSMH(64).fit(*many_classes).quality_


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["closed-form", "paper"])
def test_short_codes_report_less(many_classes, default, solver):
    short = SSMH(8, solver=solver).fit(*many_classes).quality_
    long = SSMH(64, solver=solver).fit(*many_classes).quality_ if solver == "paper" else default
    assert short["classes"]["map"] < long["classes"]["map"]
    assert short["words"]["map"] < long["words"]["map"]


@pytest.mark.slow
def test_a_model_of_classes_alone_reports_less_for_words(many_classes, default):
    without = SSMH(64, tag_weight=0).fit(*many_classes).quality_
    assert without["words"]["map"] < default["words"]["map"] - 0.02


@pytest.mark.slow
def test_the_seed_and_the_order_of_the_items_hardly_change_the_figures(many_classes, default):
    views, labels = many_classes
    ids, order = np.arange(900).astype(str), np.random.default_rng(0).permutation(900)
    other = SSMH(64, random_state=1).fit(rows_of(views, order), labels[order], ids=list(ids[order]))
    assert other.quality_["words"] == pytest.approx(default["words"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["closed-form", "paper"])
def test_tags_that_say_nothing_of_the_pictures_are_at_chance(solver):
    rng = np.random.default_rng(0)
    views = {"image": rng.standard_normal((600, 64)), "text": rng.random((600, 60)) < 0.04}
    found = SSMH(64, solver=solver).fit(views).quality_
    assert found["map"] == pytest.approx(found["chance"], abs=0.015)
    assert not found["better_than_chance"]
