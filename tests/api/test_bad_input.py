"""Awkward JSON, put in every place where a request has a value."""

import json

import pytest

from tests.api.checks import NDJSON, at, filled, item, refused, routes, tasks_held

HOLE = "@hole@"
NEVER_VALID = {
    "NaN": "NaN",
    "Infinity": "-Infinity",
    "1e999": "1e999",
    "open brackets": "[" * 100_000,
    "open braces": '{"a":' * 100_000,
    "deep lists": "[" * 900 + "]" * 900,
    "endless integer": "9" * 5000,
}
SOMETIMES_VALID = {
    "null": "null",
    "true": "true",
    "lone surrogate": '"\\ud800"',
    "surrogate key": '{"\\udfff": 1}',
    "NUL": '"\\u0000"',
    "past 64 bits": str(2**64),
    "at 64 bits": str(2**64 - 1),
    "past floats": "9" * 4300,
    "empty list": "[]",
    "empty object": "{}",
}

OPTIONS = {"k": 3, "offset": 0, "target": "image", "rescore": True, "exact": False}
OPTIONS |= {"carried": "first", "order": "score", "only_matches": False, "metric": "learned"}
OPTIONS |= {"max_distance": 64, "filter": {"n": {"gte": 1}, "labels": ["beach"], "even": True}}
OPTIONS["filter"] |= {"$not": {"$ids": ["a"]}, "$or": [{"n": {"exists": True}}]}
OPTIONS |= {"facets": ["even"], "group_by": "n"}
FIELDS = {"labels": ["beach"], "metadata": {"a": {"b": 1}}}
ITEM = item("new", text={"tags": ["sea"], "text": ["A wave."]}, **FIELDS)
UPDATE = {"id": "beach-0", "metadata": FIELDS["metadata"], "text": ITEM["text"]}
UPDATE |= {"add_labels": ["sun"], "remove_labels": ["beach"]}
REQUESTS = [
    ("POST", "/v1/search/text", {"tags": {"sea": 1}} | OPTIONS),
    ("POST", "/v1/search/text", {"text": "sea"}),
    ("POST", "/v1/search/image", ITEM["image"] | {"origin": "mine", "thumbnail": "/9j/"}),
    ("POST", "/v1/search/text/batch", {"queries": [{"tags": ["sea"]}]} | OPTIONS),
    ("POST", "/v1/search", {"like": [{"id": "beach-0"}], "text": "sea in 2019", "literal": False}),
    (
        "POST",
        "/v1/search",
        {"like": [{"image": ITEM["image"]}], "unlike": [{"text": ITEM["text"]}]},
    ),
    ("POST", "/v1/encode/image", ITEM["image"]),
    ("POST", "/v1/annotate/text", {"tags": ["sea"], "k": 3}),
    ("POST", "/v1/items", {"items": [ITEM]}),
    ("PATCH", at("beach-0"), FIELDS | {"tags": ["sea"]}),
    ("POST", "/v1/items/tag", {"ids": ["beach-0"], "add": ["sun"], "remove": ["sea"]}),
    ("POST", "/v1/items/update", {"items": [UPDATE]}),
    ("POST", "/v1/items/count", {"filter": {"n": 1}}),
    ("PUT", "/v1/collections/spoiled", {"dimensions": {"image": 2}, "same_space": False}),
    ("POST", "/v1/collections/default/keys", {"read_only": True}),
    ("POST", "/v1/items/delete", {"ids": ["absent"], "trash": True}),
    ("POST", "/v1/trash/restore", {"ids": ["city-1"]}),
    ("POST", "/v1/tags/rename", {"from": "absent", "to": "present"}),
    ("POST", "/v1/items/delete", {"filter": {"absent": {"gte": 1}}}),
    ("POST", "/v1/models", {"bits": 64, "solver": "paper", "tag_weight": 1, "seed": 1}),
]


def with_holes(value):
    """Copies of a body, each with another part replaced by HOLE; the first is all of it."""
    yield HOLE
    if isinstance(value, dict):
        for key, child in value.items():
            yield from (value | {key: holed} for holed in with_holes(child))
    elif isinstance(value, list):
        yield from ([holed, *value[1:]] for holed in with_holes(value[0]))


