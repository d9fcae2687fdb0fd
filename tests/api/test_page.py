"""How the page's files are served. These need no browser."""

import re
from urllib.parse import urljoin

import pytest

from ssmh.library.passes import PASSES

REFERENCE = re.compile(r'(?:src|href)="(static/[^"]+)"|from "([^"]+)";')


def test_everything_that_the_page_loads_comes_from_the_service(service):
    waiting, seen = ["/"], set()
    while waiting:
        seen.add(path := waiting.pop())
        response = service.http.get(path)
        assert response.status_code == 200, path
        assert set(re.findall(r"https?://[^/]+", response.text)) <= {"http://www.w3.org"}
        if path.endswith(".js"):
            assert response.headers["content-type"].startswith("text/javascript")
        named = {urljoin(path, "".join(found)) for found in REFERENCE.findall(response.text)}
        waiting.extend(named - seen)
    assert "/static/label/queue.js" in seen


@pytest.mark.parametrize("path", ["/", "/favicon.ico", "/static/main.js"])
def test_a_file_has_a_strict_policy_and_is_revalidated(service, path):
    headers = service.http.head(path).headers
    policy = headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    assert headers["x-content-type-options"] == "nosniff"
    assert headers["cache-control"] == "no-cache"
    assert service.http.get(path, headers={"If-None-Match": headers["etag"]}).status_code == 304
    assert service.http.get(path, headers={"If-None-Match": '"older"'}).status_code == 200


@pytest.mark.parametrize("name", ["", "search", "missing.js", "..%2Ferrors.py"])
def test_only_the_files_of_the_page_are_served(service, name):
    response = service.http.get(f"/static/{name}")
    assert (response.status_code, response.json()["error"]["code"]) == (404, "unknown_route")


def test_the_page_is_not_part_of_the_api_description(service):
    paths = service.json("GET", "/openapi.json")["paths"]
    assert not [path for path in paths if path in ("/", "/favicon.ico") or "static" in path]


@pytest.mark.parametrize("stage", dict(PASSES))
def test_the_status_line_has_words_for_each_later_pass(service, stage):
    assert f'"{stage}": ' in service.http.get("/static/shared/banner.js").text
