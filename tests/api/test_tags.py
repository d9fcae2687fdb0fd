import pytest

from tests.api.checks import at, ids, refused, upsert
from tests.api.gallery import TAGS, gallery_items
from tests.planted import class_of


def code(server, **given):
    return server.json("POST", "/v1/encode/text", json=given)["code"]


@pytest.mark.parametrize(
    ("untidy", "clean"),
    [
        (["STRASSE"], ["Straße"]),
        (["cafe\u0301"], ["café"]),
        ([" new\u00a0 york "], ["New York"]),
        (["#sun", "Sun", "", " ", "sky"], ["sky", "sun"]),
    ],
)
def test_an_untidy_spelling_changes_no_code_and_no_hit(gallery, untidy, clean):
    assert code(gallery, tags=untidy) == code(gallery, tags=clean)
    assert gallery.hits("text", tags=untidy) == gallery.hits("text", tags=clean)


@pytest.mark.parametrize("name", TAGS)
def test_short_odd_and_null_looking_tags_stay_tags(gallery, name):
    for tag in TAGS[name]:
        hits = gallery.hits("text", tags=[tag], k=5, filter={"n": {"gte": 0}})
        assert {class_of(hit["id"]) for hit in hits} == {name}


@pytest.mark.parametrize(
    ("sentence", "tags"),
    [
        ("The sun, and the sky!", ["sun", "sky"]),
        ("A CAFÉ in new york.", ["café", "New York"]),
        ("東京の猫", ["東京", "猫"]),
    ],
)
def test_a_sentence_is_searched_by_the_tags_in_it(gallery, sentence, tags):
    assert gallery.hits("text", text=sentence) == gallery.hits("text", tags=tags)


def test_completions_show_the_usual_spelling(gallery):
    assert gallery.json("GET", "/v1/tags?prefix=STRASS")["tags"] == [{"tag": "Straße", "count": 6}]
    assert len(gallery.json("GET", "/v1/tags?prefix=s&k=2")["tags"]) == 2
    assert gallery.json("GET", "/v1/tags?prefix=new yrok") == {"tags": [], "near": ["New York"]}


def test_unknown_tags_are_listed_with_near_spellings_and_change_no_hit(gallery):
    answer = gallery.json("POST", "/v1/search/text", json={"tags": ["sun", "Skyy", "zebra"]})
    assert answer["unknown_tags"] == ["Skyy", "zebra"]
    assert answer["suggestions"] == {"Skyy": ["sky"], "zebra": []}
    assert answer["hits"] == gallery.hits("text", tags=["sun"])


@pytest.mark.parametrize("route", ["search", "encode", "annotate"])
@pytest.mark.parametrize("given", [{"tags": ["skyy"]}, {"text": "the skyy"}])
def test_a_query_with_no_known_tag_is_refused(gallery, route, given):
    message = refused(gallery.http.post(f"/v1/{route}/text", json=given), 422, "no_known_tags")
    assert "'skyy'" in message and "'sky'" in message


@pytest.mark.parametrize("given", [{"tags": ["GREEN"]}, {"text": "the green"}])
def test_a_class_name_works_as_a_tag(gallery, given):
    answer = gallery.json("POST", "/v1/search/text", json=given | {"filter": {"n": {"gte": 0}}})
    assert answer["unknown_tags"] == []
    assert {class_of(hit["id"]) for hit in answer["hits"]} == {"green"}


def test_an_item_with_no_known_tag_is_stored_and_found_by_its_picture(gallery):
    green = gallery.json("GET", at(gallery_items()[1].id))["image"]
    tags = ["<img onerror=x>", "Zebra"]
    upsert(gallery, {"id": "stranger", "image": green, "text": {"tags": tags}})
    assert gallery.json("GET", at("stranger"))["tags"] == tags
    assert "stranger" in ids(gallery.hits("text", tags=["猫"], k=13))
