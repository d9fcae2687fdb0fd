import hmac
import inspect
from contextlib import closing

import httpx
import pytest

from ssmh.api.access import EVERYTHING, Entrance
from ssmh.api.server import check_address
from ssmh.cli.serve import serve
from ssmh.errors import Conflict, InvalidInput
from ssmh.settings import Settings
from tests.api.checks import API_KEY, FRIEND, READ_KEY, at, filled, refused, routes

# Spelled out here, so that opening a route takes a change to this test.
PROBES = {"/healthz", "/readyz"}
PUBLIC = PROBES | {"/", "/docs", "/openapi.json", "/favicon.ico", "/static/{name}"}
READING_POSTS = {
    "/v1/items/count",
    "/v1/items/download",
    "/v1/search",
    "/v1/search/{modality}",
    "/v1/search/{modality}/batch",
    "/v1/encode/{modality}",
    "/v1/annotate/{modality}",
}
FOREIGN = "https://other.example"


@pytest.fixture(scope="module")
def anonymous(guarded):
    with closing(httpx.Client(base_url=guarded.url, trust_env=False)) as http:
        yield http


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_the_walk_sees_routes_inside_and_outside_the_schema():
    assert {("DELETE", "/v1/items/{id}"), ("GET", "/docs"), ("GET", "/metrics")} <= set(routes())


def test_stats_say_whether_the_caller_may_make_changes(anonymous, service):
    for key, writable in ((READ_KEY, False), (API_KEY, True)):
        assert anonymous.get("/v1/stats", headers=bearer(key)).json()["writable"] is writable
    assert service.json("GET", "/v1/stats")["writable"] is True


def test_every_route_needs_the_right_key(anonymous):
    for method, template in routes():
        none, wrong, reader, writer = (
            anonymous.request(method, filled(template), headers=headers).status_code
            for headers in ({}, bearer(API_KEY[:-1]), bearer(READ_KEY), bearer(API_KEY))
        )
        reads = method in ("GET", "HEAD") and not template.endswith("/keys")
        assert writer not in (401, 403, 405), template
        assert reader == (writer if reads or template in READING_POSTS else 403), template
        assert none == wrong == (writer if reads and template in PUBLIC else 401), template


@pytest.mark.parametrize(
    "path",
    ["/new", "/v1/stats/", "/static/%2e%2e/v1/stats", "/healthz/%2e%2e/v1/stats", "/docs%0A"],
)
def test_no_other_spelling_of_a_path_gets_in(anonymous, path):
    assert anonymous.get(path).status_code in (401, 404)


def test_a_refusal_says_how_to_send_the_key_and_changes_nothing(anonymous, guarded):
    response = anonymous.delete(at("beach-0"))
    assert "Bearer" in refused(response, 401, "missing_key")
    assert response.headers["www-authenticate"] == "Bearer"
    for header in (
        API_KEY,
        f"Basic {API_KEY}",
        f"Bearer {API_KEY}x",
        "Bearer",
        "Bearer é".encode(),
    ):
        refused(anonymous.delete(at("beach-0"), headers={"Authorization": header}), 401)
    refused(anonymous.delete(at("beach-0"), params={"key": API_KEY}), 401)
    refused(anonymous.delete(at("beach-0"), headers=bearer(READ_KEY)), 403, "read_only_key")
    assert guarded.http.get(
        at("beach-0"), headers={"Authorization": f"bearer {API_KEY}"}
    ).is_success


def test_keys_are_compared_in_constant_time(monkeypatch):
    """Were any other comparison to decide, a wrong key would not get in here."""
    compared = []
    monkeypatch.setattr(hmac, "compare_digest", lambda *pair: compared.append(pair) or True)
    entrance = Entrance(None, Settings(api_key=API_KEY, read_key=READ_KEY))
    scope = {"method": "DELETE", "path": "/v1/items/a", "ssmh.collection": "default"}
    assert entrance._check_key(scope, b"Bearer x") == EVERYTHING
    assert [len(given) == len(own) for given, own in compared] == [True, True]