def spoiled(body, poison):
    return [json.dumps(holed).replace(json.dumps(HOLE), poison) for holed in with_holes(body)]


def is_refusal(response):
    """A coded 4xx, or a batch whose one entry failed with a code."""
    if not response.is_success:
        return bool(refused(response))
    answer = response.json()
    errors = answer.get("failed") or [each.get("error") for each in answer.get("results", [])]
    return any(error and error["code"] for error in errors)


def test_the_requests_are_valid_and_cover_every_route_with_a_body(scratch):
    scratch.json("POST", "/v1/items/delete", json={"ids": ["city-1"], "trash": True})
    with tasks_held(scratch):
        for method, path, body in REQUESTS:
            assert not is_refusal(scratch.http.request(method, path, json=body)), path
    paths = scratch.json("GET", "/openapi.json")["paths"].values()
    # One more is the download, which needs items with files: tests/library/test_getting_out.py.
    assert sum("requestBody" in each for path in paths for each in path.values()) == 2 * 15 + 2


@pytest.mark.parametrize("name", NEVER_VALID)
def test_what_is_never_valid_is_refused_everywhere_and_changes_nothing(service, name):
    before = service.json("GET", "/v1/items?limit=1000")
    for method, path, body in REQUESTS:
        for content in spoiled(body, NEVER_VALID[name]):
            response = service.http.request(method, path, content=content)
            assert is_refusal(response), (path, content[:300])
    lines = spoiled(ITEM, NEVER_VALID[name])
    report = service.json("POST", "/v1/items", content="\n".join(lines), headers=NDJSON)
    assert len(report["failed"]) == len(lines)
    assert service.json("GET", "/v1/items?limit=1000") == before
    assert service.json("GET", "/v1/tasks") == {"tasks": []}


@pytest.mark.parametrize("name", SOMETIMES_VALID)
def test_awkward_values_are_taken_or_refused_but_break_nothing(scratch, name):
    with tasks_held(scratch):
        for method, path, body in REQUESTS:
            whole, *parts = spoiled(body, SOMETIMES_VALID[name])
            if name != "empty object":
                refused(scratch.http.request(method, path, content=whole))
            for content in parts:
                if not is_refusal(scratch.http.request(method, path, content=content)):
                    assert scratch.hits("text", tags=["sea"], k=200), content
    assert "Traceback" not in scratch.log()


@pytest.mark.parametrize("content", [b"", b" ", b"\xff\xfe\xfd", b'{"tags": ["sea"]', b"{}{}"])
def test_an_empty_or_broken_body_is_a_400(service, content):
    for method, path, _ in REQUESTS:
        if content or not path.endswith(("/count", "/keys")):  # Those need no body.
            refused(service.http.request(method, path, content=content), 400, "invalid_json")


def test_an_empty_stream_is_refused(service):
    refused(service.http.post("/v1/items", content=b"\n", headers=NDJSON), 422, "invalid_body")


@pytest.mark.parametrize(
    "text",
    ["NaN", "1e999", "null", "", "-1", "9" * 5000, "%5B" * 5000, "%ED%A0%80", "%00", "%"],
    ids=lambda text: text[:9],
)
def test_awkward_query_strings_and_paths_break_nothing(service, text):
    for method, template in routes():
        if "{" in template and method != "HEAD":
            path = filled(template.replace("{modality}", "{name}")).replace("absent", text)
            refused(service.http.request(method, path, json={"labels": [], "tags": ["sea"]}))
    numbers = [f"{at('beach-0', '/similar')}?{name}=" for name in ("k", "max_distance", "filter")]
    for path in [*numbers, "/v1/items?limit=", "/v1/review?k=", "/v1/tags?k="]:
        response = service.http.get(path + text)
        if not (response.is_success and text in ("", "null")):  # Both can mean "none".
            refused(response)
    for path in ("/v1/tags?prefix=", "/v1/items?cursor="):
        assert service.http.get(path + text).status_code in (200, 422)


def test_an_unknown_route_or_method_takes_the_one_format(service):
    refused(service.http.get("/v2/search"), 404, "unknown_route")
    refused(service.http.get("/v1/search/text"), 405, "wrong_method")
