"""The stored names are a format: they follow neither renames nor new fields in the code."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from ssmh.features import FeatureOptions
from ssmh.hashing import storage
from ssmh.models import TrainOptions

SAMPLES = Path(__file__).parents[1] / "formats"
RELEASED = [json.loads(path.read_text()) for path in SAMPLES.glob("v*/**/models/*/model.json")]
CURRENT = [model for model in RELEASED if model["hasher"]["format"] == storage.FORMAT]


def stored_kinds(node):
    """Each kind in a stored encoder, with its keys."""
    if isinstance(node, dict) and "kind" in node:
        yield node["kind"], node.keys() - {"kind"}
        node = list(node.values())
    for part in node if isinstance(node, list) else ():
        yield from stored_kinds(part)


def test_the_keys_are_those_of_the_released_samples():
    released = dict(stored_kinds([model["hasher"]["encoder"] for model in CURRENT]))
    assert released == {kind: storage.attributes(kind).keys() for kind in storage.SCHEMA}


@pytest.mark.parametrize("kind", storage.SCHEMA)
def test_every_field_of_a_stored_class_has_a_key(kind):
    fields = {field.name for field in dataclasses.fields(storage.SCHEMA[kind][0])}
    assert set(storage.attributes(kind).values()) == fields


def test_a_renamed_class_and_field_read_what_was_stored(monkeypatch):
    renamed = dataclasses.make_dataclass("Weights", ["rarity"])
    monkeypatch.setitem(storage.SCHEMA, "TfIdf", (renamed, "idf=rarity"))
    restored = storage.restore({"kind": "TfIdf", "idf": {"array": "a"}}, {"a": np.array([1.5])})
    assert restored.rarity.tolist() == [1.5]


def test_the_settings_of_every_release_are_written_back_the_same():
    assert len(RELEASED) >= 8
    for model in RELEASED:
        assert TrainOptions.from_json(model["settings"]).to_json() == model["settings"]


def test_no_setting_is_left_out_of_the_stored_ones():
    options = TrainOptions(16, "paper", 0.3, 7, FeatureOptions("gist", "minilm", 2), True, True)
    assert options.to_json() == dataclasses.asdict(options)
