"""A folder of real photos in albums, whose first model saw only a sample."""

import csv
import shutil
from collections import defaultdict

import pytest
from sklearn.metrics import average_precision_score

from ssmh.items import Item, Picture
from ssmh.library import Library, first_model
from ssmh.models import ModelStore
from ssmh.progress import silent
from tests.planted import settings_in
from tests.server import Server, wait_until

pytestmark = pytest.mark.slow


def test_a_served_folder_ends_with_a_model_that_is_truly_better(real_data, tmp_path, monkeypatch):
    albums, folder = defaultdict(list), tmp_path / "photos"
    with (real_data / "corel5k/items.csv").open() as table:
        for row in csv.DictReader(table):
            albums[row["labels"]].append(real_data / "corel5k" / row["file"])
    fresh = []
    for name in sorted(albums)[:10]:
        (folder / name).mkdir(parents=True)
        for path in albums[name][::2]:
            shutil.copy(path, folder / name)
        fresh += [Item(str(path), {"image": Picture(path)}, (name,)) for path in albums[name][1::4]]
    settings = settings_in(tmp_path, cache_dir=tmp_path / "cache")
    monkeypatch.setattr(first_model, "MAX_PICTURES", 100)  # As on a slow machine.
    features = first_model.choose_features("colour-gist", settings, silent)
    first = first_model.train_first(Library(folder), features, settings, silent)
    (store := ModelStore(settings)).save(first)

    def settled():
        listed = server.json("GET", "/v1/models")
        [active] = [each for each in listed["models"] if each["active"]]
        return active["trained_on"]["items"] > 400 and len(active["classes"]) == 10 and listed

    with Server(settings, folder, "--no-browser") as server:
        listed = wait_until(settled, 240, 0.5)
    last, fresh = store.load(listed["active"]), first.prepare(fresh)
    truth = [[name in item.labels for name in last.classes] for item in fresh]
    before, after = (average_precision_score(truth, m.predict_labels(fresh)) for m in (first, last))
    assert after > before + 0.05
    scores = listed["comparison"]["scores"]
    assert scores[last.version] > scores[first.version]
