import json

import numpy as np
import pytest

from tests.api.checks import STOCK, at, ids, item, refused, upsert
from tests.planted import CLASSES, TAGS, class_of, features

SEA = {"tags": ["sea"]}


def classes(hits):
    return {class_of(hit["id"]) for hit in hits}


def bits_apart(one, other):
    return (int(one, 16) ^ int(other, 16)).bit_count()


@pytest.mark.parametrize("name", CLASSES)
def test_tags_and_features_find_their_class(service, name):
    assert classes(service.hits("text", tags=TAGS[name][:1])) == {name}
    assert classes(service.hits("image", features=features(name, 999))) == {name}
    assert classes(service.hits("image", features=features(name, 999), target="image")) == {name}


def test_ten_hits_come_best_first_with_their_stored_fields(service):
    answer = service.json("POST", "/v1/search/text", json=SEA)
    scores = [hit["score"] for hit in answer["hits"]]
    assert len(scores) == 10 and scores == sorted(scores, reverse=True)
    assert answer["model"] == service.json("GET", "/v1/stats")["model"]
    for hit in answer["hits"]:
        stored = STOCK[hit["metadata"]["n"]]
        assert (hit["id"], hit["labels"]) == (stored.id, list(stored.labels))
        assert hit["tags"] == list(stored.inputs["text"].weights)


def test_distances_are_those_between_the_codes_and_max_distance_cuts_them(service):
    code = service.json("POST", "/v1/encode/text", json=SEA)["code"]
    assert len(code) == 64 // 4
    apart = {each.id: bits_apart(code, service.json("GET", at(each.id))["code"]) for each in STOCK}
    hits = service.hits("text", **SEA, k=120, rescore=False, exact=True)
    assert [(hit["id"], hit["distance"]) for hit in hits] == sorted(
        apart.items(), key=lambda x: x[1]
    )
    assert [hit["score"] for hit in hits] == [1 - hit["distance"] / 32 for hit in hits]
    limit = hits[20]["distance"]
    near = service.hits("text", **SEA, k=120, max_distance=limit)
    assert set(ids(near)) == {name for name, distance in apart.items() if distance <= limit}


def test_weights_choose_between_tags_and_negative_ones_push_away(service):
    assert classes(service.hits("text", tags={"sea": 5, "ski": 1})) == {"beach"}
    assert classes(service.hits("text", tags={"sea": 1, "ski": 5})) == {"snow"}
    assert classes(service.hits("text", tags={"sea": 1, "ski": -1}, k=120)[-10:]) == {"snow"}


def test_a_search_returns_only_items_with_the_target_modality(scratch):
    upsert(scratch, item("picture only"), {"id": "tags only", "text": SEA})
    for target, present, absent in [("image", "picture", "tags"), ("text", "tags", "picture")]:
        found = ids(scratch.hits("text", **SEA, k=500, target=target))
        assert len(found) == 121
        assert f"{present} only" in found and f"{absent} only" not in found


def test_a_search_that_is_asked_again_sees_every_write(scratch):
    def found():
        first, again = (ids(scratch.hits("text", **SEA, k=500)) for _ in range(2))
        assert first == again
        return sorted({"a", "b"}.intersection(first))

    assert found() == []
    for name, expected in ("a", ["a"]), ("b", ["a", "b"]):
        upsert(scratch, item(name))
        assert found() == expected
    scratch.http.delete(at("a"))
    assert found() == ["b"]


@pytest.mark.parametrize("rescore", [True, False])
def test_pages_join_up_to_the_one_ranking(service, rescore):
    pages = [service.hits("text", **SEA, k=7, offset=n, rescore=rescore) for n in range(0, 133, 7)]
    joined = [hit for page in pages for hit in page]
    assert ids(joined) == ids(service.hits("text", **SEA, k=10_000, rescore=rescore))
    assert len(joined) == 120 and pages[-1] == []


