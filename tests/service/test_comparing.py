"""Judging a retrained model against the others, on photos that none was taught."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from sklearn.metrics import average_precision_score

from ssmh.items import Item, Tags, Vector
from ssmh.models import ModelStore, train
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.supervision import comparing, trials, versions, worker
from ssmh.service.supervision.tasks import TaskBoard
from tests.planted import class_of, make_items, settings_in, store_model

WIDTH, ALBUMS = 48, 8
CENTRES = np.random.default_rng(1).normal(size=(ALBUMS, WIDTH))


def albums(count, *, signal=0.45, seed=0):
    """Photos in albums, which are hard enough to tell apart that a model learns them by heart."""
    noise = np.random.default_rng(seed).normal(size=(count, WIDTH))
    rows = np.float32(signal * CENTRES[np.arange(count) % ALBUMS] + noise)
    return [
        Item(f"{n}.jpg", {"image": Vector(row)}, (f"album{n % ALBUMS}",))
        for n, row in enumerate(rows)
    ]


def bare(items):
    return [Item(item.id, {"image": item.inputs["image"]}) for item in items]


def retrain(catalog, then="compare", **changes):
    """Returns the finished task, and the comparison."""
    worker.finish(catalog, task := versions.request_training(catalog, changes, then=then))
    listed = versions.list_models(catalog.settings, catalog.active_version())
    return TaskBoard(catalog.settings).get(task.id), listed["comparison"]


def true_quality(model, signal=0.45):
    """MAP on photos that were never stored."""
    fresh = albums(800, signal=signal, seed=99)
    truth = [[label in item.labels for label in model.classes] for item in fresh]
    return average_precision_score(truth, model.predict_labels(fresh))


@pytest.fixture
def settings(tmp_path):
    return settings_in(tmp_path)


@pytest.mark.parametrize("kind", ["as it is", "renamed", "without a record"])
def test_a_first_model_is_not_judged_on_its_own_photos(settings, kind):
    stock = albums(480)
    sample = stock[-48:]  # They are written last, and so look the newest.
    if kind == "renamed":
        sample = [replace(item, id=f"old/{item.id}") for item in sample]
    store, first = ModelStore(settings), store_model(settings, items=sample)
    if kind == "without a record":
        model = store.load(first)
        store.remove(first)
        store.save(replace(model, seen=None))
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        if kind != "without a record":
            held_out = trials.plan_trial(catalog.model(), stock).held_out
            assert not {item.id for item in stock[-48:]} & set(held_out)
        task, comparison = retrain(catalog)
        assert catalog.model().version == task.version
    before, after = (comparison["scores"][version] for version in (first, task.version))
    assert f"{after:.2f} against {before:.2f}" in task.verdict
    assert after > before
    assert before == pytest.approx(true_quality(store.load(first)), abs=0.1)
    assert after == pytest.approx(true_quality(store.load(task.version)), abs=0.1)


def test_a_model_that_was_taught_every_photo_gets_no_credit_for_knowing_them(settings):
    first = store_model(settings, items=(stock := albums(160, signal=0.25)))
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        task, comparison = retrain(catalog, then=None)
        assert (catalog.model().version, task.verdict) == (first, None)
        assert comparison["scores"][first] == comparison["scores"][task.version]
        assert comparison["scores"][first] < true_quality(catalog.model(), 0.25) + 0.1


def test_a_copy_of_a_held_out_photo_is_hidden_with_it(settings):
    stock = albums(80, signal=0)
    stock += [replace(item, id=f"copy of {item.id}") for item in albums(80, signal=0)]
    first = store_model(settings, items=stock)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        _, comparison = retrain(catalog)
    assert comparison["scores"][first] < comparison["chance"] + 0.15


@pytest.mark.parametrize("seed", range(4))
def test_albums_that_the_pictures_do_not_predict_reject_no_newer_model(settings, seed):
    stock = albums(200, signal=0, seed=seed)
    store_model(settings, items=stock[:80])
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        task, comparison = retrain(catalog)
        assert catalog.model().version == task.version
    assert max(comparison["scores"].values(), default=0) < comparison["chance"] + 0.1


@pytest.mark.parametrize(
    ("count", "label", "score", "wins"),
    [
        (80, "album0", 0.45, True),
        (80, "album0", 0.44, False),
        (40, "Rex", 0.45, True),
        (40, "album0", 0.49, False),
        (40, "album0", 0.5, True),
    ],
)
def test_bad_luck_is_forgiven_only_in_a_model_that_has_learnt_more(
    settings, count, label, score, wins
):
    stock = albums(count)
    stock[0].labels = (label,)
    active, new = (
        ModelStore(settings).load(store_model(settings, items=items))
        for items in (albums(60), stock)
    )
    scores = {active.version: 0.5, new.version: score}
    comparison = {"photos": 30, "chance": 0.1, "noise": 0.05, "scores": scores}
    verdict = comparing.judge(active, new, comparison)
    assert verdict.no_worse == wins
    assert ("may be luck" in verdict.reason) == (wins and score < 0.5)


def test_a_model_that_is_clearly_worse_is_rejected_although_it_has_more_photos(
    settings, monkeypatch
):
    def misled(dataset, *arguments, **options):
        dataset.labels = [(f"album{(int(label[-1]) + 1) % ALBUMS}",) for [label] in dataset.labels]
        return train(dataset, *arguments, **options)

    first = store_model(settings, items=albums(120))
    monkeypatch.setattr(trials, "train", misled)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, albums(320))
        task, comparison = retrain(catalog)
        assert catalog.model().version == first
    scores = comparison["scores"]
    assert scores[first] - scores[task.version] > comparison["noise"]
    assert "was not activated" in task.verdict


def test_one_new_album_does_not_stand_for_the_library(settings):
    stock = albums(320)
    store_model(settings, items=[item for item in stock if item.labels[0] < "album6"])
    with Catalog(settings) as catalog:
        assert len(trials.plan_trial(catalog.model(), stock).words) == ALBUMS


@pytest.mark.parametrize("names", [1, 4])
def test_twenty_labels_on_untagged_photos_give_every_model_a_score(settings, names):
    stock = bare(make_items(120))
    first = store_model(settings, items=stock)
    for item in stock[:80:4] if names == 1 else stock[:20]:
        item.labels = (class_of(item.id),)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        second, _ = retrain(catalog, then=None)
        third, comparison = retrain(catalog, then=None)
    assert comparison["scores"].keys() == {first, second.version, third.version}
    assert comparison["scores"][first] > comparison["chance"]  # It learns from examples.


@pytest.mark.parametrize("knows_words", [False, True])
def test_with_nothing_to_compare_by_more_photos_win_unless_words_would_be_lost(
    settings, knows_words
):
    first = store_model(settings, items=make_items(60) if knows_words else bare(make_items(60)))
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, bare(make_items(100, start=60)))
        task, comparison = retrain(catalog)
        assert catalog.model().version == (first if knows_words else task.version)
    assert (comparison["photos"], comparison["scores"]) == (0, {})


def test_a_damaged_model_is_left_out_of_the_comparison(settings):
    first, damaged = store_model(settings), store_model(settings)
    (settings.model_store / damaged / "arrays.npz").write_bytes(b"")
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, make_items(120))
        task, comparison = retrain(catalog)
    assert comparison["scores"].keys() == {first, task.version}


def test_a_model_remembers_what_it_saw_of_each_item(settings):
    items = bare(make_items(5))
    items[1].labels = items[3].labels = ("cat",)
    items[2].inputs["text"] = items[3].inputs["text"] = Tags({"sea": 1.0})
    model = ModelStore(settings).load(store_model(settings, items=items[:4]))
    assert model.seen.of(items, "image").tolist() == [1, 3, 5, 7, 0]


def test_chance_is_the_mean_over_all_orders():
    relevant = np.array([[1, 0, 0, 0, 0], [1, 1, 0, 1, 0]], bool)
    orders = [np.array([order, order]) for order in permutations(range(5))]
    expected = [average_precision_score(relevant.T, -order.T) for order in orders]
    assert [comparing.mean_average_precision(each, relevant) for each in orders] == pytest.approx(
        expected
    )
    assert comparing.chance(relevant) == pytest.approx(np.mean(expected))


def test_of_two_equally_good_rankings_one_is_seldom_behind_by_more_than_the_noise():
    rng, relevant = np.random.default_rng(0), np.arange(4)[:, None] == np.arange(40) % 4
    behind = 0
    for _ in range(100):
        one, other = (-1.0 * relevant + rng.normal(size=(2, 4, 40))).argsort().argsort()
        scores = [comparing.mean_average_precision(each, relevant) for each in (one, other)]
        behind += scores[0] - scores[1] > comparing.noise(one, other, relevant)
    assert behind <= 3


def test_albums_that_neither_model_could_predict_do_not_judge_them(settings):
    stock = albums(400, signal=0)
    store_model(settings, items=stock[:300])
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        task, comparison = retrain(catalog)
        assert (catalog.model().version, comparison["scores"]) == (task.version, {})
