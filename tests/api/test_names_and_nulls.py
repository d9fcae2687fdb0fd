"""A model whose modalities are named like an item's fields, and whose optional settings are set."""

import numpy as np
import pytest

from ssmh import Client
from ssmh.client import answers
from ssmh.datasets import read_dataset, write_manifest
from ssmh.features import FeatureOptions
from ssmh.item_json import ITEM_KEYS, item_to_json
from ssmh.items import Item, Vector
from ssmh.service.supervision.tasks import TaskBoard
from tests.api.checks import at, tasks_held
from tests.planted import class_of, make_items, settings_in, store_model
from tests.server import Server

OF_PICTURES = {"ocr", "path", "path_uri"}  # Items of ready-made features have no such fields.
CLASHING = sorted(
    answers.StoredItem.__annotations__.keys() - {*ITEM_KEYS, "image", "text", *OF_PICTURES}
)


def renamed(item):
    """Its tags go under "tags", and each other modality gets its own multiple of the features."""
    values = item.inputs["image"].values
    inputs = {name: Vector(np.float32(n + 2) * values) for n, name in enumerate(CLASHING)}
    inputs |= {"image": item.inputs["image"], "tags": item.inputs["text"]}
    return Item(item.id, inputs, item.labels, item.metadata)


ITEMS = [renamed(item) for item in make_items(24)]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = settings_in(tmp_path_factory.mktemp("names"))
    store_model(settings, items=ITEMS, seed=3, tag_weight=2, features=FeatureOptions(tag_pca=4))
    with Server(settings) as server:
        server.index(ITEMS)
        yield server


def test_a_modality_named_like_a_field_hides_neither_the_field_nor_its_own_input(server):
    assert {"tags", "caption", "code", "model", "nested_inputs"} < set(CLASHING)
    written = item_to_json(ITEMS[0])
    stored = server.json("GET", at("beach-0"))
    assert stored["nested_inputs"] == {name: written[name] for name in CLASHING}
    assert stored["image"] == written["image"]
    assert (stored["tags"], stored["caption"]) == (["sand"], None)
    assert (stored["has_thumbnail"], stored["has_original"]) == (False, False)
    assert sorted(stored["modalities"]) == sorted([*CLASHING, "image"])
    assert stored["predicted_labels"][0]["label"] == "beach"
    assert len(bytes.fromhex(stored["code"])) == 64 // 8
    assert stored["model"] == server.json("GET", "/v1/stats")["model"]


def test_an_item_of_ordinary_modalities_has_no_nested_inputs(service):
    assert service.json("GET", at("beach-0")).keys() == {
        *("id", "tags", "labels", "metadata", "caption", "has_thumbnail", "has_original"),
        *("modalities", "predicted_labels", "code", "model", "image", "text"),
    }


def test_the_client_writes_patches_and_searches_under_such_names(server):
    with Client(server.url) as client:
        code = client.item("snow-3")["nested_inputs"]["code"]
        assert client.index([{"id": "snow-new", "code": code, "tags": ["ski"]}])["failed"] == []
        patched = client.patch("snow-new", tags=["ice"])
        assert patched["tags"] == ["ice"]
        assert patched["nested_inputs"] == {"tags": {"tags": ["ice"]}, "code": code}
        for modality, given in patched["nested_inputs"].items():
            hits = client.search(given, modality=modality, target="model", k=3)["hits"]
            assert [class_of(hit["id"]) for hit in hits] == ["snow"] * 3


@pytest.mark.parametrize("name", ["items.jsonl", "items.csv"])
def test_an_export_keeps_such_modalities_apart_from_the_fields(tmp_path, name):
    write_manifest(ITEMS, tmp_path / name)
    read = read_dataset(tmp_path / name).items()
    assert list(map(item_to_json, read)) == list(map(item_to_json, ITEMS))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ({}, (3, 2, 4)),
        ({"tag_pca": None}, (3, 2, None)),
        ({"tag_weight": None, "tag_pca": 5}, (3, None, 5)),
        ({"seed": None, "bits": None, "text_features": None}, (3, 2, 4)),
        ({"tag_pca": None, "text_features": "minilm"}, (3, 2, None)),
    ],
)
def test_null_clears_an_optional_setting_and_keeps_any_other(server, body, expected):
    with tasks_held(server):
        task = server.json("POST", "/v1/models", json=body)
        options = TaskBoard(server.settings).get(task["id"]).options
    assert (options["seed"], options["tag_weight"], options["features"]["tag_pca"]) == expected
