import asyncio
import itertools
import json
import socket
from collections import Counter

import httpx
import pytest
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from ssmh.api.telemetry import Telemetry
from tests.api.checks import STOCK, at, ids, item, refused, tasks_held, upsert
from tests.planted import settings_in, store_model
from tests.server import COMMAND, Server, wait_until

SEA = {"tags": ["sea"]}
REQUESTS = "ssmh_request_duration_seconds_count"
SEARCHES = (REQUESTS, "POST", "/v1/search/{modality}", "200")


def scrape(server):
    """Each sample's value, by its name and then its labels' values in the order of their names."""
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return Counter(
        {
            (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
            for family in families
            for sample in family.samples
        }
    )


def log_entries(server):
    return [json.loads(line) for line in server.log().splitlines()]


def test_metrics_count_requests_by_template_errors_items_and_tasks(scratch):
    before = scrape(scratch)
    for name in ("beach-0", "city-1", "absent"):
        scratch.http.get(at(name))
    scratch.http.request("PURGE", "/made/up")
    upsert(scratch, item("new", labels=["beach"]))
    with tasks_held(scratch):
        scratch.json("POST", "/v1/models", json={})
        now = scrape(scratch)
    grown = now - before
    assert grown[REQUESTS, "GET", "/v1/items/{id}", "200"] == 2
    assert grown[REQUESTS, "GET", "/v1/items/{id}", "404"] == 1
    assert grown[REQUESTS, "other", "other", "404"] == 1
    assert grown["ssmh_errors_total", "unknown_item"] == 1
    assert (now["ssmh_items",], now["ssmh_labelled_items",]) == (121, 41)
    assert (now["ssmh_modality_items", "text"], now["ssmh_tasks", "queued"]) == (120, 1)
    assert not any(word in str(now) for word in ("beach-0", "made", "PURGE"))


def test_each_request_has_a_json_log_line_with_its_id_and_none_of_its_content(guarded):
    response = guarded.http.get(at("private-id"), headers={"X-Request-Id": "trace-1"})
    assert response.headers["x-request-id"] == "trace-1"
    [entry] = wait_until(lambda: [e for e in log_entries(guarded) if e["request_id"] == "trace-1"])
    assert entry.pop("took_ms") > 0 and entry.pop("time").endswith("+00:00")
    assert entry == {
        "level": "info",
        "message": "request",
        "request_id": "trace-1",
        "method": "GET",
        "route": "/v1/items/{id}",
        "status": 404,
        "error": "unknown_item",
        "collection": "default",
    }
    assert "private-id" not in guarded.log()


def test_a_missing_or_unruly_request_id_is_replaced_by_a_fresh_one(service):
    sent = [{}, {}, {"X-Request-Id": 'a" b'}, {"X-Request-Id": "x" * 500}]
    given = {service.http.get("/healthz", headers=each).headers["x-request-id"] for each in sent}
    assert len(given) == 4 and all(len(each) == 16 and each.isalnum() for each in given)


def test_the_log_stays_json_when_a_request_is_not_even_http(guarded):
    with socket.create_connection(("127.0.0.1", guarded.port)) as connection:
        connection.sendall(b"hello\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 400")
    assert any(entry["level"] == "warning" for entry in log_entries(guarded))


def test_a_bug_of_ours_answers_500_with_the_request_id_and_logs_the_cause(caplog):
    async def broken(scope, receive, send):
        raise RuntimeError("private detail")

    async def ask():
        transport = httpx.ASGITransport(Telemetry(broken, log_requests=False))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as http:
            return await http.get("/")

    response = asyncio.run(ask())
    message = refused(response, 500, "internal_error")
    assert response.headers["x-request-id"] in message and "private detail" not in message
    assert "private detail" in caplog.text


def searches_by_worker(folder):
    """How many searches each worker has answered, by the file that it keeps its metrics in."""
    return [
        sum(
            sample.value
            for family in MultiProcessCollector.merge([str(file)])
            for sample in family.samples
            if (sample.name, *(value for _, value in sorted(sample.labels.items()))) == SEARCHES
        )
        for file in folder.glob("ssmh-metrics-*/histogram_*.db")
    ]


@pytest.mark.slow
def test_two_workers_wait_for_a_model_know_new_tags_at_once_and_add_their_metrics_up(
    tmp_path, monkeypatch
):
    def tag_and_search_until_both_have_answered():
        number = next(rounds)
        chosen = sorted(each.id for each in STOCK[number % 40 :: 40])
        server.json("POST", "/v1/items/tag", json={"ids": chosen, "add": [f"new {number}"]})
        assert sorted(ids(server.hits("text", tags=[f"new {number}"], k=3))) == chosen
        return sum(count >= 5 for count in searches_by_worker(tmp_path)) == 2

    monkeypatch.setenv("TMPDIR", str(tmp_path))
    settings, rounds = settings_in(tmp_path), itertools.count()
    with Server(settings, "--workers", 2) as server:
        server.http.headers["Connection"] = "close"  # So that either worker may answer.
        check_without_a_model(server)
        version = store_model(settings)
        wait_until(lambda: server.http.get("/readyz").is_success)
        stats = server.json("GET", "/v1/stats")
        assert (stats["model"], stats["modalities"]) == (version, {"image": 0, "text": 0})
        assert server.hits("text", **SEA) == []
        assert server.json("GET", "/v1/review")["items"] == []
        refused(server.http.post("/v1/models", json={}), 409, "no_items")
        server.index(STOCK)
        wait_until(tag_and_search_until_both_have_answered, 180)
        searches = 1 + next(rounds)
        wait_until(lambda: scrape(server)[SEARCHES] == searches, 5)
        scrapes = map(scrape, [server] * 10)
        assert {(now[SEARCHES], now["ssmh_items",]) for now in scrapes} == {(searches, 120)}
        assert server.stop() == 0


@pytest.mark.slow
def test_the_demo_serves_its_own_items_whatever_the_environment_names(tmp_path):
    own = settings_in(tmp_path)
    store_model(own)
    with Server(own) as server:
        server.index(STOCK)
    real = own.model_copy(update={"milvus_uri": str(tmp_path / "real.db"), "library": tmp_path})
    places = ("--model-store", own.model_store, "--data-dir", own.data_dir)
    with Server(real, *places, command=(*COMMAND, "demo"), cwd=tmp_path) as demo:
        assert not demo.json("GET", "/v1/library")["following"]
        assert demo.json("GET", "/v1/stats")["items"] == len(STOCK)
    assert not list(tmp_path.glob("*real.db*"))


def check_without_a_model(server):
    assert server.json("GET", "/healthz") == {"status": "ok"}
    listed = server.json("GET", "/v1/models")
    assert (listed["models"], listed["active"]) == ([], None)
    assert server.json("GET", "/openapi.json")["paths"]
    for response in (
        *map(
            server.http.get, ("/readyz", "/v1/stats", "/v1/tags", "/v1/review", at("a", "/similar"))
        ),
        server.http.post("/v1/search/text", json=SEA),
        server.http.post("/v1/search/text/batch", json={"queries": [SEA]}),
        server.http.post("/v1/items", json={"items": [item("a")]}),
        server.http.post("/v1/models", json={}),
    ):
        assert "ssmh train" in refused(response, 503, "no_model")
        assert int(response.headers["retry-after"]) >= 1
    assert server.json("GET", "/v1/items") == {"items": [], "next_cursor": None}
    wait_until(lambda: scrape(server)["ssmh_errors_total", "no_model"] == 9, 5)


@pytest.mark.parametrize("path", ["/healthz", "/readyz"])
def test_probes_answer_under_any_host_name(service, path):
    assert service.http.get(path, headers={"Host": "10-0-0-7.pod.example"}).is_success
