from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import average_precision_score
from sklearn.preprocessing import normalize

from ssmh.cli.evaluate import _read_words
from ssmh.datasets import Dataset
from ssmh.evaluation import summary
from ssmh.evaluation.experiment import Grid, run_experiment
from ssmh.evaluation.splitting import split_dataset
from ssmh.evaluation.words import queries
from ssmh.evaluation.words.baselines import kernel_ridge
from ssmh.features import FeatureOptions
from ssmh.features.base import VectorFeaturizer
from ssmh.features.words.encoders import TextEncoder
from ssmh.items import Item, Tags, Text, tags_of
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.searching.search import SearchOptions, search
from ssmh.settings import Settings
from tests.evaluation.planted import planted
from tests.planted import settings_in, store_model
from tests.service.scenes import DIRECTIONS, THINGS, UNNAMED, scene, scenes


def split(taught, bare):
    dataset = Dataset.from_items([*taught, *bare])
    dataset.splits = ["train"] * len(taught) + ["test"] * len(bare)
    return split_dataset(dataset, FeatureOptions(), Settings())


def figures(data, methods=("ssmh",)):
    """The JSON's values by score, under their method, kind of query and measure."""
    grid = Grid(["closed-form"], [32], [0.1, 0.9], seeds=1, methods=methods).suited_to(data)
    output = summary.as_json(run_experiment(data, grid, read_words=_read_words), data, grid)
    assert not output["results"]
    assert {row["labeled"] for row in output["words"]} == {0, None}
    rows = (row for row in output["words"] if row["ranking"] == "score")
    return {(row["method"], row["query"], row["measure"]): row for row in rows}


def test_a_tags_map_is_that_of_a_real_search_and_no_store_is_touched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    items = [item for item in scenes(120) if "text" in item.inputs]
    for item in items:
        item.inputs["image"].values += rng.normal(0, 0.5, 24).astype(np.float32)
    taught, bare = items[:70], items[70:]

    measured = figures(split(taught, bare))["ssmh", "one-tag", "MAP"]["value"]

    assert not list(tmp_path.iterdir())
    settings, precisions = settings_in(tmp_path), []
    store_model(settings, items=taught, bits=32)
    with Catalog(settings) as catalog:
        pictures = [Item(item.id, {"image": item.inputs["image"]}) for item in bare]
        indexing.upsert(catalog, taught + pictures)
        for tag in THINGS:
            hits = search(catalog, "text", Tags({tag: 1}), SearchOptions(k=200))["hits"]
            scores = {hit["id"]: hit["score"] for hit in hits}
            truth = [tag in tags_of(item.inputs["text"]) for item in bare]
            precisions.append(average_precision_score(truth, [scores[item.id] for item in bare]))
    assert measured == pytest.approx(np.mean(precisions), abs=1e-3)
    assert 0.5 < measured < 0.95


def test_a_caption_finds_its_own_picture_with_no_labels_at_all():
    def captioned(count, seed):
        shown = [(THINGS[n % 8], THINGS[(n + 1 + n // 8 % 3) % 8]) for n in range(count)]
        items = [scene(f"{seed}-{n}", things, seed=seed + n) for n, things in enumerate(shown)]
        for item, (first, second) in zip(items, shown, strict=True):
            item.inputs["text"] = Text(f"A {first} with a {second}.")
        return items

    found = figures(split(captioned(72, 0), captioned(20, 100)), ["ssmh", "cvh"])

    for method in ("ssmh", "cvh", "kernel-ridge"):
        first, ten = (found[method, "caption", f"recall@{depth}"] for depth in (1, 10))
        assert (first["chance"], ten["chance"]) == (1 / 20, 10 / 20)
        assert 0.5 < first["value"] <= ten["value"] == pytest.approx(1)


class PlantedText:
    def tokens(self, text):
        return text.split()

    def __call__(self, texts):
        known = ([DIRECTIONS.get(word, 0) for word in self.tokens(text)] for text in texts)
        return np.array([sum(directions, np.zeros(24)) for directions in known])


@pytest.mark.parametrize("has_text_side", [False, True])
def test_a_tag_that_training_never_had_is_found_by_a_text_side_alone(has_text_side, monkeypatch):
    if has_text_side:
        monkeypatch.setattr(VectorFeaturizer, "text_side", TextEncoder("planted", 24, PlantedText))
    bare = [scene(f"bare-{n}", [UNNAMED if n < 5 else "dog"], seed=n) for n in range(20)]
    for n, item in enumerate(bare):
        item.inputs["text"] = Tags({UNNAMED: 1} if n < 5 else {"dog": 1})
    taught = [replace(item, inputs={"image": item.inputs["image"]}) for item in scenes(40)]

    found = figures(split(taught, bare))

    values = {key[0]: row["value"] for key, row in found.items()}
    chance = found["ssmh", "one-tag", "MAP"]["chance"]
    expected = {"ssmh": 1, "backbone": 1} if has_text_side else {"ssmh": chance}
    assert values == pytest.approx(expected | {"kernel-ridge": chance}, abs=0.01)


def test_captions_find_their_pictures_by_a_text_side_where_training_had_no_words(monkeypatch):
    monkeypatch.setattr(VectorFeaturizer, "text_side", TextEncoder("planted", 24, PlantedText))
    shown = list(combinations(THINGS, 2))
    bare = [scene(f"bare-{n}", things, seed=n) for n, things in enumerate(shown)]
    for item, (first, second) in zip(bare, shown, strict=True):
        item.inputs["text"] = Text(f"a {first} with a {second}")

    found = figures(split(scenes(60, tagged=False), bare))

    first = {key[0]: row["value"] for key, row in found.items() if key[2] == "recall@1"}
    assert first["kernel-ridge"] == pytest.approx(1 / len(shown))
    assert min(first["ssmh"], first["backbone"]) > 0.9


def test_each_tag_asks_and_so_does_each_pair_on_three_pictures(monkeypatch):
    tags = [["Sky", "sea"], ["sky", "sea", "sun"], ["sky", "sea"], ["sky", "sun"], []]
    dataset = planted(6, splits=["train"] + ["test"] * 5)
    dataset.columns["text"] = [Tags(dict.fromkeys(own, 1.0)) for own in [["sky"], *tags]]

    def asked():
        test = split_dataset(dataset, FeatureOptions(), Settings()).word_search
        rows = np.vstack([each.relevant for each in test.query_sets]).astype(int).tolist()
        return {" ".join(given.weights): row for given, row in zip(test.inputs, rows, strict=True)}

    expected = {"Sky": [1, 1, 1, 1], "sea": [1, 1, 1, 0], "sun": [0, 1, 0, 1]}
    assert asked() == expected | {"Sky sea": [1, 1, 1, 0]}
    monkeypatch.setattr(queries, "MAX_QUERIES", 2)
    assert len(asked()) == 2 + 1


def test_the_baseline_is_scikit_learns_kernel_ridge():
    rng = np.random.default_rng(0)
    taught, asked, target = (
        rng.random((30, 5)),
        rng.random((7, 5)),
        1.0 * (rng.random((30, 3)) < 0.3),
    )
    points = [normalize(rows - taught.mean(axis=0)) for rows in (taught, asked)]
    # Between unit rows, exp(2 (cos - 1)) is exp(-‖a - b‖²).
    model = KernelRidge(0.3, kernel="rbf", gamma=1).fit(points[0], target - target.mean(axis=0))

    predicted = kernel_ridge(taught, csr_array(target), asked)

    assert predicted == pytest.approx(model.predict(points[1]) + target.mean(axis=0))
