"""Nothing of one collection shows in another, and a key opens only its own."""

import asyncio
import threading

import anyio
import pytest

from ssmh import AsyncClient, Client, errors
from ssmh.api.pools import WorkerPools
from ssmh.service.collections import lending
from ssmh.service.collections.creating import create
from tests.api.checks import API_KEY, READ_KEY, filled, ids, refused
from tests.collections.shop import OWN, products
from tests.planted import settings_in
from tests.server import Server

ONE = {"dimensions": {"image": 2}}


def as_caller(server, key):
    return lambda *request, **more: server.http.request(
        *request, headers={"Authorization": f"Bearer {key}"}, **more
    )


def test_items_words_and_counts_stay_in_their_collection(empty):
    first, second = empty.client("first"), empty.client("second")
    for client, tag in ((first, "aardvark"), (second, "zeppelin")):
        client.create_collection(**ONE)
        client.index([{"id": "a/b", "image": [1, 0], "text": [tag], "labels": [f"{tag}s"]}])
    first.index([{"id": "only", "image": [0, 1]}])
    assert second.item("a/b")["tags"] == ["zeppelin"]
    assert (first.count(), second.count()) == ({"count": 2}, {"count": 1})
    assert first.search(["aardvark"])["hits"]
    answers = [second.tags("aardvar"), second.stats(), second.models(), empty.client().metrics()]
    for word in ("aardvark", "aardvar"):
        with pytest.raises(errors.InvalidInput) as raised:
            second.search([word])
        assert "Did you mean" not in raised.value.message
    assert "aardvark" not in str(answers)
    assert "first" not in answers[-1]
    with pytest.raises(errors.NotFound):
        second.activate(first.stats()["model"])


def test_a_key_is_refused_on_every_route_of_every_other_collection(empty):
    for name in ("mine", "theirs"):
        empty.client(name).create_collection(**ONE)
    writer, reader = (empty.client("mine").create_key(read_only=r)["key"] for r in (False, True))
    paths, tried = empty.json("GET", "/openapi.json")["paths"], 0
    for template, method in ((path, method) for path in paths for method in paths[path]):
        for name in ("theirs", "default", "absent", "mine2", "mine%2F..%2Ftheirs"):
            if template not in ("/v1/collections", "/healthz", "/readyz"):
                path, tried = filled(template.replace("{name}", name)), tried + 1
                refused(as_caller(empty, writer)(method, path), 403, "wrong_collection")
        if "{name}" in template:
            path = filled(template.replace("{name}", "mine"))
            writes, reads = (
                as_caller(empty, k)(method, path).status_code for k in (writer, reader)
            )
            is_managing = "/keys" in path or (path.endswith("mine") and method != "get")
            is_reading = method == "get" or any(
                part in path for part in ("/search", "/encode", "/annotate", "/count", "/download")
            )
            assert (writes == 403) == is_managing, path
            assert (reads == 403) == (is_managing or not is_reading), path
    assert tried > 250
    for inner in ("collections/theirs/stats", "%63ollections/theirs/keys", "%2e%2e/theirs/stats"):
        assert as_caller(empty, writer)("GET", f"/v1/collections/mine/{inner}").status_code in (
            403,
            404,
        )
    listed = empty.client(key=reader).collections()["collections"]
    assert [each["name"] for each in listed] == ["mine"]
    assert not empty.client("mine", reader).stats()["writable"]


def test_keys_are_stored_hashed_listed_and_revoked(empty):
    shop = empty.client("keyed")
    shop.create_collection(**ONE)
    made = shop.create_key()
    stored = b"".join(p.read_bytes() for p in empty.settings.data_dir.rglob("*.json"))
    assert made["key"][-43:].encode() not in stored
    assert shop.keys()["keys"] == [{k: made[k] for k in ("id", "read_only", "created")}]
    assert empty.client("keyed", made["key"]).count() == {"count": 0}
    refused(as_caller(empty, READ_KEY)("GET", "/v1/collections/keyed/keys"), 403)
    refused(as_caller(empty, made["key"].replace("keyed", "mine"))("GET", "/v1/collections"), 401)
    shop.revoke_key(made["id"])
    with pytest.raises(errors.Unauthorized):
        empty.client("keyed", made["key"]).count()
    with pytest.raises(errors.NotFound):
        shop.revoke_key(made["id"])


def test_a_deleted_collection_leaves_nothing_to_the_next_of_its_name(empty):
    shop = empty.client("again")
    shop.create_collection(**ONE)
    shop.index([{"id": "a", "image": [1, 0], "text": ["secret"]}])
    key = shop.create_key()["key"]
    assert shop.create_collection(**ONE)["items"] == 1
    with pytest.raises(errors.Conflict, match="not made with these settings"):
        shop.create_collection(**OWN)
    shop.delete_collection("again")
    refused(empty.http.get("/v1/collections/again/stats"), 404, "unknown_collection")
    assert not list(empty.settings.data_dir.glob("collections/again.*/items.sqlite"))
    assert shop.create_collection(**OWN) == {"name": "again", "items": 0, **OWN}
    assert shop.tags() == {"tags": [], "near": []}
    refused(as_caller(empty, key)("GET", "/v1/collections/again/stats"), 401)


