"""Any run of writes, compaction, model changes and restarts, beside a brute-force model of it."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings as tuned
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from ssmh.errors import NotFound
from ssmh.index.local import compaction
from ssmh.items import Item, Tags, Vector, tags_of
from ssmh.models import ModelStore
from ssmh.service import Catalog
from ssmh.service.editing import deleting, indexing, items, updating
from ssmh.service.searching.search import SearchOptions, search
from tests.planted import CLASSES, TAGS, features, settings_in, store_model

ids = st.sampled_from(["a", "b", "c/d", "é", "e f", "g", "h"])
names = st.sampled_from(CLASSES)
labels = st.lists(names, max_size=2, unique=True).map(tuple)
metadata = st.fixed_dictionaries({}, optional={"year": st.integers(0, 3)})
pictures = st.builds(lambda *key: Vector(np.float32(features(*key))), names, st.integers(0, 1))
tags = names.map(lambda name: Tags({TAGS[name][0]: 1.0}))
inputs = st.fixed_dictionaries({}, optional={"image": pictures, "text": tags}).filter(bool)
FILTERS = [
    (None, lambda item: True),
    ({"year": [0, 1]}, lambda item: item.metadata.get("year") in (0, 1)),
    ({"year": {"gt": 1}}, lambda item: item.metadata.get("year", 0) > 1),
    ({"labels": "snow"}, lambda item: "snow" in item.labels),
]


class Collection(RuleBasedStateMachine):
    """One catalog writes and another searches, as two processes would."""

    def __init__(self, template):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(dir=template.data_dir.parent))
        self.settings = template.model_copy(update={"data_dir": self.folder})
        self.writer, self.reader = Catalog(self.settings), Catalog(self.settings)
        self.truth = {}  # In the order of the last write, which breaks ties.

    def teardown(self):
        self.writer.index.close()
        self.reader.index.close()
        shutil.rmtree(self.folder)

    @rule(batch=st.lists(st.builds(Item, ids, inputs, labels, metadata), min_size=1, max_size=5))
    def upsert(self, batch):
        assert indexing.upsert(self.writer, batch).indexed == len(batch)
        for item in batch:
            self.truth.pop(item.id, None)
            self.truth[item.id] = item

    @rule(item_id=ids, new_labels=labels, new_metadata=metadata)
    def patch(self, item_id, new_labels, new_metadata):
        if old := self.truth.pop(item_id, None):
            items.patch(self.writer, item_id, labels=new_labels, metadata=new_metadata)
            self.truth[item_id] = Item(item_id, old.inputs, new_labels, new_metadata)

    @rule(
        item_ids=st.lists(ids, max_size=3),
        word=st.sampled_from(["sand", "kite"]),
        add=st.booleans(),
    )
    def tag(self, item_ids, word, add):
        changes = ([word], []) if add else ([], [word])
        expected = {}
        for old in filter(None, map(self.truth.get, item_ids)):
            had = tags_of(old.inputs.get("text"))
            inputs = {name: given for name, given in old.inputs.items() if name != "text"}
            if new := dict.fromkeys(had.keys() ^ {word}, 1.0):
                inputs["text"] = Tags(new)
            if (word in had) != add and inputs:  # An item keeps its last input.
                expected[old.id] = replace(old, inputs=inputs)
        changed = updating.tag(self.writer, item_ids, *changes)["changed"]
        assert sorted(changed) == sorted(expected)
        for item_id in changed:
            del self.truth[item_id]
            self.truth[item_id] = expected[item_id]

    @invariant()
    def carriers_agree(self):
        for word in ("sand", "kite", "snow"):
            carriers = [
                item
                for item in self.truth.values()
                if word in (*item.labels, *tags_of(item.inputs.get("text")))
            ]
            counted = self.reader.index.words([word])
            assert (counted[word].items if counted else 0) == len(carriers)
            if carriers:
                options = SearchOptions(99, target="image", carried="only")
                hits = search(self.reader, "text", Tags({word: 1.0}), options)["hits"]
                assert {hit["id"] for hit in hits} == {
                    i.id for i in carriers if "image" in i.inputs
                }

    @rule(item_id=ids)
    def delete(self, item_id):
        if self.truth.pop(item_id, None):
            deleting.delete(self.writer, item_id)
        else:
            with pytest.raises(NotFound):
                deleting.delete(self.writer, item_id)

    @rule()
    def write_segments(self):
        self.writer.settle()

    @rule(choice=st.integers(0, 1))
    def activate(self, choice):
        self.writer.switch(self.writer.check_fit(self.writer.models.versions()[choice]))

    @rule()
    def restart(self):
        self.reader.index.close()
        self.reader = Catalog(self.settings)

    @rule(given=pictures, modality=st.sampled_from(["image", "text"]), offset=st.integers(0, 1))
    def search(self, given, modality, offset):
        model = self.writer.model()
        [code], _, _ = model.represent([Item("", {"image": given})])
        ranking = []
        for item in self.truth.values():
            [own], _, [usable] = model.represent([item])
            if modality in item.inputs and usable:
                ranking.append((item.id, int(np.unpackbits(own ^ code).sum())))
        ranking.sort(key=lambda hit: hit[1])
        for conditions, holds in FILTERS:
            expected = [hit for hit in ranking if holds(self.truth[hit[0]])]
            options = SearchOptions(4, offset, modality, conditions, rescore=False)
            hits = search(self.reader, "image", given, options)["hits"]
            assert [(hit["id"], hit["distance"]) for hit in hits] == expected[offset : offset + 4]

    @invariant()
    def counts_agree(self):
        stats = self.reader.stats()
        assert stats["items"] == len(self.truth)
        assert stats["labelled"] == sum(bool(item.labels) for item in self.truth.values())
        for modality, count in stats["modalities"].items():
            assert count == sum(modality in item.inputs for item in self.truth.values())


@pytest.mark.slow
def test_the_collection_agrees_with_brute_force(tmp_path, monkeypatch):
    monkeypatch.setattr(compaction, "MIN_CHANGES", 1)
    template = settings_in(tmp_path)
    store_model(template, bits=64)
    store_model(template, bits=24)
    assert len(ModelStore(template).versions()) == 2
    run_state_machine_as_test(
        lambda: Collection(template), settings=tuned(max_examples=30, stateful_step_count=40)
    )
