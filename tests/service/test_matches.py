"""Which hits match, how many do, and in what order they can be had."""

from dataclasses import replace

import numpy as np
import pytest

from ssmh.errors import InvalidInput
from ssmh.index import ranking
from ssmh.items import Tags, Text
from ssmh.service.editing import updating
from ssmh.service.searching import annotation
from ssmh.service.searching.search import SearchOptions, search, search_many
from tests.service.scenes import (
    BARE,
    DIRECTIONS,
    MANY,
    MILVUS,
    TAGGED,
    UNNAMED,
    picture,
    scene,
    shows,
)
from tests.service.test_words import hits, ids

BACK_ENDS = ["flat", "ivf", MILVUS]


def ask(catalog, text, k=10, **options):
    return search(catalog, "text", Text(text), SearchOptions(k, **options))


def f1(found, stock, *things):
    truth = {item.id for item in stock if set(things) <= set(item.metadata["shows"])}
    return 2 * len(truth & set(ids(found))) / (len(truth) + len(found))


def test_a_trained_word_matches_its_carriers_and_the_bare_pictures_that_show_it(pair):
    catalog, _ = pair
    for things in (["dog"], ["sky", "boat"]):
        found = hits(catalog, things, 500, only_matches=True)
        assert f1(found, TAGGED + BARE, *things) > 0.9
        assert f1([hit for hit in found if not hit["tags"]], BARE, *things) > 0.8
    assert not any(shows(hit, "sky") for hit in hits(catalog, "dog -sky", 500, only_matches=True))


def test_a_taught_word_matches_what_its_examples_have_in_common_or_else_just_them(pair):
    catalog, _ = pair
    kites = [item.id for item in BARE if UNNAMED in item.metadata["shows"]]
    updating.tag(catalog, kites[:15], ["Kite"], [])
    found = hits(catalog, "kite", 500, only_matches=True, carried="skip")
    assert len(found) > 20 and np.mean([shows(hit, UNNAMED) for hit in found]) > 0.9
    updating.tag(catalog, [item.id for item in BARE[::5]], ["To print"], [])
    assert ask(catalog, "to print")["match_count"] == 40
    suggested = (annotation.annotate(catalog, "image", item.inputs["image"], 9) for item in BARE)
    assert "To print" not in {each["tag"] for found in suggested for each in found["tags"]}


def test_suggested_tags_stop_at_what_the_picture_shows(pair):
    for things in (["dog"], ["sky", "car"]):
        found = annotation.annotate(pair[0], "image", picture(things), 8)["tags"]
        assert {each["tag"] for each in found} == set(things)


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize(
    ("given", "options"),
    [
        (Text("dog"), {}),
        (Text("dog"), {"carried": "skip"}),
        (Text("dog snow -sky"), {}),
        (Text("dog"), {"rescore": False}),
        (Text("dog"), {"max_distance": 20}),
        (picture(["boat"]), {"target": "image"}),
    ],
)
def test_matches_come_first_and_every_page_counts_them_alike(large, back_end, given, options):
    def page(k, offset=0, **more):
        modality = "text" if isinstance(given, Text) else "image"
        return search(large(back_end), modality, given, SearchOptions(k, offset, **options, **more))

    whole = page(1500)
    count, flags = whole["match_count"], [hit["match"] for hit in whole["hits"]]
    assert 0 < count <= 1000
    assert flags == [True] * count + [False] * (len(flags) - count)
    assert page(1500, only_matches=True)["hits"] == whole["hits"][:count]
    for offset in (0, count - 2, 1100):
        part = page(5, offset)
        assert (part["match_count"], part["hits"]) == (count, whole["hits"][offset : offset + 5])


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_too_many_matches_to_count_are_estimated(large, back_end, monkeypatch):
    monkeypatch.setattr(ranking, "COUNTED", 50)
    truth = sum("dog" in item.metadata["shows"] for item in MANY)
    assert ask(large(back_end), "dog")["match_count"] == pytest.approx(truth, rel=0.15)


