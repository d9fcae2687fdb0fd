"""Partial updates, counts, facets and groups, as a client sends them."""

import pytest

from ssmh.service.editing.updating import merge_patch
from tests.api.checks import STOCK, at, ids, item, refused, upsert


def update(server, *entries):
    return server.json("POST", "/v1/items/update", json={"items": entries})


@pytest.mark.parametrize(
    ("target", "patch", "result"),
    [
        ({"a": "b", "b": "c"}, {"a": None}, {"b": "c"}),
        ({"a": [1, 2]}, {"a": [3]}, {"a": [3]}),
        ({"a": {"b": 1, "c": 2}}, {"a": {"b": 3, "c": None}}, {"a": {"b": 3}}),
        ({"a": 1}, {"a": {"b": {"c": None}}}, {"a": {"b": {}}}),
        ({"e": None}, {"a": 1}, {"e": None, "a": 1}),
    ],
)
def test_metadata_is_merged_as_rfc_7396_says(target, patch, result):
    assert merge_patch(target, patch) == result


def test_an_update_changes_only_what_it_gives(scratch):
    words = {"tags": ["sea"], "text": "A wave."}
    upsert(scratch, item("a", text=words, labels=["x", "y"], metadata={"price": 1, "brand": "b"}))
    before = scratch.json("GET", at("a"))
    assert update(scratch, {"id": "a", "metadata": {"price": True}})["changed"] == ["a"]
    assert scratch.json("GET", at("a")) == before | {"metadata": {"price": True, "brand": "b"}}
    update(scratch, {"id": "a", "add_labels": ["z"], "remove_labels": ["x"], "text": "A zebra."})
    after = scratch.json("GET", at("a"))
    assert (after["labels"], after["tags"], after["caption"]) == (["y", "z"], ["sea"], "A zebra.")
    assert after["image"] == before["image"]
    assert ids(scratch.hits("text", text="zebra", carried="only")) == ["a"]
    assert update(scratch, {"id": "a", "add_labels": ["z"]}) == {"changed": [], "failed": []}


def test_a_new_title_or_date_finds_the_item(scratch):
    update(scratch, {"id": "beach-0", "metadata": {"title": "Quokka", "taken": "2019-07-02"}})
    assert ids(scratch.hits("text", text="quokka", only_matches=True)) == ["beach-0"]
    assert ids(scratch.hits("text", text="July 2019", only_matches=True)) == ["beach-0"]


def test_each_update_is_whole_or_not_at_all_and_those_of_one_item_come_in_order(scratch):
    report = update(
        scratch,
        {"id": "beach-0", "metadata": {"a": 1}},
        {"id": "beach-0", "metadata": {"b": 1}, "add_labels": ["x"], "text": {"features": [1]}},
        {"id": "absent", "metadata": {}},
        {"id": "beach-0", "labels": ["x"]},
        {"id": "beach-0", "add_labels": ["x"], "remove_labels": ["x"]},
        {"id": "beach-0", "metadata": {"a": None, "c": 1}},
    )
    assert report["changed"] == ["beach-0"]
    assert [(each["position"], each["code"]) for each in report["failed"]] == [
        *((1, "wrong_dimension"), (2, "unknown_item"), (3, "unknown_field"), (4, "invalid_body"))
    ]
    stored = scratch.json("GET", at("beach-0"))
    assert (stored["metadata"], stored["labels"]) == (STOCK[0].metadata | {"c": 1}, ["beach"])


def test_facets_groups_and_counts_go_through_every_form_of_request(service):
    body = {"tags": ["sea"], "carried": "only", "facets": ["even"], "group_by": "even"}
    carriers = sum("sea" in each.inputs["text"].weights for each in STOCK)
    found = service.json("POST", "/v1/search/text", json=body)
    assert (found["facets"], len(found["hits"])) == ({"even": {"true": carriers}}, 1)
    for query in ("facets=even&facets=n", 'facets=["even","n"]'):
        similar = service.json("GET", at("beach-0", f"/similar?{query}"))
        assert sum(similar["facets"]["even"].values()) == len(similar["facets"]["n"]) > 0
    unknown = {"tags": ["zzz"], "only_matches": True, "facets": ["even"]}
    assert service.json("POST", "/v1/search/text", json=unknown)["facets"] == {"even": {}}
    odd = {"filter": {"$not": {"even": True}}}
    assert service.json("POST", "/v1/items/count", json=odd) == {"count": len(STOCK) // 2}
    many = body | {"facets": list("abcdefghijklmnopq")}
    refused(service.http.post("/v1/search/text", json=many), 422, "too_many_facets")
    refused(service.http.post("/v1/search/text", json=body | {"k": 1001}), 422, "too_many_results")
