"""What a real server has acknowledged is never lost."""

import itertools
import random
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import orjson
import pytest

from ssmh.item_json import item_to_json
from ssmh.models import ModelStore
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from tests.planted import class_of, features, make_items, settings_in, store_model
from tests.server import Server, free_port, run, wait_until

GONE = "deleted"


class Writer:
    """Upserts, patches and deletes its own items, and knows what each of them may now be."""

    def __init__(self, number):
        self.random = random.Random(number)
        self.items = make_items(400, start=400 * number)
        self.possible = {item.id: {GONE} for item in self.items}
        self.stamps = itertools.count()
        self.acknowledged = 0

    def write_until_cut_off(self, url):
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
            try:
                while True:
                    self.step(http)
            except httpx.TransportError:
                return

    def step(self, http):
        chosen = self.random.sample(self.items, 40)
        stamp, action = next(self.stamps), self.random.choice(["upsert", "patch", "delete"])
        if action != "upsert":
            chosen = [item for item in chosen if self.possible[item.id] != {GONE}][:1]
        if not chosen:
            return
        outcome = GONE if action == "delete" else stamp
        for item in chosen:
            self.possible[item.id].add(outcome)
        change = {"metadata": {"stamp": stamp}}
        if action == "upsert":
            response = http.post(
                "/v1/items", json={"items": [item_to_json(i) | change for i in chosen]}
            )
        elif action == "patch":
            response = http.patch(f"/v1/items/{chosen[0].id}", json=change)
        else:
            response = http.delete(f"/v1/items/{chosen[0].id}")
        assert response.is_success, response.text
        self.possible |= {item.id: {outcome} for item in chosen}
        self.acknowledged += 1

    def check(self, found):
        for item_id, possible in self.possible.items():
            assert found.get(item_id, GONE) in possible, item_id
            self.possible[item_id] = {found.get(item_id, GONE)}


def search_until_cut_off(url):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        try:
            while True:
                response = http.post("/v1/search/text", json={"tags": ["sea"]})
                assert response.status_code == 200, response.text
        except httpx.TransportError:
            return


@pytest.mark.slow
def test_acknowledged_writes_survive_six_kills(trained):
    writers = [Writer(number) for number in range(3)]
    moments = random.Random(0)

    def acknowledged():
        return sum(writer.acknowledged for writer in writers)

    with Server(trained) as server, ThreadPoolExecutor(4) as pool:
        for _ in range(6):
            enough = acknowledged() + moments.randrange(5, 80)
            work = [pool.submit(writer.write_until_cut_off, server.url) for writer in writers]
            work.append(pool.submit(search_until_cut_off, server.url))
            try:
                wait_until(lambda enough=enough: acknowledged() >= enough)
            finally:
                server.kill()
            for each in work:
                each.result()
            server.start()
            hits = server.hits("image", features=features("beach"), k=2000)
            found = {hit["id"]: hit["metadata"]["stamp"] for hit in hits}
            assert len(hits) == len(found) == server.json("GET", "/v1/stats")["items"]
            for writer in writers:
                writer.check(found)
    assert len(found) > 300


@pytest.mark.slow
def test_a_full_disk_is_named_and_loses_nothing(trained):
    if not hasattr(resource, "prlimit"):
        pytest.skip("Only Linux can limit the file size of a running process")
    with Server(trained) as server:
        server.index(make_items(50))
        unlimited = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (600_000, unlimited[1]))
        body = {"items": [item_to_json(item) for item in make_items(1900, start=25)]}
        refused = server.http.post("/v1/items", json=body)
        assert (refused.status_code, refused.json()["error"]["code"]) == (507, "disk_full")
        assert len(server.hits("text", tags=["sea"], k=100)) == 50

        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, unlimited)
        server.index(make_items(10, start=50))
        server.kill()
        server.start()
        assert len(server.hits("text", tags=["sea"], k=100)) == 60


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_finishes_a_running_request(trained, workers):
    lines = [orjson.dumps(item_to_json(item)) + b"\n" for item in make_items(2100)]
    stopping = threading.Event()

    def slowly():
        yield b"".join(lines[:2050])
        stopping.wait(60)
        yield b"".join(lines[2050:])

    with Server(trained, "--workers", workers) as server, ThreadPoolExecutor(1) as pool:
        headers = {"Content-Type": "application/x-ndjson"}
        sending = pool.submit(server.json, "POST", "/v1/items", content=slowly(), headers=headers)
        wait_until(lambda: server.json("GET", "/v1/stats")["items"])
        server.process.send_signal(signal.SIGTERM)
        time.sleep(1)
        stopping.set()
        assert sending.result() == {"indexed": 2100, "failed": []}
        assert server.process.wait(60) == 0
        assert "Traceback" not in server.log()


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_parent(trained):
    def refuses():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", server.port)) != 0

    with Server(trained, "--workers", 2) as server:
        server.kill()
        assert wait_until(refuses)


@pytest.mark.slow
def test_a_server_rebuilds_missing_and_damaged_index_files(trained):
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(1200))
        catalog.settle()

    def answers():
        by_tag = server.hits("text", tags=["moss"], k=50)
        return by_tag, server.hits("image", features=features("snow"))

    with Server(trained) as server:
        before = answers()
        assert {class_of(hit["id"]) for hit in before[0]} == {"forest"}
        for damage in (Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-500])):
            server.kill()
            [file] = trained.data_dir.glob("index/*/ivf.faiss")
            damage(file)
            server.start()
            assert answers() == before  # Searches do not wait for the files.
            wait_until(lambda file=file: not file.parent.exists())
            assert answers() == before


def test_a_damaged_model_is_refused_by_name(trained):
    [arrays] = trained.model_store.glob("*/arrays.npz")
    content = bytearray(arrays.read_bytes())
    content[len(content) // 2] ^= 1
    arrays.write_bytes(content)
    served = run(trained, "serve", "--port", free_port())
    assert served.returncode == 2
    assert f"Model {arrays.parent.name} is damaged: arrays.npz" in served.stderr


KILLED_AT_A_SYNC = """
import itertools, os, pathlib, sys
from tests.planted import settings_in, store_model

for fatal in itertools.count():
    if (child := os.fork()) == 0:
        syncs = itertools.count()
        os.fsync = lambda _: next(syncs) == fatal and os.kill(os.getpid(), 9)
        store_model(settings_in(pathlib.Path(sys.argv[1]) / str(fatal)))
        os._exit(0)
    if os.waitpid(child, 0)[1] == 0:
        break
"""


@pytest.mark.slow
def test_a_trainer_killed_at_any_step_leaves_a_whole_model_or_none(tmp_path, pytestconfig):
    command = [sys.executable, "-c", KILLED_AT_A_SYNC, tmp_path]
    subprocess.run(command, check=True, cwd=pytestconfig.rootpath, timeout=120)
    counts = set()
    for folder in tmp_path.iterdir():
        store = ModelStore(settings_in(folder))
        versions = store.versions()
        counts.add(len(versions))
        second = store_model(settings_in(folder))
        assert store.load(store.active()).version == (versions or [second])[0]
    assert counts == {0, 1}
