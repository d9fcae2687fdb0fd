"""Behind a proxy that serves the API at /photos/, no address leads outside that."""

import re
from urllib.parse import urljoin

import pytest

from tests.api.checks import tasks_held

OUTSIDE = "https://home.example/photos"


def test_the_docs_page_finds_its_description(service):
    [named] = re.findall(r"url: '(.+?)'", service.http.get("/docs").text)
    assert urljoin(f"{OUTSIDE}/docs", named) == f"{OUTSIDE}/openapi.json"


@pytest.mark.parametrize(
    ("headers", "base"),
    [
        ({}, "http://127.0.0.1"),
        ({"X-Forwarded-For": "127.0.0.1"}, OUTSIDE),
        ({"X-Forwarded-Prefix": "/photos/"}, OUTSIDE),
        ({"X-Forwarded-Prefix": "//elsewhere.example"}, OUTSIDE),
    ],
)
def test_a_tasks_location_stays_inside_the_prefix(service, headers, base):
    version = service.json("GET", "/v1/stats")["model"]
    with tasks_held(service):
        for path in ("/v1/models", f"/v1/models/{version}/activate"):
            accepted = service.http.post(path, json={}, headers=headers)
            wanted = f"{base}/v1/tasks/{accepted.json()['id']}"
            assert urljoin(base + path, accepted.headers["Location"]) == wanted
