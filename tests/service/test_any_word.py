"""Searching with a picture-and-text model, whose text side is planted: it knows each thing."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from fastapi.testclient import TestClient

from ssmh.api.app import create_app
from ssmh.errors import InvalidInput
from ssmh.features.networks.sources import ModelSource
from ssmh.features.pictures import backbones
from ssmh.features.pictures.featurizer import PictureFeaturizer
from ssmh.features.pictures.preparation import Preprocessing
from ssmh.index.local import gathering, segment
from ssmh.items import Item, Tags, Text
from ssmh.service import Catalog
from ssmh.service.editing import indexing, updating
from ssmh.service.searching.search import SearchOptions, search
from ssmh.waiting import Wait, WouldBlock, waiting_at_most
from tests.planted import settings_in, store_model
from tests.service.scenes import DIRECTIONS, scene, scenes, shows
from tests.service.test_words import MILVUS, hits, ids

BARE = scenes(300, tagged=False)
MEANINGS = DIRECTIONS | {"rex": DIRECTIONS["boat"]}  # To the user, Rex is a dog.


class PlantedText:
    def __init__(self):
        self.read, self.entered, self.allowed = [], threading.Event(), threading.Event()
        self.allowed.set()

    def tokens(self, text):
        return [word.strip(".,") for word in text.lower().split() if word.isascii()]

    def __call__(self, texts):
        self.read += texts
        self.entered.set()
        assert self.allowed.wait(60)
        shared = np.eye(24)[-1]  # As under CLIP, texts lie apart from the pictures.
        return np.array([sum((MEANINGS.get(w, 0) for w in self.tokens(t)), shared) for t in texts])


@pytest.fixture(autouse=True)
def network(monkeypatch):
    planted = PlantedText()
    monkeypatch.setattr(backbones, "load_text", lambda *_: planted)
    monkeypatch.setattr(backbones, "_load", lambda *_, **__: "no picture is ever decoded")
    return planted


@pytest.fixture
def collection(tmp_path, monkeypatch):
    """Trains on some items, and indexes them with some more."""
    for module in (gathering, segment):  # So few items would all be scored.
        monkeypatch.setattr(module, "FEWEST_INDEXED", 300)

    def opened(taught, more=(), settings=None, **options):
        settings = settings or settings_in(tmp_path, ivf_threshold=1500)
        source = ModelSource("folder", str(tmp_path), "planted")
        backbone = backbones.Backbone(
            source, Preprocessing(), 24, settings, tokenizer=tmp_path.name
        )
        like = {"image": PictureFeaturizer("image", backbone, settings)}
        store_model(settings, items=taught, like=like, **options)
        catalog = stack.enter_context(Catalog(settings))
        indexing.upsert(catalog, [*taught, *more])
        catalog.settle()
        return catalog

    with ExitStack() as stack:
        yield opened


def share_showing(found, *things):
    return np.mean([shows(hit, *things) for hit in found])


@pytest.mark.parametrize("back_end", ["flat", "ivf", MILVUS])
def test_with_no_tag_at_all_words_sentences_and_denials_find_pictures(
    collection, request, back_end
):
    settings = request.getfixturevalue("new_milvus_settings")() if back_end == "milvus" else None
    more = scenes(2000 if back_end == "ivf" else 900, start=300, tagged=False)
    catalog = collection(BARE, more, settings)
    assert share_showing(hits(catalog, ["kite"], 50), "kite") == 1
    assert share_showing(hits(catalog, ["kite"], 50, rescore=False), "kite") > 0.9
    assert share_showing(hits(catalog, ["dog", "snow"], 20), "dog", "snow") > 0.8
    assert share_showing(hits(catalog, "A dog in the snow.", 20), "dog", "snow") > 0.8
    found = hits(catalog, "a dog without a tree", 100)
    assert (share_showing(found, "dog"), share_showing(found, "tree")) == (1, 0)
    assert not any(hit["matched"] for hit in found)
    assert hits(catalog, ["kite"], carried="only") == []
    assert hits(catalog, ["kite"], carried="skip") == hits(catalog, ["kite"])


def test_a_printed_word_adds_its_picture_and_teaches_nothing(collection, network):
    def matches(text):
        return ids(hits(catalog, text, 300, only_matches=True))

    catalog, sentence = collection(BARE), "big dog running over snow"
    before, best = matches("dog"), ids(hits(catalog, sentence))
    printed = [scene(f"note-{n}", ["car"], seed=n, derived={"ocr": sentence}) for n in range(3)]
    indexing.upsert(catalog, printed)
    after = matches("dog")
    assert sorted(after[:3]) == [item.id for item in printed]
    assert after[3:50] == before[:47] and abs(len(after) - 3 - len(before)) <= 2
    network.read.clear()
    assert ids(hits(catalog, sentence, 13))[3:] == best
    assert set(network.read) <= {sentence}


def test_a_word_is_unknown_only_if_the_network_cannot_read_it(collection):
    catalog = collection(BARE)
    assert search(catalog, "text", Text("zebra 🦄"), SearchOptions())["unknown_tags"] == ["🦄"]
    with pytest.raises(InvalidInput, match="no known tag"):
        hits(catalog, "🦄")


def test_words_that_no_one_tagged_are_still_found_once_the_others_are(collection):
    catalog = collection(scenes(300), scenes(1200, start=300, tagged=False))
    assert share_showing(hits(catalog, ["kite"], 50), "kite") == 1
    assert share_showing(hits(catalog, "a kite over the snow", 20), "kite", "snow") == 1
    leading = hits(catalog, "dog and snow", 5)
    assert [hit["matched"] for hit in leading] == [["dog", "snow"]] * 5
    assert min(hit["score"] for hit in leading) >= 2


@pytest.mark.parametrize("way", ["trained tag", "later tag", "label"])
def test_a_few_examples_overrule_what_the_network_takes_a_word_for(collection, way):
    named = {"trained tag": {"tags": ["Rex"]}, "later tag": {}, "label": {"labels": ("Rex",)}}[way]
    examples = [scene(f"rex-{n}", ["dog"], seed=n, **named) for n in range(5)]
    catalog = collection(BARE + examples)
    if way == "later tag":
        assert share_showing(hits(catalog, "rex", 20), "boat") == 1
        updating.tag(catalog, [item.id for item in examples], ["Rex"], [])
    found = hits(catalog, "rex", 35)
    assert sorted(ids(found[:5])) == [item.id for item in examples]
    assert share_showing(found[5:], "dog") > 0.9


def test_a_word_that_only_a_note_has_is_still_seen_in_pictures(collection):
    found = hits(collection([*BARE, Item("note", {"text": Tags({"kite": 1.0})})]), "kite", 20)
    assert share_showing(found, "kite") == 1


def test_one_picture_is_enough_to_train_on(collection):
    assert share_showing(hits(collection(BARE[:1], BARE[1:]), "bird", 20), "bird") == 1


def test_retraining_reads_no_word_twice(collection, network):
    collection(scenes(40))
    first = list(network.read)
    collection(scenes(40))
    assert "sky" in first
    assert network.read == first


def test_the_network_is_ready_at_start_runs_off_the_event_loop_and_is_remembered(
    collection, network
):
    settings = collection(scenes(60)).settings
    network.read.clear()
    with TestClient(create_app(settings), "http://localhost") as http, ThreadPoolExecutor() as pool:

        def ask(text):
            return http.post("/v1/search/text", json={"text": text}).json()["hits"]

        assert network.read  # It has been run before any query.
        before = ask("a kite")
        network.allowed.clear()
        network.entered.clear()
        waiting = pool.submit(ask, "a red kite")
        assert network.entered.wait(60)
        try:
            assert pool.submit(ask, "dog").result(30)
            assert pool.submit(ask, "a kite").result(30) == before
            assert not waiting.done()
        finally:
            network.allowed.set()
        assert waiting.result(60)
        assert network.read.count("a kite") == 1


def test_a_word_that_no_picture_shows_has_no_matches_and_one_that_some_do_has_those(collection):
    catalog = collection([item for item in BARE if "kite" not in item.metadata["shows"]])
    absent = search(catalog, "text", Text("kite"), SearchOptions())
    assert (absent["match_count"], len(absent["hits"])) == (0, 10)
    indexing.upsert(catalog, [scene("one kite", ["kite"])])
    assert ids(hits(catalog, "kite", only_matches=True)) == ["one kite"]


def test_the_cosine_metric_ranks_by_the_networks_own_reading_of_a_text(collection, network):
    catalog = collection(scenes(300))
    points = np.array([item.inputs["image"].values for item in BARE])
    cosines = points @ network(["dog kite"])[0] / np.linalg.norm(points, axis=1)
    expected = [BARE[row].id for row in np.argsort(-cosines)[:20]]
    assert ids(hits(catalog, "dog kite", 20, metric="cosine")) == expected


def test_a_query_of_many_new_tags_runs_the_network_for_the_ten_heaviest(collection, network):
    catalog = collection(BARE)
    tags = {f"novel{letter}{other}": 1.0 for letter in "abcdefghij" for other in "klmnopqrstuvwxyz"}
    network.read.clear()
    answer = search(catalog, "text", Tags(tags | {"dog": 3.0}), SearchOptions())
    assert len(network.read) == 10 and "dog" in network.read
    assert answer["unknown_tags"] == list(tags)[9:]


def test_a_words_first_use_is_kept_off_the_event_loop(collection):
    catalog = collection(scenes(300))
    search(catalog, "text", Tags({"boat": 1.0}), SearchOptions())
    with waiting_at_most(Wait.NOTHING):
        assert search(catalog, "text", Tags({"boat": 1.0}), SearchOptions())["hits"]
        with pytest.raises(WouldBlock):
            search(catalog, "text", Tags({"dog": 1.0}), SearchOptions())