def test_a_filter_changes_no_items_verdict(pair):
    everywhere = hits(pair[0], "dog", 500, only_matches=True)
    inside = hits(pair[0], "dog", 500, only_matches=True, filter={"shows": "snow"})
    assert ids(inside) == [hit["id"] for hit in everywhere if shows(hit, "snow")] != []


def test_an_unknown_word_is_an_error_unless_only_matches_are_wanted(pair):
    with pytest.raises(InvalidInput, match="no known tag"):
        ask(pair[0], "dogg")
    found = ask(pair[0], "dogg", only_matches=True)
    assert (found["hits"], found["match_count"], found["suggestions"]) == ([], 0, {"dogg": ["dog"]})
    batch = search_many(pair[0], "text", [Tags({"dogg": 1})], SearchOptions(order="newest"))
    assert batch["results"][0]["unknown_tags"] == ["dogg"]


@pytest.fixture(scope="module", params=["flat", MILVUS])
def dated(request, open_with):
    def on(name, taken, thing="boat", tags=(), **fields):
        metadata = {"taken": taken} if taken else {}
        return scene(name, [thing], tags, len(name), metadata=metadata, **fields)

    def likeness(item):
        return item.inputs["image"].values @ DIRECTIONS["boat"]

    stock = [
        on("may", "2019-05-31T23:59:59", tags=["boat"]),
        on("july", "2019-07-14T10:00:00"),
        on("august", "2019-08-01", tags=["boat"]),
        on("next july", "2020-07-02T08:00:00", tags=["boat"]),
        on("a dog in july", "2019-07-20T12:00:00", "dog"),
        on("2019-07 Lisbon/scan.jpg", "2023-01-01T00:00:00", labels=("2019-07 Lisbon",)),
        on("undated", None, tags=["boat"]),
    ]
    others = [replace(item, metadata={}) for item in BARE if likeness(item) < 0.15]
    return open_with(request.param, stock + others)[0]


def test_a_date_narrows_the_matches_and_leaves_the_others_behind_them(dated):
    found = ask(dated, "boats in July 2019", 6)
    assert found["understood"] == {"taken": {"gte": "2019-07", "lt": "2019-08"}}
    assert found["other_words"] == "boats"
    assert set(ids(found["hits"][:2])) == {"july", "2019-07 Lisbon/scan.jpg"}
    assert set(ids(found["hits"][2:])) == {"may", "august", "next july", "undated"}
    assert found["match_count"] == 2
    assert not any(hit["match"] or hit["matched"] for hit in found["hits"][2:])
    assert set(ids(hits(dated, "boat 2019", carried="only"))) == {"may", "august"}
    assert ask(dated, "boat before 2019")["match_count"] == 0
    assert ids(hits(dated, "2019-07 -boat", only_matches=True)).count("august") == 0


def test_a_date_alone_lists_its_items_newest_first(dated):
    expected = ["2019-07 Lisbon/scan.jpg", "august", "a dog in july", "july"]
    for text in ("summer 2019", "photos from June to August 2019"):
        found = ask(dated, text)
        assert (ids(found["hits"]), found["match_count"]) == (expected, 4)


def test_literal_tags_and_a_whole_label_are_no_dates(dated):
    assert ask(dated, "boat 2019", literal=True)["understood"] == {}
    assert ask(dated, "2019-07 Lisbon")["understood"] == {}
    assert ids(hits(dated, ["2019"], only_matches=True)) == ["2019-07 Lisbon/scan.jpg"]


def test_by_date_only_the_matches_come_and_the_undated_last(dated):
    newest = ["2019-07 Lisbon/scan.jpg", "next july", "august", "july", "may"]
    assert ids(hits(dated, "boat", 50, order="newest")) == [*newest, "undated"]
    assert ids(hits(dated, "boat", 50, order="oldest")) == [*newest[::-1], "undated"]
    page = ask(dated, "boat", 2, offset=2, order="newest")
    assert (ids(page["hits"]), page["match_count"]) == (newest[2:4], 6)
    scores = {hit["id"]: hit["score"] for hit in hits(dated, "boat")}
    assert [hit["score"] for hit in page["hits"]] == [scores[name] for name in newest[2:4]]
