"""Words over HTTP: what hits say of them, and changing an item's tags."""

import pytest

from tests.api.checks import at, item, refused, upsert
from tests.planted import WIDTH

CAPTIONS = ["A red kite.", "Two children look up."]


def tag(server, **body):
    return server.json("POST", "/v1/items/tag", json=body)


@pytest.mark.parametrize(
    "given",
    [
        {"text": "sea -surf"},
        {"text": "sea without surf"},
        {"text": "sea, no surf"},
        {"tags": ["sea", "-surf"]},
    ],
)
def test_every_way_to_say_no_gives_the_same_hits(service, given):
    hits = service.hits("text", **given, k=120)
    assert hits == service.hits("text", tags={"sea": 1, "surf": -1}, k=120)
    assert hits[0]["matched"] == ["sea"] and "surf" in hits[-1]["tags"]
    assert [hit["score"] for hit in hits] == sorted((hit["score"] for hit in hits), reverse=True)


def test_carried_needs_words(service):
    body = item("")["image"] | {"carried": "skip"}
    assert "no words" in refused(service.http.post("/v1/search/image", json=body), 422)
    body = {"tags": ["sea"], "carried": "last"}
    refused(service.http.post("/v1/search/text", json=body), 422, "invalid_option")


@pytest.mark.parametrize("route", ["search", "encode", "annotate"])
def test_a_query_of_all_zeros_is_refused(service, route):
    response = service.http.post(f"/v1/{route}/image", json={"features": [0] * WIDTH})
    assert "all 0" in refused(response, 422, "empty_query")


@pytest.mark.parametrize(
    "text",
    [
        {"tags": ["kite"], "text": CAPTIONS},
        {"tags": ["kite"], "text": CAPTIONS[0]},
        {"text": CAPTIONS},
        {"text": CAPTIONS[0]},
    ],
)
def test_tags_and_captions_read_back_as_they_were_sent(scratch, text):
    upsert(scratch, item("new", text=text))
    assert scratch.json("GET", at("new"))["text"] == text
    [hit] = scratch.hits("text", text="red kite", carried="only")
    assert (hit["caption"], hit["matched"]) == (CAPTIONS[0], ["kite", "red"])


def test_a_patch_replaces_the_tags_and_keeps_the_captions(scratch):
    upsert(scratch, item("new", text={"tags": ["kite"], "text": CAPTIONS}))
    patched = scratch.json("PATCH", at("new"), json={"tags": [" #Wind", "wind", "sea"]})
    assert patched["text"] == {"tags": ["Wind", "sea"], "text": CAPTIONS}
    assert patched == scratch.json("GET", at("new"))
    assert scratch.json("PATCH", at("new"), json={"tags": None})["text"] == {"text": CAPTIONS}
    assert scratch.json("PATCH", at("beach-0"), json={"tags": []})["modalities"] == ["image"]


def test_bulk_tagging_says_what_changed_and_each_bad_item_fails_alone(scratch):
    upsert(scratch, {"id": "note", "text": {"tags": ["sand"]}}, item("bare"))
    report = tag(scratch, ids=["beach-0", "absent", "note", "bare", "beach-0"], remove=["SAND"])
    assert report["changed"] == ["beach-0"]
    failed = [(each["position"], each["id"], each["code"]) for each in report["failed"]]
    assert failed == [(1, "absent", "unknown_item"), (2, "note", "empty_item")]
    assert tag(scratch, ids=["note", "bare"], add=["Sand"])["changed"] == ["bare"]
    assert tag(scratch, ids=["note"], add=["dune"], remove=["sand"])["changed"] == ["note"]
    assert [scratch.json("GET", at(n))["tags"] for n in ("note", "bare")] == [["dune"], ["Sand"]]


@pytest.mark.parametrize(
    "body",
    [{}, {"add": [" "]}, {"add": ["a"], "remove": ["A"]}, {"add": "a"}, {"add": ["a" * 300]}],
)
def test_a_bad_tagging_changes_nothing(service, body):
    before = service.json("GET", at("beach-0"))
    refused(service.http.post("/v1/items/tag", json={"ids": ["beach-0"]} | body), 422)
    assert service.json("GET", at("beach-0")) == before


def test_tagging_keeps_to_the_limits_and_needs_the_writing_key(guarded):
    many = {"ids": ["beach-0"], "add": list("abcdef")}
    assert tag(guarded, **many)["failed"][0]["code"] == "too_many_tags"
    reader = {"Authorization": f"Bearer {guarded.settings.read_key.get_secret_value()}"}
    refused(guarded.http.post("/v1/items/tag", json=many, headers=reader), 403)