def test_700_identical_items_paged_by_70_give_700_ids(scratch):
    twins = [f"twin {n}" for n in range(700)]
    upsert(scratch, *(item(name, metadata={"twin": True}) for name in twins))
    for rescore in (True, False):
        asked = SEA | {"k": 70, "rescore": rescore, "filter": {"twin": True}}
        pages = [scratch.hits("text", **asked, offset=offset) for offset in range(0, 700, 70)]
        assert [hit["id"] for page in pages for hit in page] == twins
    pages = [scratch.hits("text", **SEA, k=70, offset=offset) for offset in range(0, 840, 70)]
    assert len({hit["id"] for page in pages for hit in page}) == 820


@pytest.mark.parametrize(
    ("condition", "keeps"),
    [
        ({"n": 3}, lambda n: n == 3),
        ({"n": 3.0}, lambda n: n == 3),
        ({"n": "3"}, lambda n: False),
        ({"n": [3, 7, 500]}, lambda n: n in (3, 7)),
        ({"n": []}, lambda n: False),
        ({"n": {"gte": 10, "lt": 15}}, lambda n: 10 <= n < 15),
        ({"n": {"gt": 10, "lte": 15}, "even": True}, lambda n: n in (12, 14)),
        ({"even": 1}, lambda n: False),
        ({"labels": "snow"}, lambda n: n % 12 == 3),
        ({"labels": ["snow", "city"]}, lambda n: n % 12 in (3, 9)),
        ({"tags": "#new  YORK"}, lambda n: "New York" in STOCK[n].inputs["text"].weights),
        ({"absent": 1}, lambda n: False),
        ({}, lambda n: True),
    ],
)
def test_filters_keep_exactly_the_matching_items(service, condition, keeps):
    hits = service.hits("text", **SEA, k=200, filter=condition)
    assert sorted(hit["metadata"]["n"] for hit in hits) == list(filter(keeps, range(120)))


def test_a_rare_and_distant_value_still_fills_the_page(service):
    hits = service.hits("text", **SEA, k=10, filter={"labels": "snow"})
    assert len(hits) == 10 and classes(hits) == {"snow"}


def test_filter_keys_and_values_are_data(scratch):
    texts = ["' OR 1=1 --", '"); DROP TABLE items; --', "%", "_", "$.n", "?", "\\", "a\0b"]
    upsert(scratch, *(item(f"x{n}", metadata={text: text}) for n, text in enumerate(texts)))
    for n, text in enumerate(texts):
        assert ids(scratch.hits("text", **SEA, filter={text: text})) == [f"x{n}"]
        assert ids(scratch.hits("text", **SEA, filter={text: {"gte": text}})) == [f"x{n}"]
        assert scratch.hits("text", **SEA, filter={"n": text}) == []


def test_similar_leaves_the_item_out_and_takes_options_in_the_query_string(service):
    hits = service.json("GET", at("city-1", "/similar"), params={"k": 500})["hits"]
    assert sorted(ids(hits)) == sorted(each.id for each in STOCK if each.id != "city-1")
    assert classes(hits[:29]) == {"city"}
    asked = {"filter": json.dumps({"n": [1, 2, 5]}), "target": "text", "rescore": "false"}
    hits = service.json("GET", at("city-1", "/similar"), params=asked)["hits"]
    assert ids(hits) == ["city-5", "forest-2"]


def test_annotate_names_the_class_and_its_tags(service):
    answer = service.json("POST", "/v1/annotate/image", json={"features": features("snow"), "k": 3})
    assert answer["labels"][0]["label"] == "snow" and len(answer["labels"]) == 3
    assert {each["tag"] for each in answer["tags"]} == set(TAGS["snow"])


