import json

import pytest

from tests.api.checks import NDJSON, ODD_IDS, STOCK, at, ids, item, refused, upsert
from tests.planted import class_of, features


def as_json(server, items, query=""):
    return server.json("POST", f"/v1/items{query}", content=json.dumps({"items": items}))


def as_lines(server, items, query=""):
    return server.json(
        "POST", f"/v1/items{query}", content="\n".join(map(json.dumps, items)), headers=NDJSON
    )


def test_an_item_reads_back_as_it_was_written(scratch):
    metadata = {"year": 2020, "big": 2**63 - 1, "at": {"city": "東京"}, "list": [1.5, None, True]}
    written = item("p1", text={"tags": ["sea", "Unheard"]}, labels=["new class"], metadata=metadata)
    assert upsert(scratch, written) == {"indexed": 1, "failed": []}
    stored = scratch.json("GET", at("p1"))
    assert {key: stored[key] for key in written} == written
    assert stored["predicted_labels"][0]["label"] == "beach"
    assert ids(scratch.hits("text", tags=["sea"], filter={"at.city": "東京", "list": None})) == [
        "p1"
    ]


@pytest.mark.parametrize("send", [as_json, as_lines])
def test_good_items_go_in_although_others_fail(scratch, send):
    cases = [
        (item("good"), None),
        (item("short", image={"features": [1]}), "wrong_dimension"),
        (item("nan", image={"features": [float("nan")] * 16}), "not_finite"),
        (item("sound", audio={"features": [1]}), "unknown_modality"),
        (item("stray", year=2020), "invalid_input"),
        (item("path", image={"file": __file__}), "invalid_input"),
        ({"id": "nothing"}, "empty_item"),
        ({"id": "blank", "text": {"tags": [" "]}}, "empty_item"),
        (item("infinite", metadata={"x": float("inf")}), "not_finite"),
        (item("listed", metadata=[1]), "invalid_metadata"),
        (item(""), "invalid_id"),
        (item("a\nb"), "invalid_id"),
        (item(None), "invalid_id"),
        (item("beach-0", image={"features": []}), "wrong_dimension"),
        (item("also good", text=None, labels=None, metadata=None), None),
    ]
    before = scratch.json("GET", at("beach-0"))
    report = send(scratch, [each for each, _ in cases])
    assert [(each["position"], each["id"], each["code"]) for each in report["failed"]] == [
        (position, each["id"], code) for position, (each, code) in enumerate(cases) if code
    ]
    assert report["indexed"] == 2
    assert scratch.json("GET", "/v1/stats")["modalities"] == {"image": 122, "text": 120}
    assert scratch.json("GET", at("beach-0")) == before


@pytest.mark.parametrize("send", [as_json, as_lines])
def test_of_two_items_with_one_id_the_later_wins_whole(scratch, send):
    send(scratch, [item("x", labels=["beach"], text={"tags": ["sea"]}), item("x", "snow")])
    stored = scratch.json("GET", at("x"))
    assert (stored["labels"], stored["modalities"]) == ([], ["image"])
    assert stored["image"]["features"] == features("snow")
    assert ids(scratch.hits("text", tags=["ski"], k=500)).count("x") == 1


@pytest.mark.parametrize("send", [as_json, as_lines])
def test_keep_labels_spares_stored_labels_unless_new_ones_come(scratch, send):
    items = [item("beach-0"), item("snow-3", labels=["city"]), item("new")]
    send(scratch, items, "?keep_labels=true")
    stored = [scratch.json("GET", at(each["id"])) for each in items]
    assert [each["labels"] for each in stored] == [["beach"], ["city"], []]
    assert stored[0]["metadata"] == {}


@pytest.mark.parametrize(
    ("query", "labels"),
    [("", []), ("?keep_edits=true", ["city"]), ("?keep_edits=true&keep_labels=false", [])],
)
def test_keep_edits_implies_keep_labels_unless_that_is_given(scratch, query, labels):
    upsert(scratch, item("new"))
    scratch.json("PATCH", at("new"), json={"labels": ["city"]})
    as_json(scratch, [item("new")], query)
    assert scratch.json("GET", at("new"))["labels"] == labels


def test_lines_may_be_cut_anywhere_blank_broken_or_saved_on_windows(scratch):
    lines = [json.dumps(item(name), ensure_ascii=False) for name in ("猫", "b\u2028c", "d")]
    raw = f"\ufeff{lines[0]}\r\n\r\n{{broken\n{lines[1]}\n \n{lines[2]}".encode()
    pieces = (raw[start : start + 7] for start in range(0, len(raw), 7))
    report = scratch.json("POST", "/v1/items", content=pieces, headers=NDJSON)
    assert report["indexed"] == 3
    assert [(each["position"], each["code"]) for each in report["failed"]] == [(1, "invalid_json")]
    assert scratch.json("GET", at("猫"))["id"] == "猫"


def test_positions_run_on_through_a_long_stream(scratch):
    report = as_lines(scratch, [7 if n % 2100 == 5 else item("same") for n in range(6400)])
    assert [each["position"] for each in report["failed"]] == [5, 2105, 4205, 6305]
    assert report["indexed"] == 6396


