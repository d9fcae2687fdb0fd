"""Replicas that share nothing but Milvus: each has its own copy of the model store."""

import shutil
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager
from itertools import count

import pytest

from ssmh.errors import Unavailable
from ssmh.index import open_index
from ssmh.item_json import item_to_json
from ssmh.items import Tags, Text
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.searching.search import SearchOptions, search, similar
from tests.index.milvus.fixtures import MILVUSES, drop_collections
from tests.index.toy import OLD, ids, item
from tests.planted import make_items, store_model
from tests.server import Server, wait_until


@contextmanager
def repeating(*steps):
    """Each step over and over in a thread of its own, with the number of its round."""

    def repeat(step):
        try:
            for number in count():
                if stop.is_set():
                    return
                step(number)
        except BaseException as error:
            errors.append(error)

    stop, errors = threading.Event(), []
    threads = [threading.Thread(target=repeat, args=(step,)) for step in steps]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
        if errors:
            raise errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", MILVUSES)
def test_two_replicas_write_through_a_switch_and_lose_nothing(kind, new_milvus_settings, tmp_path):
    first = new_milvus_settings(kind)
    store_model(first)
    wider = store_model(first, bits=128)
    copy = shutil.copytree(first.model_store, tmp_path / "models")
    second = first.model_copy(update={"model_store": copy, "data_dir": tmp_path / "data"})
    stored, tags = set(), set()

    def writer(server, name):
        def step(number):
            batch = [
                item_to_json(each) | {"id": f"{name}-{number}-{each.id}"} for each in stock[:3]
            ]
            assert server.json("POST", "/v1/items", json={"items": batch})["indexed"] == 3
            assert server.http.delete(f"/v1/items/{batch[0]['id']}").status_code == 204
            stored.update(each["id"] for each in batch[1:])
            edit = {"ids": ["beach-0"], "add": [f"{name}{number}"]}
            assert server.json("POST", "/v1/items/tag", json=edit)["changed"] == ["beach-0"]
            tags.update(edit["add"])
            assert server.hits("text", tags=edit["add"])[0]["id"] == "beach-0"

        return step

    with Server(first) as one, Server(second) as two:
        one.index(stock := make_items(40))
        stored.update(ids(stock))
        with repeating(writer(one, "one"), writer(two, "two")):
            wait_until(lambda: len(tags) >= 2)
            task = one.json("POST", f"/v1/models/{wider}/activate")
            assert one.finished(task)["status"] == "succeeded"
            during = len(tags)
            wait_until(lambda: len(tags) >= during + 2)
        for server in (one, two):
            stats = server.json("GET", "/v1/stats")
            assert (stats["model"], stats["items"]) == (wider, len(stored))
            assert tags <= set(server.json("GET", "/v1/items/beach-0")["tags"])
            assert set(ids(server.hits("text", tags=["sand"], k=9999))) == stored
            assert "Traceback" not in server.log()
    drop_collections(first)


@pytest.mark.parametrize(("level", "waits"), [("Strong", 1), ("Session", 0)])
def test_a_search_waits_for_recent_writes_once_unless_told_not_to(
    new_milvus_settings, monkeypatch, level, waits
):
    from pymilvus import MilvusClient

    def noting(real):
        def call(*arguments, **options):
            levels[options["consistency_level"]] += 1
            return real(*arguments, **options)

        return call

    settings, levels = new_milvus_settings(milvus_consistency=level), Counter()
    store_model(settings)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock := make_items(40))
        for name in ("query", "search"):
            monkeypatch.setattr(MilvusClient, name, noting(getattr(MilvusClient, name)))
        for ask in (
            lambda: search(catalog, "image", stock[0].inputs["image"], SearchOptions()),
            lambda: search(
                catalog, "text", Tags({"sand": 1}), SearchOptions(filter={"even": True})
            ),
            lambda: search(catalog, "text", Text("sand and sea, no towr"), SearchOptions()),
            lambda: similar(catalog, "beach-0", SearchOptions()),
        ):
            levels.clear()
            assert ask()["hits"]
            assert (levels["Strong"], levels[level]) == (waits, 1)


@pytest.mark.standalone
def test_a_server_killed_under_load_has_every_write_that_it_acknowledged(
    standalone, new_milvus_settings
):
    def writer(index, name):
        def step(number):
            batch = [item(f"{name}-{number}-{n}", n, tags=[name]) for n in range(20)]
            try:
                OLD.put(index, batch)
                stored.update(ids(batch[1:]))
                assert index.delete(batch[0].id)
                deleted.add(batch[0].id)
            except Unavailable:
                refusals.append(name)
                time.sleep(0.2)

        return step

    def goes_on(rounds):
        target, deadline = len(deleted) + rounds, time.monotonic() + 180
        while len(deleted) < target:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    settings, stored, deleted, refusals = new_milvus_settings("standalone"), set(), set(), []
    with closing(open_index(settings)) as one, closing(open_index(settings)) as two:
        OLD.activate(one)
        with repeating(writer(one, "one"), writer(two, "two")):
            goes_on(10)
            standalone.kill()
            standalone.start()
            goes_on(4)
        found = set(ids(two.scan()))
        assert set(refusals) == {"one", "two"}
        assert stored <= found and not deleted & found
        assert one.counts().items == sum(w.items for w in one.complete("", 9)) == len(found)
    drop_collections(settings)
