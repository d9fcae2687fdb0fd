"""When a followed library is trained again, and whether the new model is used."""

import numpy as np
import pytest

from ssmh.errors import Unavailable
from ssmh.items import Item, Vector
from ssmh.library import Library, first_model
from ssmh.library.retraining import Retraining
from ssmh.progress import silent
from ssmh.service import Catalog, indexing, versions, worker
from ssmh.service.tasks import TaskBoard
from tests.features.pictures import picture_featurizer
from tests.library.home import Home, photo
from tests.planted import make_items, settings_in, store_model


def photos(count, start=0, noise=1.2):
    """The planted world, whose features stand in for those of pictures."""
    items = make_items(count, start=start, noise=noise)
    for item in items:
        item.inputs["image"] = Vector(item.inputs["image"].values, "planted")
    return items


def blinded(items):
    noise = np.random.default_rng(0).normal(size=(len(items), 16)).astype(np.float32)
    return [
        Item(item.id, item.inputs | {"image": Vector(row, "planted")}, item.labels)
        for item, row in zip(items, noise, strict=True)
    ]


def test_it_trains_when_a_quarter_is_new_and_only_once_for_it(trained):
    with Catalog(trained) as catalog:
        board = TaskBoard(trained)
        for count, tasks in ((120, 0), (145, 0), (160, 1), (161, 1)):
            indexing.upsert(catalog, make_items(count))
            Retraining(catalog).consider(is_reading=False)
            assert len(board.all()) == tasks
            worker.run_queued(catalog)


def one_album():
    """Sixty older photos, and then forty that all have one new label."""
    older = [item for item in photos(80) if not item.id.startswith("snow")]
    album = [item for item in photos(160, start=80) if item.id.startswith("snow")]
    return older + [Item(item.id, {"image": item.inputs["image"]}, ("Oslo",)) for item in album]


@pytest.mark.parametrize(
    ("is_better", "stock"), [(True, photos(200)), (False, photos(200)), (False, one_album())]
)
def test_it_switches_only_to_a_model_that_scores_no_worse(tmp_path, monkeypatch, is_better, stock):
    settings, retrain = settings_in(tmp_path), versions._retrain
    first = store_model(settings, items=blinded(photos(60)) if is_better else photos(60))
    if not is_better:
        monkeypatch.setattr(versions, "_retrain", lambda *a: retrain(*a[:3], blinded(a[3])))
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        task = versions.request_training(catalog, {}, then="compare", unseen=len(stock) - 60)
        worker.finish(catalog, task)
        assert "held-out" in TaskBoard(settings).get(task.id).verdict
        assert catalog.model().version == (task.version if is_better else first)


def test_features_that_cannot_be_loaded_give_way_to_the_next_best(trained, monkeypatch, caplog):
    def load(name, *_):
        if name != "dinov2":
            raise Unavailable("download_failed", "The hub does not answer.")
        return name, None

    monkeypatch.setattr(first_model, "_load", load)
    assert first_model.choose_features(None, trained, silent)[0] == "dinov2"
    assert "siglip cannot be loaded" in caplog.text
    with pytest.raises(Unavailable):
        first_model.choose_features("clip", trained, silent)


@pytest.mark.parametrize("count", [1, 2])
def test_a_first_model_needs_no_more_than_one_bare_photo(tmp_path, count):
    settings, library = settings_in(tmp_path), Library(tmp_path / "photos")
    features = "colour-gist", picture_featurizer()
    library.folder.mkdir()
    (library.folder / "broken.jpg").write_bytes(b"no picture")
    assert first_model.train_first(library, features, settings, silent) is None
    for seed in range(count):
        photo(library.folder / f"{seed}.jpg", seed)
    with Catalog(settings) as catalog:
        catalog.models.save(first_model.train_first(library, features, settings, silent))
        (home := Home(library.folder, catalog)).sync()
        home.edit("0.jpg", tags=["kite"])
        assert home.carriers("kite") == {"0.jpg"}
