"""Several workers, several writers and the command line, all on one collection with IVF."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import orjson
import pytest

from ssmh.item_json import item_to_json
from tests.planted import CLASSES, class_of, features, make_items, settings_in, store_model
from tests.server import Server, run, wait_until

pytestmark = pytest.mark.slow

SIZE = 4000


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = settings_in(tmp_path_factory.mktemp("busy"), ivf_threshold=3000)
    store_model(settings)
    with Server(settings, "--workers", 2) as running:
        running.index(make_items(SIZE))
        wait_until(lambda: list(settings.data_dir.glob("index/[!.]*/ivf.faiss")))
        yield running


def fresh_search(server, **body):
    """On a connection of its own, so that either worker may answer."""
    with httpx.Client(verify=False, trust_env=False, timeout=60) as http:
        response = http.post(f"{server.url}/v1/search/image", json=body)
    assert response.status_code == 200, response.text
    return response.json()["hits"]


def test_searches_beside_writes_are_whole_and_right(server):
    """Items are replaced but never absent, so a page that is short or doubled is a fault."""
    done = threading.Event()
    steady = make_items(60)

    def replace():
        for _ in range(60):
            server.index(steady)

    def add_and_delete():
        for item in make_items(60, start=SIZE):
            server.index([item])
            assert server.http.delete(f"/v1/items/{item.id}").status_code == 204

    def search(name):
        for rounds in itertools.count():
            hits = fresh_search(server, features=features(name), k=20)
            assert [class_of(hit["id"]) for hit in hits] == [name] * 20
            assert all(hit["id"].endswith(f"-{hit['metadata']['n']}") for hit in hits)
            hits = fresh_search(server, features=features(name), k=99, filter={"n": {"lt": 60}})
            assert sorted(hit["id"] for hit in hits) == sorted(item.id for item in steady)
            if done.is_set() and rounds > 3:
                return

    with ThreadPoolExecutor(5) as pool:
        searches = [pool.submit(search, name) for name in CLASSES[:3]]
        try:
            for writer in [pool.submit(replace), pool.submit(add_and_delete)]:
                writer.result()
        finally:
            done.set()
        for each in searches:
            each.result()


def test_every_worker_reads_a_write_at_once(server):
    for item in make_items(15, start=2 * SIZE):
        query = {"features": features("city"), "filter": {"n": item.metadata["n"]}}
        server.index([item])
        assert [hit["id"] for hit in fresh_search(server, **query)] == [item.id]
        server.http.delete(f"/v1/items/{item.id}")
        assert fresh_search(server, **query) == []


def test_pages_from_different_workers_fit_together(server):
    def pages():
        return [
            hit["id"]
            for offset in range(0, 900, 90)
            for hit in fresh_search(server, features=features("snow"), k=90, offset=offset)
        ]

    # Folding in the other tests' writes may move a hit once; after that the order must hold.
    ids = wait_until(lambda: (found := pages()) == pages() and found)
    assert len(set(ids)) == 900


def test_the_command_line_indexes_beside_the_service(server, tmp_path):
    items = make_items(5, start=3 * SIZE)
    manifest = tmp_path / "more.jsonl"
    manifest.write_bytes(b"\n".join(orjson.dumps(item_to_json(item)) for item in items))
    assert run(server.settings, "index", manifest).stdout == "Indexed 5 items.\n"
    hits = fresh_search(server, features=features("city"), filter={"n": {"gte": 3 * SIZE}})
    assert {hit["id"] for hit in hits} == {item.id for item in items}
