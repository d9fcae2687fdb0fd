import json

import numpy as np
import pytest

from ssmh.datasets import Dataset
from ssmh.errors import Conflict, InvalidInput, NotFound
from ssmh.items import Item, Picture, Tags
from ssmh.models import ModelStore, TrainOptions, train
from tests.planted import make_items, settings_in, store_model


@pytest.mark.parametrize("solver", ["closed-form", "paper"])
def test_a_stored_model_gives_the_codes_it_gave_when_trained(tmp_path, solver):
    settings, items = settings_in(tmp_path), make_items(60)
    model, _ = train(Dataset.from_items(items), TrainOptions(32, solver), settings)
    ModelStore(settings).save(model)
    loaded = ModelStore(settings).load(model.version)
    for before, after in zip(model.represent(items), loaded.represent(items), strict=True):
        np.testing.assert_array_equal(before, after)
    assert (loaded.options, loaded.classes) == (model.options, ["beach", "city", "forest", "snow"])


def test_only_the_first_model_becomes_active(trained):
    first = ModelStore(trained).active()
    second = store_model(trained)
    assert [each["version"] for each in ModelStore(trained).summaries()] == [first, second]
    assert ModelStore(trained).active() == first


def edit(settings, **changes):
    [path] = settings.model_store.glob("*/model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes, indent=4), newline="\r\n")
    return path.parent.name


def test_reformatting_the_description_does_no_harm(trained):
    assert ModelStore(trained).load(edit(trained)).options.bits == 64


def test_an_edited_description_is_refused_and_listed_as_such(trained):
    version = edit(trained, classes=["a", "b", "c", "d"])
    with pytest.raises(Conflict, match=f"{version} is damaged: model.json"):
        ModelStore(trained).load(version)
    assert "damaged" in ModelStore(trained).summaries()[0]["error"]


def test_a_newer_model_is_refused(trained):
    with pytest.raises(Conflict, match=r"format version 99, .* Upgrade"):
        ModelStore(trained).load(edit(trained, format_version=99))


@pytest.mark.parametrize("version", ["", "..", "../models", "a\0", "nothing"])
def test_a_version_is_never_a_path(trained, version):
    with pytest.raises(NotFound):
        ModelStore(trained).remove(version)


def test_training_stops_when_no_picture_can_be_read(tmp_path):
    inputs = {"image": Picture(tmp_path / "a.jpg", "a.jpg"), "text": Tags({"sky": 1.0})}
    dataset = Dataset.from_items([Item(str(n), inputs) for n in range(5)])
    with pytest.raises(InvalidInput, match=r"None of the image inputs.*a\.jpg"):
        train(dataset, TrainOptions(), settings_in(tmp_path))