def test_a_batch_answers_as_single_searches_do(service):
    queries = [{"features": features(name, 500)} for name in CLASSES]
    options = {"k": 5, "offset": 2, "filter": {"n": {"lt": 100}}}
    answer = service.json("POST", "/v1/search/image/batch", json={"queries": queries} | options)
    for query, result in zip(queries, answer["results"], strict=True):
        alone = service.hits("image", **query, **options)
        assert ids(result["hits"]) == ids(alone) and len(alone) == 5
        scores = [[hit["score"] for hit in hits] for hits in (result["hits"], alone)]
        np.testing.assert_allclose(*scores, atol=1e-5)


def test_a_bad_query_fails_alone_in_its_batch(service):
    queries = [None, SEA, {"tags": ["zzz"]}, {"tags": ["x" * 999]}, {"tags": "ski"}]
    queries += [{"features": [1]}, {"tags": ["ski"]}, {}]
    results = service.json("POST", "/v1/search/text/batch", json={"queries": queries})["results"]
    assert [
        each["error"]["code"] if "error" in each else classes(each["hits"]) for each in results
    ] == [
        *("invalid_input", {"beach"}, "no_known_tags", "invalid_tag", "invalid_input"),
        *("wrong_dimension", {"snow"}, "empty_query"),
    ]
    for few in ([], [None]):
        answer = service.json("POST", "/v1/search/text/batch", json={"queries": few})
        assert len(answer["results"]) == len(few)


@pytest.mark.parametrize(
    ("modality", "body", "status", "code", "named"),
    [
        ("image", {"features": [1, 2, 3]}, 422, "wrong_dimension", ["3", "16"]),
        ("image", {"features": [[1.0] * 16]}, 422, "not_finite", ["flat list"]),
        ("image", {"features": ["1"] * 16}, 422, "not_finite", ["a string"]),
        ("image", {"features": [1e39] * 16}, 422, "not_finite", ["3.4e38"]),
        ("image", SEA, 422, "wrong_input", ["features"]),
        ("audio", SEA, 404, "unknown_modality", ["audio", "image, text"]),
        ("text", {}, 422, "empty_query", ["tags"]),
        ("text", {"tags": []}, 422, "empty_query", []),
        ("text", {"tags": [" ", "#"]}, 422, "empty_query", []),
        ("text", {"tags": {"sea": 0}}, 422, "empty_query", []),
        ("text", {"text": ""}, 422, "empty_query", []),
        ("text", {"tags": {"sea": "2"}}, 422, "invalid_weight", ["sea"]),
        ("text", SEA | {"features": [1]}, 422, "invalid_input", ["exactly one"]),
        ("text", SEA | {"target": "audio"}, 422, "unknown_modality", ["audio", "image, text"]),
        ("text", SEA | {"limit": 5}, 422, "unknown_field", ["limit"]),
        ("text", SEA | {"k": 0}, 422, "invalid_option", ["'k'", "0", "1"]),
        ("text", SEA | {"k": 2.5}, 422, "invalid_option", ["2.5"]),
        ("text", SEA | {"offset": -1}, 422, "invalid_option", ["offset"]),
        ("text", SEA | {"max_distance": False}, 422, "invalid_option", ["max_distance"]),
        ("text", SEA | {"filter": {"n": {"above": 1}}}, 422, "invalid_filter", ["above", "gte"]),
        ("text", SEA | {"filter": {"n": {"gt": 1, "lt": "z"}}}, 422, "invalid_filter", []),
    ],
)
def test_a_bad_query_is_told_the_cause(service, modality, body, status, code, named):
    message = refused(service.http.post(f"/v1/search/{modality}", json=body), status, code)
    assert all(word in message for word in named), message


def test_a_body_may_be_chunked_untyped_or_start_with_a_byte_order_mark(service):
    expected, raw = service.hits("text", **SEA), json.dumps(SEA).encode()
    for content in (iter([raw[:5], raw[5:]]), raw, b"\xef\xbb\xbf" + raw, raw + b" " * 200_000):
        assert service.json("POST", "/v1/search/text", content=content)["hits"] == expected
