"""What the tests of the API have in common."""

import http.client
import re
from contextlib import closing, contextmanager
from functools import cache
from urllib.parse import quote

import httpx
from fastapi.routing import iter_route_contexts

from ssmh.api.app import create_app
from ssmh.service.supervision.tasks import TaskBoard
from ssmh.settings import Settings
from tests.planted import features, make_items
from tests.server import wait_until

API_KEY, READ_KEY = "writer-5f1c9e77", "reader-0b42d6aa"
FRIEND = "https://friend.example"
NDJSON = {"Content-Type": "application/x-ndjson"}
STOCK = make_items(120)
ODD_IDS = [
    *("a/b", "/a", "a/", "a//b", "a/similar", "a/thumbnail", ".", "..", "../stats", "a b", " a"),
    *(
        "100%",
        "%2F",
        "%41",
        "a+b",
        "a?b#c",
        "a\\b",
        "東京/猫.jpg",
        "🌲",
        "é",
        "e\u0301",
        "007",
        "7",
    ),
    *("a/original", "null", "'; DROP TABLE items; --"),
]


def at(item_id, suffix=""):
    return f"/v1/items/{quote(item_id, safe='').replace('.', '%2E')}{suffix}"


def item(item_id, name="beach", **fields):
    return {"id": item_id, "image": {"features": features(name)}} | fields


def ids(hits):
    return [hit["id"] for hit in hits]


def upsert(server, *items):
    return server.json("POST", "/v1/items", json={"items": items})


def refused(response, status=None, code=None):
    """Hold a response to the one error format, and return its message."""
    assert response.headers["content-type"] == "application/json", response.text
    assert response.json().keys() == {"error"}, response.text[:500]
    error = response.json()["error"]
    assert response.status_code in ([status] if status else range(400, 500)), error
    assert error.keys() == {"code", "message"}
    assert re.fullmatch(code or "[a-z0-9_]+", error["code"]), error
    assert 20 < len(error["message"]) < 1000
    return error["message"]


@cache
def routes():
    """The method and template of all that the application serves, in the schema or not."""
    found = set()
    for route in iter_route_contexts(create_app(Settings()).routes):
        found |= {(method, route.path_format) for method in route.methods or ["GET"]}
    return sorted(found)


def filled(template):
    """A path that reaches the route, and names nothing that could be changed."""
    return re.sub(r"{\w+}", "absent", template.replace("{modality}", "text"))


@contextmanager
def tasks_held(server):
    """Take the runner's lock, so that tasks stay queued; then drop them."""
    board = TaskBoard(server.settings)
    with _turn(board):
        try:
            yield
        finally:
            board.clear()


@contextmanager
def _turn(board):
    def is_free():
        with board.runner_lock() as free:
            return free

    wait_until(is_free)
    with board.runner_lock() as mine:
        assert mine
        yield


@contextmanager
def begun(server, path, headers):
    """A POST whose headers are sent and whose body is left to the caller."""
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)) as connection:
        connection.putrequest("POST", path)
        for name, value in ({"Authorization": f"Bearer {API_KEY}"} | headers).items():
            connection.putheader(name, value)
        connection.endheaders()
        yield connection


def response_of(connection):
    raw = connection.getresponse()
    return httpx.Response(raw.status, headers=raw.getheaders(), content=raw.read())