def test_a_long_stream_is_stored_in_its_order(scratch):
    between = [item("other")] * 4000
    lines = [*between, item("same", labels=["city"]), *between, item("same", metadata={"n": 1})]
    as_lines(scratch, lines, "?keep_labels=true")
    stored = scratch.json("GET", at("same"))
    assert (stored["metadata"], stored["labels"]) == ({"n": 1}, ["city"])


def test_any_id_can_be_read_patched_searched_by_and_deleted(scratch):
    assert upsert(scratch, item("a"), *map(item, ODD_IDS))["failed"] == []
    for name in ODD_IDS:
        assert scratch.json("GET", at(name))["id"] == name
        assert scratch.json("PATCH", at(name), json={"labels": ["city"]})["id"] == name
        found = ids(scratch.json("GET", at(name, "/similar?k=500&target=image"))["hits"])
        assert name not in found and "a" in found
        refused(scratch.http.get(at(name, "/thumbnail")), 404, "no_thumbnail")
        assert scratch.http.delete(at(name)).status_code == 204
        refused(scratch.http.get(at(name)), 404, "unknown_item")
    assert scratch.json("GET", "/v1/stats")["items"] == 121


def test_a_slash_may_stay_bare_but_a_bad_byte_names_no_item(scratch):
    upsert(scratch, item("2020/a.jpg"), item("caf\ufffd"), item("scans/original"))
    assert scratch.json("GET", "/v1/items/scans/original")["id"] == "scans/original"
    assert scratch.json("GET", "/v1/items/2020/a.jpg")["id"] == "2020/a.jpg"
    assert scratch.json("GET", "/v1/items/2020/a.jpg/similar")["hits"]
    refused(scratch.http.delete("/v1/items/caf%E9"), 404, "unknown_item")


def test_a_cursor_lists_each_item_once_while_others_come_and_go(scratch):
    page = scratch.json("GET", "/v1/items?limit=50")
    listed = ids(page["items"])
    scratch.http.delete(at(listed[-1]))
    upsert(scratch, item("a newcomer"))
    while page["next_cursor"]:
        page = scratch.json("GET", f"/v1/items?limit=35&cursor={page['next_cursor']}")
        listed += ids(page["items"])
    assert listed == sorted(each.id for each in STOCK)
    refused(scratch.http.get("/v1/items?cursor=not a cursor"), 422, "invalid_cursor")


def test_new_labels_change_the_code_and_the_neighbours(scratch):
    before = scratch.json("GET", at("beach-4"))
    after = scratch.json("PATCH", at("beach-4"), json={"labels": ["snow"]})
    assert after["code"] != before["code"] and after["metadata"] == before["metadata"]
    assert after == scratch.json("GET", at("beach-4"))
    assert "beach-4" in ids(scratch.hits("image", features=features("snow"), k=31))
    assert "beach-4" in ids(scratch.hits("text", tags=["snow"], k=99, carried="only"))
    assert "beach-4" in ids(scratch.hits("text", tags=["ski"], k=99, filter={"labels": "snow"}))
    assert scratch.json("PATCH", at("beach-4"), json={"labels": []}) == before


def test_new_metadata_replaces_the_old_and_keeps_the_code(scratch):
    before = scratch.json("GET", at("beach-0"))
    after = scratch.json("PATCH", at("beach-0"), json={"metadata": {"year": 1999}})
    assert after == before | {"metadata": {"year": 1999}}
    assert scratch.hits("text", tags=["sea"], filter={"n": 0}) == []


@pytest.mark.parametrize(
    "body", [{}, {"text": "a"}, {"tags": "a"}, {"labels": ["a"], "metadata": 3}, [1]]
)
def test_a_bad_patch_changes_nothing(service, body):
    before = service.json("GET", at("beach-0"))
    refused(service.http.patch(at("beach-0"), json=body), 422)
    assert service.json("GET", at("beach-0")) == before


def test_a_deleted_item_is_gone_from_every_route(scratch):
    assert scratch.http.delete(at("beach-0")).status_code == 204
    assert "beach-0" not in ids(scratch.hits("text", tags=["sea"], k=500))
    for method, suffix in [("GET", ""), ("GET", "/similar"), ("GET", "/thumbnail"), ("DELETE", "")]:
        refused(scratch.http.request(method, at("beach-0", suffix)), 404, "unknown_item")
    refused(scratch.http.patch(at("beach-0"), json={"labels": []}), 404, "unknown_item")


def test_stats_count_items_modalities_and_labels(service):
    stats = service.json("GET", "/v1/stats")
    assert (stats["items"], stats["labelled"], stats["bits"]) == (120, 40, 64)
    assert stats["modalities"] == {"image": 120, "text": 120}
    assert stats["labels"] == {"beach": 10, "city": 10, "forest": 10, "snow": 10}


def test_review_offers_unlabelled_items_with_their_likely_class(service):
    review = service.json("GET", "/v1/review?k=8")
    assert review["unlabelled"] == 80 and len(set(ids(review["items"]))) == 8
    for each in review["items"]:
        assert each["labels"] == []
        assert each["predicted_labels"][0]["label"] == class_of(each["id"])