def test_keys_reach_no_log_metric_or_answer(anonymous, guarded):
    seen = ""
    for key in (API_KEY, READ_KEY, "mistyped-key"):
        for method in ("GET", "DELETE"):
            seen += anonymous.request(
                method, f"/v1/items/absent?key={key}", headers=bearer(key)
            ).text
        anonymous.get(f"/{key}")
    seen += guarded.http.get("/metrics").text + guarded.log()
    assert '"wrong_key"' in guarded.log()
    assert not any(key in seen for key in (API_KEY, READ_KEY, "mistyped-key"))


def test_the_public_description_gives_no_tag_away(anonymous, guarded):
    described = anonymous.get("/openapi.json").text
    tags = guarded.json("GET", "/v1/tags?k=100")["tags"]
    assert tags and not any(f'"{each["tag"]}"' in described for each in tags)


def test_with_a_key_any_host_name_will_do(guarded):
    assert guarded.http.get("/v1/stats", headers={"Host": "search.example"}).is_success


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "other.example"}, "wrong_host"),
        ({"Host": "127.0.0.1.other.example:8000"}, "wrong_host"),
        ({"Host": "localhost.other.example"}, "wrong_host"),
        ({"Host": "other.example", "Origin": "http://other.example"}, "wrong_host"),
        ({"Origin": FOREIGN}, "wrong_origin"),
        ({"Origin": "null"}, "wrong_origin"),
        ({"Origin": "http://127.0.0.1:1"}, "wrong_origin"),
        ({"Sec-Fetch-Site": "cross-site"}, "wrong_origin"),
    ],
)
def test_without_a_key_another_site_can_drive_no_route(service, headers, code):
    for method, template in routes():
        if template not in PUBLIC and method != "HEAD":
            refused(service.http.request(method, filled(template), headers=headers), 403, code)


@pytest.mark.parametrize("host", ["localhost:8000", "LOCALHOST", "[::1]:80", "search.example"])
def test_without_a_key_the_services_own_page_may_call_it(service, host):
    headers = {"Host": host, "Origin": f"http://{host.lower()}", "Sec-Fetch-Site": "same-origin"}
    assert service.http.get("/v1/stats", headers=headers).is_success


def test_a_link_from_another_site_opens_the_public_pages(service):
    assert service.http.get("/docs", headers={"Sec-Fetch-Site": "cross-site"}).is_success


def test_cors_is_off_unless_set_and_then_only_for_the_named_origin(service, anonymous):
    def preflight(http, origin):
        asked = {"Origin": origin, "Access-Control-Request-Method": "PATCH"}
        asked["Access-Control-Request-Headers"] = "authorization"
        return http.options(at("a"), headers=asked).headers.get("access-control-allow-origin")

    assert preflight(service.http, FRIEND) is None
    assert preflight(anonymous, FOREIGN) is None
    assert preflight(anonymous, FRIEND) == FRIEND
    response = anonymous.get("/v1/stats", headers={"Origin": FRIEND})
    refused(response, 401)
    assert response.headers["access-control-allow-origin"] == FRIEND
    assert "Retry-After" in response.headers["access-control-expose-headers"]


@pytest.mark.parametrize("host", ["0.0.0.0", ""])
def test_listening_beyond_loopback_needs_the_writing_key_or_a_flag(service, host):
    def check(**settings):
        check_address(Settings(**settings), host, service.port)

    for settings in ({}, {"read_key": READ_KEY}, {"api_key": " "}):
        with pytest.raises(InvalidInput, match=r"SSMH_API_KEY.*--allow-no-key"):
            check(**settings)
    for settings in ({"api_key": API_KEY}, {"allow_no_key": True}):
        with pytest.raises(Conflict, match="Choose another"):  # Allowed, but the port is taken.
            check(**settings)


def test_the_default_address_is_loopback():
    assert inspect.signature(serve).parameters["host"].default == "127.0.0.1"
