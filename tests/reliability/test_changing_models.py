"""A new model comes with no downtime and no lost write."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ssmh.errors import Conflict
from ssmh.items import Item, Tags, Vector
from ssmh.locks import locked
from ssmh.models import ModelStore
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.supervision import versions, worker
from ssmh.service.supervision.tasks import TaskBoard
from tests.planted import class_of, features, make_items, store_model
from tests.server import Server, run, wait_until


def activate(server, version):
    response = server.http.post(f"/v1/models/{version}/activate")
    assert response.status_code == 202, response.text
    return response.json()


def test_a_batch_that_was_encoded_before_a_switch_is_encoded_again(trained):
    with Catalog(trained) as catalog:
        report = indexing.Report()
        [store] = indexing.stage(catalog, make_items(8), report, indexing.Options())
        catalog.activate(store_model(trained, bits=128))
        store()
        stats = catalog.stats()
    assert (report.indexed, stats["items"], stats["bits"]) == (8, 8, 128)


@pytest.mark.slow
def test_retraining_and_switching_under_traffic(trained):
    done = threading.Event()
    seen, kept = [], []

    def search():
        while not done.wait(0.005):
            found = server.json("POST", "/v1/search/image", json={"features": features("snow")})
            # Codes of two models, if compared, would give hits from any class.
            assert [class_of(hit["id"]) for hit in found["hits"]] == ["snow"] * 10
            seen.append(found["model"])

    def write():
        for start in itertools.count(10_000, 2):
            stays, goes = make_items(2, start=start)
            server.index([stays, goes])
            assert server.http.delete(f"/v1/items/{goes.id}").status_code == 204
            kept.append(stays.id)
            if done.wait(0.02):
                return

    with Server(trained) as server, ThreadPoolExecutor(2) as pool:
        items = make_items(600)
        for item in items[2::4]:
            item.inputs["text"] = Tags({**item.inputs["text"].weights, "lichen": 1.0})
        server.index(items)
        old = server.json("GET", "/v1/stats")["model"]
        traffic = [pool.submit(search), pool.submit(write)]
        try:
            training = server.finished(server.json("POST", "/v1/models", json={"bits": 128}))
            assert (training["status"], training["progress"]) == ("succeeded", 1)
            assert server.json("GET", "/v1/models")["active"] == old
            new = training["model"]
            assert server.finished(activate(server, new))["status"] == "succeeded"
            assert {class_of(hit["id"]) for hit in server.hits("text", tags=["lichen"])} == {
                "forest"
            }
            assert len(server.json("GET", "/v1/items/beach-0")["code"]) == 32
            assert server.finished(activate(server, old))["status"] == "succeeded"
            wait_until(lambda: seen[-1] == old)
        finally:
            done.set()
        for each in traffic:
            each.result()
        assert [version for version, _ in itertools.groupby(seen)] == [old, new, old]
        everything = server.hits("text", tags=["sea"], k=10_000)
        assert sorted(hit["id"] for hit in everything) == sorted([i.id for i in items] + kept)


@pytest.mark.slow
def test_a_switch_killed_in_the_middle_resumes(trained):
    new = store_model(trained, bits=32)
    with Server(trained) as server:
        server.index(make_items(2500))
        old = server.json("GET", "/v1/stats")["model"]
        # Holding the index's lock stops the switch after it has encoded and before it flips.
        with locked(trained.data_dir / "index.lock"):
            task = activate(server, new)
            wait_until(lambda: server.json("GET", f"/v1/tasks/{task['id']}")["progress"] > 0)
            server.kill()
            server.start()
            assert server.json("GET", "/v1/stats")["model"] == old
            server.index(make_items(4, start=2500))
            server.http.delete("/v1/items/beach-0")
        assert server.finished(task)["status"] == "succeeded"
        found = server.json("POST", "/v1/search/text", json={"tags": ["sea"], "k": 9000})
        assert (found["model"], len(found["hits"])) == (new, 2503)


@pytest.mark.slow
def test_the_command_activates_with_or_without_a_service(trained):
    old, new = ModelStore(trained).active(), store_model(trained, bits=32)
    with Server(trained) as server:
        server.index(make_items(40))
        assert run(trained, "models", "activate", new).returncode == 0
        assert server.json("POST", "/v1/search/text", json={"tags": ["sea"]})["model"] == new
    assert run(trained, "models", "activate", old).returncode == 0
    with Catalog(trained) as catalog:
        stored = catalog.index.get("beach-0")
        assert (stored.model, len(stored.code), catalog.models.active()) == (old, 8, old)


def narrow_model(settings):
    items = make_items(40)
    for item in items:
        item.inputs["image"] = Vector(item.inputs["image"].values[:8])
    return store_model(settings, items=items)


@pytest.mark.slow
def test_a_model_that_does_not_fit_is_refused_before_anything_changes(trained):
    old, narrow = ModelStore(trained).active(), narrow_model(trained)
    with Server(trained) as server:
        server.index(make_items(8))
        refused = server.http.post(f"/v1/models/{narrow}/activate")
        assert (refused.status_code, refused.json()["error"]["code"]) == (409, "incompatible_model")
        assert "16 values, but the model takes 8" in refused.json()["error"]["message"]
        assert server.json("GET", "/v1/tasks") == {"tasks": []}
        assert server.json("GET", "/v1/stats")["model"] == old


def test_a_misfit_that_arrives_during_a_switch_makes_it_fall_back(trained):
    old, narrow = ModelStore(trained).active(), narrow_model(trained)
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, [Item("tags only", {"text": Tags({"sea": 1.0})})])
        late = [Item("late", {"image": Vector(np.float32(features("snow")))})]
        with pytest.raises(Conflict, match="does not fit"):
            catalog.activate(narrow, lambda *_: indexing.upsert(catalog, late))
        assert (catalog.stats()["model"], catalog.stats()["items"]) == (old, 2)


def test_a_task_that_keeps_dying_fails_in_the_end(trained):
    with Catalog(trained) as catalog:
        task = versions.request_activation(catalog, store_model(trained))
        task.status, task.attempts = "running", worker.MAX_ATTEMPTS
        TaskBoard(trained).save(task)
        with pytest.raises(Conflict, match="died 5 times"):
            worker.finish(catalog, task)
        assert catalog.active_version() != task.version
