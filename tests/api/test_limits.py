"""Each limit, just within and just past it. conftest.py has the values of `guarded`."""

import asyncio
import gzip
import json
import tracemalloc
from contextlib import ExitStack

import pytest
from starlette.requests import Request

from ssmh.api import bodies
from ssmh.errors import Malformed, TooLarge
from ssmh.item_json import input_from_json, parse_json
from tests.api.checks import NDJSON, at, begun, item, refused, response_of, tasks_held, upsert
from tests.server import wait_until

SEA = {"tags": ["sea"]}
BODY_ROUTES = ["/v1/search/text", "/v1/search/text/batch", "/v1/encode/text", "/v1/annotate/text"]
BODY_ROUTES += ["/v1/items", "/v1/models"]


def tags(count):
    return ["sea", *(f"t{n}" for n in range(count - 1))]


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


def with_peak_memory(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def request_of(receive):
    return Request({"type": "http", "headers": [(b"transfer-encoding", b"chunked")]}, receive)


@pytest.mark.parametrize(
    ("make", "limit", "code", "setting"),
    [
        (lambda n: {"id": "é" * n}, 20, "invalid_id", "ID_LENGTH"),
        (lambda n: {"text": {"tags": tags(n)}}, 6, "too_many_tags", "TAGS"),
        (lambda n: {"labels": tags(n)}, 6, "too_many_labels", "TAGS"),
        (lambda n: {"text": {"tags": ["é" * n]}}, 15, "invalid_tag", "TAG_LENGTH"),
        (lambda n: {"labels": ["é" * n]}, 15, "invalid_label", "TAG_LENGTH"),
        (lambda n: {"text": {"text": "a" * n}}, 50, "text_too_long", "TEXT_LENGTH"),
        (lambda n: {"metadata": {"a": "x" * (n - 8)}}, 100, "metadata_too_large", "METADATA_BYTES"),
        (lambda n: {"metadata": nested(n)}, 3, "metadata_too_deep", "METADATA_DEPTH"),
    ],
)
def test_an_item_past_a_limit_fails_alone_and_so_does_a_patch(guarded, make, limit, code, setting):
    report = upsert(guarded, item("at") | make(limit), item("past") | make(limit + 1))
    [failure] = report["failed"]
    assert (report["indexed"], failure["position"], failure["code"]) == (1, 1, code)
    assert f"{limit} " in failure["message"] and f"SSMH_MAX_{setting}" in failure["message"]
    if make(1).keys() & {"labels", "metadata"}:
        refused(guarded.http.patch(at("at"), json=make(limit + 1)), 422, code)


@pytest.mark.parametrize(
    ("route", "make", "limit", "status", "code"),
    [
        ("search/text", lambda n: SEA | {"k": 10, "offset": n - 10}, 30, 422, "too_many_results"),
        ("search/text", lambda n: {"tags": tags(n)}, 6, 422, "too_many_tags"),
        ("search/text", lambda n: {"text": "sea".ljust(n, ".")}, 50, 422, "text_too_long"),
        ("search/text", lambda n: SEA | {"filter": {"n": [1] * n}}, 4, 422, "filter_too_large"),
        ("search/text/batch", lambda n: {"queries": [SEA] * n}, 15, 413, "too_many_queries"),
        (
            "search/text/batch",
            lambda n: {"queries": [SEA] * n, "k": 30},
            10,
            422,
            "too_many_results",
        ),
        ("items", lambda n: {"items": [item("at")] * n}, 12, 413, "too_many_items"),
    ],
)
def test_a_request_past_a_limit_is_refused(guarded, route, make, limit, status, code):
    assert guarded.http.post(f"/v1/{route}", json=make(limit)).status_code == 200
    refused(guarded.http.post(f"/v1/{route}", json=make(limit + 1)), status, code)


def test_a_body_may_fill_its_limit_to_the_byte(guarded):
    body = json.dumps(SEA).ljust(20_000).encode()
    for wrap in (bytes, lambda content: iter([content])):
        assert guarded.http.post("/v1/search/text", content=wrap(body)).status_code == 200
        refused(guarded.http.post("/v1/search/text", content=wrap(body + b" ")), 413)
    refused(guarded.http.patch(at("beach-0"), content=body + b" "), 413, "body_too_large")


@pytest.mark.parametrize("path", BODY_ROUTES)
@pytest.mark.parametrize("media", ["application/json", "image/png", "multipart/form-data"])
def test_a_large_body_is_refused_without_waiting_for_it(guarded, path, media):
    with begun(guarded, path, {"Content-Type": media, "Content-Length": 10**12}) as declared:
        assert "SSMH_MAX_BODY_BYTES" in refused(response_of(declared), 413, "body_too_large")
    with begun(guarded, path, {"Content-Type": media, "Transfer-Encoding": "chunked"}) as endless:
        endless.send(b"%x\r\n%s\r\n" % (20_001, b" " * 20_001))
        refused(response_of(endless), 413, "body_too_large")


def test_a_sender_that_finishes_a_large_body_still_reads_the_refusal(guarded):
    refused(guarded.http.post("/v1/items", content=b" " * (20 << 20)), 413, "body_too_large")


def test_a_stream_is_limited_by_the_line_and_not_by_the_body(guarded):
    line = json.dumps(item("at"))
    lines = [line.ljust(2001), *[line.ljust(2000)] * 20]
    report = guarded.json("POST", "/v1/items", content="\n".join(lines), headers=NDJSON)
    assert report["indexed"] == 20
    assert [(each["position"], each["code"]) for each in report["failed"]] == [(0, "line_too_long")]


def test_a_line_past_the_limit_is_never_held():
    left = iter(range(1000, -1, -1))

    async def receive():
        return {"type": "http.request", "body": bytes(100_000), "more_body": bool(next(left))}

    async def read():
        return [
            line async for some in bodies.read_lines(request_of(receive), 2000) for line in some
        ]

    [refusal], peak = with_peak_memory(lambda: asyncio.run(read()))
    assert "100,100,000 bytes" in refusal.message and peak < 5_000_000


def test_base64_full_of_spaces_takes_no_more_memory_than_any_other():
    text = "ab " * 1_000_000
    picture, peak = with_peak_memory(lambda: input_from_json({"base64": text}, "image"))
    assert len(picture.source) == 1_500_000 and peak < 4 * len(text)


def test_a_stream_of_nothing_but_failures_is_given_up(guarded):
    response = guarded.http.post("/v1/items", content=b"1\n" * 100_001, headers=NDJSON)
    assert "An item is a number" in refused(response, 422, "too_many_failures")


@pytest.mark.parametrize(("value", "many"), [(b"{},", True), (b'"ab",', True), (b"0.5,", False)])
def test_millions_of_tiny_values_are_refused_before_they_are_built(value, many):
    with pytest.raises(TooLarge, match="2,000,000"):
        parse_json(b"[" + value * 2_000_001 + b"not even JSON", many=many)


def test_a_batch_may_hold_millions_of_numbers():
    assert len(parse_json(b"[" + b"0," * 2_500_000 + b"0]", many=True)) == 2_500_001


def test_a_compressed_body_is_refused_and_not_inflated(guarded):
    packed = {"content": gzip.compress(b"{}"), "headers": {"Content-Encoding": "gzip"}}
    for path in BODY_ROUTES:
        refused(guarded.http.post(path, **packed), 415, "unsupported_encoding")
    refused(guarded.http.patch(at("beach-0"), **packed), 415, "unsupported_encoding")


def test_a_full_queue_answers_429_but_searches_go_on_and_places_come_back(guarded):
    def write():
        return guarded.http.post("/v1/items", json={"items": []})

    with ExitStack() as uploads:
        # An upload may lose its place to one of our own writes, so begin them until it is full.
        while (response := write()).is_success:
            uploads.enter_context(begun(guarded, "/v1/items", {"Content-Length": 100}))
        assert "SSMH_MAX_QUEUED_WORK" in refused(response, 429, "too_busy")
        assert int(response.headers["retry-after"]) >= 1
        refused(guarded.http.post("/v1/search/image", files={"file": b"x"}), 429, "too_busy")
        assert guarded.hits("text", **SEA) and guarded.http.get("/readyz").is_success
    wait_until(lambda: write().is_success)
    assert "Traceback" not in guarded.log()


def test_a_silent_sender_loses_its_place(monkeypatch):
    monkeypatch.setattr(bodies, "SILENCE_SECONDS", 0.01)
    with pytest.raises(Malformed, match="No more of the body"):
        asyncio.run(bodies.read_body(request_of(lambda: asyncio.sleep(30)), 100))


def test_too_many_waiting_tasks_answer_429(guarded):
    with tasks_held(guarded):
        for _ in range(2):
            accepted = guarded.http.post("/v1/models", json={})
            assert accepted.status_code == 202
            assert guarded.json("GET", accepted.headers["location"])["status"] == "queued"
        response = guarded.http.post("/v1/models", json={})
        refused(response, 429, "too_many_tasks")
        assert int(response.headers["retry-after"]) >= 1