@pytest.mark.parametrize(
    ("name", "body", "code"),
    [
        *((name, ONE, "invalid_name") for name in ("A", "a.b", "%2e%2e", "-a", "a" * 64, "a%00")),
        ("a", {}, "invalid_option"),
        ("a", ONE | {"image_features": "gist"}, "invalid_option"),
        ("a", {"image_features": "/etc"}, "invalid_option"),
        ("a", {"dimensions": {"id": 2}}, "invalid_option"),
        ("a", {"dimensions": {"image": 10**9}}, "invalid_option"),
        ("a", {"dimensions": {"image": 2, "text": 3}, "same_space": True}, "invalid_option"),
    ],
)
def test_a_bad_name_or_body_makes_no_collection(empty, name, body, code):
    before = empty.json("GET", "/v1/collections")
    refused(empty.http.put(f"/v1/collections/{name}", json=body), 422, code)
    assert empty.json("GET", "/v1/collections") == before


def test_a_task_is_found_where_its_answer_says(empty):
    shop = empty.client("tasks")
    shop.create_collection(**ONE)
    path = f"/v1/collections/tasks/models/{shop.stats()['model']}/activate"
    task = empty.http.post(path)
    assert task.headers["location"] == f"/v1/collections/tasks/tasks/{task.json()['id']}"
    refused(empty.http.get(f"/v1/tasks/{task.json()['id']}"), 404, "unknown_task")
    assert shop.wait(task.json())["status"] == "succeeded"


def test_the_default_collection_can_start_empty_and_their_number_is_limited(tmp_path):
    with Server(settings_in(tmp_path, max_collections=1)) as server, Client(server.url) as client:
        assert "PUT /v1/collections/default" in refused(server.http.get("/v1/stats"), 503)
        assert (client.collections(), client.ready()) == ({"collections": []}, False)
        client.create_collection("other", **ONE)
        assert client.ready()
        refused(server.http.put("/v1/collections/more", json=ONE), 409, "too_many_collections")
        client.create_collection(**ONE)
        client.index([{"id": "a", "image": [1, 0]}])
        assert server.json("GET", "/v1/collections/default/items/a")["id"] == "a"
        refused(server.http.delete("/v1/collections/default"), 409, "default_collection")
        made = client.create_key()
        assert "SSMH_API_KEY" in made["warning"]
        refused(as_caller(server, made["key"])("GET", "/v1/collections/other/stats"), 403)
        server.kill()
        server.start()
        assert [(c["name"], c["items"]) for c in client.collections()["collections"]] == [
            *(("default", 1), ("other", 0))
        ]


def test_the_async_client_answers_as_the_blocking_one_does(empty):
    async def arriving():
        for item in items:
            await anyio.sleep(0)
            yield item

    async def work():
        async with AsyncClient(empty.url, collection="async", key=API_KEY) as shop:
            await shop.create_collection(**OWN)
            assert (await shop.index(arriving(), batch_size=7))["indexed"] == len(items)
            changes = [{"id": "p1", "metadata": {"n": None}}, {"id": 5}]
            report = await shop.update(changes, batch_size=1)
            assert [(f["position"], f["id"]) for f in report["failed"]] == [(1, "5")]
            with pytest.raises(errors.NotFound):
                await shop.item("absent")
            found = await asyncio.gather(*(shop.search(item["image"]) for item in items))
            return [ids(each["hits"]) for each in found], [i async for i in shop.items(page_size=9)]

    async def inside_a_loop():
        return [ids(shop.search(item["image"])["hits"]) for item in items], list(shop.items())

    items, shop = products(20), empty.client("async")
    assert anyio.run(work) == anyio.run(inside_a_loop)


def test_a_collection_whose_queue_is_full_leaves_room_for_another():
    async def work():
        whole, stuck = WorkerPools(2), threading.Event()
        busy, other = WorkerPools(2, whole), WorkerPools(2, whole)
        async with anyio.create_task_group() as group:
            for _ in range(50):
                group.start_soon(busy.write, stuck.wait)
            await anyio.wait_all_tasks_blocked()
            try:
                with busy.admitted(), busy.admitted(), other.admitted(), anyio.fail_after(30):
                    with pytest.raises(errors.Busy), busy.admitted():
                        pass
                    return await other.write(lambda: "done")
            finally:
                stuck.set()

    assert anyio.run(work) == "done"


def test_only_idle_collections_beyond_the_last_few_are_closed(tmp_path, monkeypatch):
    monkeypatch.setattr(lending, "ALWAYS_OPEN", 1)
    monkeypatch.setattr(lending, "IDLE_SECONDS", 0)
    collections = lending.Collections(settings_in(tmp_path))
    for name in "abc":
        create(collections.registry, name, **ONE)
    in_use, *others = map(collections.borrow, "abc")
    for opened in others:
        collections.give_back(opened)
    for opened in collections.all_open():
        with collections.holding(opened):
            if collections.is_spare(opened):
                collections.release(opened)
    assert [opened.name for opened in collections.all_open()] == ["default", "a", "c"]
    assert in_use.catalog.stats()["items"] == collections.borrow("b").catalog.stats()["items"] == 0
    collections.close()
