"""Searching by pictures: what is learned may only help, and examples combine with words."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from ssmh.errors import InvalidInput, NotFound, TooLarge
from ssmh.index.scoring import with_nearest_pictures
from ssmh.items import Item, Tags, Text, Vector
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.searching import annotation
from ssmh.service.searching.review import review
from ssmh.service.searching.search import SearchOptions, combined, search, similar
from tests.planted import settings_in, store_model
from tests.service.scenes import BARE, TAGGED, picture, scenes, shows
from tests.service.test_words import hits, ids

PLAIN = scenes(400, tagged=False)
ALBUMS = [f"Trip {n}" for n in np.random.default_rng(0).integers(5, size=len(PLAIN))]
PICTURES = SearchOptions(target="image")


@pytest.fixture
def library(tmp_path_factory):
    def opened(items):
        settings = settings_in(tmp_path_factory.mktemp("library"))
        store_model(settings, items=items)
        catalog = stack.enter_context(Catalog(settings))
        indexing.upsert(catalog, items)
        return catalog

    with ExitStack() as stack:
        yield opened


def filed(way, albums=ALBUMS):
    if way == "labels":
        return [replace(item, labels=(name,)) for item, name in zip(PLAIN, albums, strict=True)]
    return [
        replace(item, inputs=item.inputs | {"text": Tags({name: 1.0})})
        for item, name in zip(PLAIN, albums, strict=True)
    ]


@pytest.mark.parametrize("way", ["labels", "tags"])
def test_albums_are_found_by_name_but_steer_nothing(library, way):
    bare, catalog = library(PLAIN), library(filed(way))
    for item in PLAIN[:20]:
        assert ids(similar(catalog, item.id, PICTURES)["hits"]) == ids(
            similar(bare, item.id, PICTURES)["hits"]
        )
        told = annotation.annotate(catalog, "image", item.inputs["image"], 5)
        assert (told["labels"], told["tags"]) == ([], [])
    members = {item.id for item, name in zip(PLAIN, ALBUMS, strict=True) if name == "Trip 2"}
    assert set(ids(hits(catalog, "trip 2", 400, only_matches=True))) == members
    assert set(ids(hits(catalog, "trip 1", 400, filter={way: "Trip 2"}))) == members


@pytest.mark.parametrize("way", ["labels", "tags"])
def test_trips_that_the_pictures_only_hint_at_do_not_draw_their_own_photos(library, way):
    rng = np.random.default_rng(0)
    trips = [item.metadata["shows"][0] if rng.random() < 0.7 else "sky" for item in PLAIN]
    catalog, bare = library(filed(way, [f"With {trip}" for trip in trips])), library(PLAIN)
    trip_of = {item.id: trip for item, trip in zip(PLAIN, trips, strict=True)}

    def same_trip(catalog):
        pages = {item.id: similar(catalog, item.id, PICTURES)["hits"] for item in PLAIN[:60]}
        return np.mean([trip_of[own] == trip_of[h["id"]] for own in pages for h in pages[own]])

    assert catalog.model().spellings
    assert same_trip(catalog) < same_trip(bare) + 0.05


def test_classes_that_a_person_adds_are_not_drowned_by_albums(library):
    items, classes = filed("labels"), ["car", "dog"]
    for name in classes:
        for item in [item for item in items if item.metadata["shows"] == [name]][:6]:
            item.labels += (name,)
    catalog = library(items)
    assert catalog.model().classes == classes
    for name in classes:
        [best, _] = annotation.annotate(catalog, "image", picture([name], 9), 5)["labels"]
        assert best["label"] == name and best["score"] > 0.8
        found = hits(catalog, name, 400, only_matches=True, carried="skip")
        assert len(found) > 10 and all(shows(hit, name) for hit in found)
    queue = review(catalog, 20)
    assert (queue["unlabelled"], len(queue["items"])) == (len(items) - 12, 20)
    assert all(len(item["labels"]) == 1 for item in queue["items"])


def test_a_lone_class_finds_the_pictures_like_its_examples(library):
    items = [replace(item) for item in PLAIN]
    for item in [item for item in items if "dog" in item.metadata["shows"]][:20]:
        item.labels = ("dog",)
    catalog = library(items)
    assert all(shows(hit, "dog") for hit in hits(catalog, "dog", 40, carried="skip"))
    [dog], [car] = (
        annotation.annotate(catalog, "image", picture([t]), 1)["labels"] for t in ("dog", "car")
    )
    assert dog["score"] > 0.5 and car["score"] < 0.1


def test_a_degraded_copy_without_words_comes_before_the_pictures_with_the_same_words(library):
    noise, originals = np.random.default_rng(0).normal(0, 0.08, (30, 24)), TAGGED[:30]
    copies = [
        Item(f"copy of {item.id}", {"image": Vector(np.float32(item.inputs["image"].values + row))})
        for item, row in zip(originals, noise, strict=True)
    ]
    catalog = library(TAGGED)
    indexing.upsert(catalog, copies)
    assert [similar(catalog, item.id, PICTURES)["hits"][0]["id"] for item in originals] == [
        copy.id for copy in copies
    ]


def test_the_cosine_metric_gives_exactly_the_plain_ranking(pair):
    stock = TAGGED + BARE
    points = np.array([item.inputs["image"].values for item in stock], float)
    cosines = points @ points[0] / np.linalg.norm(points, axis=1) / np.linalg.norm(points[0])
    options = SearchOptions(30, target="image", metric="cosine")
    found = search(pair[0], "image", stock[0].inputs["image"], options)["hits"]
    assert ids(found) == [stock[row].id for row in np.argsort(-cosines)[:30]]
    assert [hit["score"] for hit in found] == pytest.approx(np.sort(cosines)[:-31:-1], abs=1e-6)
    assert ids(similar(pair[0], stock[0].id, options)["hits"])[:29] == ids(found)[1:]
    with pytest.raises(InvalidInput, match="compare with those of 'image'"):
        search(pair[0], "text", Text("dog"), options)


def test_examples_and_words_combine(pair):
    def lone(thing):
        return next(item.id for item in BARE if item.metadata["shows"] == [thing])

    def found(like, unlike=(), text=""):
        return combined(pair[0], like, unlike, text, SearchOptions(5))["hits"]

    dog, sent = lone("dog"), ("image", picture(["dog", "boat"]))
    assert ids(found([dog])) == ids(similar(pair[0], dog, PICTURES)["hits"])[:5]
    assert all(shows(hit, "dog", "snow") and hit["match"] for hit in found([dog], text="in snow"))
    assert all(shows(hit, "dog", "car") for hit in found([dog, lone("car")]))
    without = found([sent], [lone("boat")])
    assert all(shows(hit, "dog") for hit in without) and all(
        shows(h, "boat") for h in found([sent])
    )
    assert sum(shows(hit, "boat") for hit in without) < 5
    assert not any(shows(hit, "boat") for hit in found([sent], [("text", Tags({"boat": 1}))]))
    everything = combined(pair[0], [dog], [lone("car")], "", SearchOptions(999))["hits"]
    assert len(everything) == 498 and {dog, lone("car")}.isdisjoint(ids(everything))


@pytest.mark.parametrize(
    ("like", "error", "cause"),
    [
        ([], InvalidInput, "like, text"),
        (["gone"], NotFound, "gone"),
        (["a"] * 101, TooLarge, "100"),
    ],
)
def test_a_combined_search_names_what_is_wrong(pair, like, error, cause):
    with pytest.raises(error, match=cause):
        combined(pair[0], like, [], "", SearchOptions())


def test_copies_are_put_in_order_without_losing_their_scores():
    scores, distances = np.r_[np.full(8, 0.97), -0.5], np.r_[np.linspace(1.9, 1.2, 8), 40]
    raised = with_nearest_pictures(scores, distances)
    assert (raised >= scores).all() and (np.diff(raised[:8]) > 0).all()
