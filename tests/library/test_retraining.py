"""When a followed library is trained again, and whether the new model is used."""

import pytest

from ssmh.errors import InvalidInput, Unavailable
from ssmh.library import Library, first_model
from ssmh.progress import silent
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.supervision import versions, worker
from ssmh.service.supervision.comparing import Verdict
from ssmh.service.supervision.retraining import Retraining
from ssmh.service.supervision.tasks import TaskBoard
from tests.features.pictures import picture_featurizer
from tests.library.home import Home, photo
from tests.planted import make_items, settings_in, store_model


def listed(catalog):
    return versions.list_models(catalog.settings, catalog.active_version())


def activate(catalog, version):
    worker.finish(catalog, versions.request_activation(catalog, version))


def grow(catalog, count):
    """Grow to `count` items, and see any automatic training through. Returns its model."""
    retraining, board = Retraining(catalog), TaskBoard(catalog.settings)
    indexing.upsert(catalog, make_items(count))
    retraining.consider(is_reading=False)
    queued = [task.version for task in board.unfinished()]
    worker.run_queued(catalog)
    retraining.consider(is_reading=False)
    return next(iter(queued), None)


def test_it_trains_when_a_quarter_is_new_and_only_once_for_it(trained):
    with Catalog(trained) as catalog:
        board = TaskBoard(trained)
        for count, tasks in ((120, 0), (145, 0), (160, 1), (161, 1)):
            indexing.upsert(catalog, make_items(count))
            Retraining(catalog).consider(is_reading=False)
            assert len(board.all()) == tasks
            worker.run_queued(catalog)


def test_going_back_holds_across_a_restart_until_it_is_released(trained, caplog):
    with Catalog(trained) as catalog:
        first = catalog.model().version
        second = grow(catalog, 160)
        assert (listed(catalog)["active"], listed(catalog)["held"]) == (second, False)
        activate(catalog, first)
    with Catalog(trained) as catalog:
        Retraining(catalog).change_features("gist")
        assert "ssmh models release" in caplog.text
        assert grow(catalog, 240) is None
        assert (listed(catalog)["active"], listed(catalog)["held"]) == (first, True)
        versions.release(trained)
        assert grow(catalog, 240) == catalog.model().version


def test_activating_the_newest_model_ends_a_hold(trained):
    with Catalog(trained) as catalog:
        first, second = catalog.model().version, store_model(trained)
        for version, held in ((second, False), (first, True), (second, False)):
            activate(catalog, version)
            assert listed(catalog)["held"] == held


@pytest.mark.parametrize("chosen_first", [True, False])
def test_a_choice_outranks_an_automatic_training_that_is_already_queued(trained, chosen_first):
    with Catalog(trained) as catalog:
        first = catalog.model().version
        indexing.upsert(catalog, make_items(160))
        activate(catalog, second := store_model(trained))
        if chosen_first:
            versions.request_activation(catalog, first)
        task = versions.request_training(catalog, {}, then="compare")
        if not chosen_first:
            versions.request_activation(catalog, first)
        worker.run_queued(catalog)
        now = listed(catalog)
    assert (now["active"], now["previous"], now["held"]) == (first, second, True)
    assert "Another was chosen" in TaskBoard(trained).get(task.id).verdict


@pytest.mark.slow
def test_rejected_models_make_room_before_those_that_were_active(tmp_path, monkeypatch):
    first = store_model(settings := settings_in(tmp_path), items=make_items(12))
    with Catalog(settings) as catalog:
        second, third = grow(catalog, 24), grow(catalog, 36)
        monkeypatch.setattr(versions, "judge", lambda *_: Verdict(False, "It is worse."))
        rejected = [grow(catalog, count) for count in (48, 60, 76, 96)]
        now = listed(catalog)
        assert (now["active"], now["previous"]) == (third, second)
        assert [(each["version"], each["was_active"]) for each in now["models"]] == [
            *((first, True), (second, True), (third, False)),
            *((version, False) for version in rejected[1:]),
        ]
        activate(catalog, second)
        assert listed(catalog)["previous"] == third


def test_features_that_cannot_be_loaded_give_way_to_the_next_best(trained, monkeypatch):
    def load(name, *_):
        if name != "dinov2":
            raise Unavailable("download_failed", f"The hub does not have {name}.")

    monkeypatch.setattr(first_model, "_load", load)
    choice = first_model.choose_features(None, trained, silent)
    assert choice.name == "dinov2"
    assert choice.setback.message == f"The hub does not have {first_model.BEST_FIRST[0]}."
    with pytest.raises(Unavailable):
        first_model.choose_features("clip", trained, silent)


@pytest.mark.parametrize("count", [1, 2])
def test_a_first_model_needs_no_more_than_one_bare_photo(tmp_path, count):
    settings, library = settings_in(tmp_path), Library(tmp_path / "photos")
    features = first_model.Choice("colour-gist", picture_featurizer())
    library.folder.mkdir()
    (library.folder / "broken.jpg").write_bytes(b"no picture")
    with pytest.raises(InvalidInput, match=r"broken\.jpg is not a picture"):
        first_model.train_first(library, features, settings, silent)
    for seed in range(count):
        photo(library.folder / f"{seed}.jpg", seed)
    with Catalog(settings) as catalog:
        catalog.models.save(first_model.train_first(library, features, settings, silent))
        (home := Home(library.folder, catalog)).sync()
        home.edit("0.jpg", tags=["kite"])
        assert home.carriers("kite") == {"0.jpg"}
