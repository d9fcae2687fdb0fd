"""Servers that the tests share, since each takes seconds to start."""

import pytest

from tests.api.checks import API_KEY, FRIEND, READ_KEY, STOCK
from tests.api.gallery import gallery_items, gallery_settings
from tests.planted import make_items, settings_in, store_model
from tests.server import Server


@pytest.fixture(scope="package")
def service(tmp_path_factory):
    """The planted world, with no key and the default limits. To write, use `scratch`."""
    settings = settings_in(tmp_path_factory.mktemp("open"), allowed_hosts="search.example")
    store_model(settings)
    with Server(settings) as server:
        server.index(STOCK)
        yield server


@pytest.fixture
def scratch(service):
    """The same server, put back afterwards."""
    yield service
    for each in service.json("GET", "/v1/collections")["collections"][1:]:
        service.http.delete(f"/v1/collections/{each['name']}").raise_for_status()
    own = {item.id for item in STOCK}
    listed = {"limit": 1000}
    while listed.get("cursor", "") is not None:
        page = service.json("GET", "/v1/items", params=listed)
        if added := [item["id"] for item in page["items"] if item["id"] not in own]:
            assert service.json("POST", "/v1/items/delete", json={"ids": added})["deleted"]
        listed["cursor"] = page["next_cursor"]
    service.index(STOCK)


@pytest.fixture(scope="package")
def gallery(tmp_path_factory):
    """Pictures and awkward tags. Tests may add items of their own."""
    settings = gallery_settings(tmp_path_factory.mktemp("gallery"), max_pixels=1_000_000)
    with Server(settings) as server:
        server.index(gallery_items())
        yield server


@pytest.fixture(scope="package")
def guarded(tmp_path_factory):
    """With both keys, one CORS origin, JSON logs and tight limits."""
    settings = settings_in(
        tmp_path_factory.mktemp("guarded"),
        api_key=API_KEY,
        read_key=READ_KEY,
        cors_origins=FRIEND,
        log_format="json",
        max_body_bytes=20_000,
        max_line_bytes=2_000,
        max_batch_items=12,
        max_batch_queries=15,
        max_results=30,
        max_id_length=20,
        max_tags=6,
        max_tag_length=15,
        max_text_length=50,
        max_metadata_bytes=100,
        max_metadata_depth=3,
        max_filter_values=4,
        max_queued_work=2,
        max_queued_tasks=2,
    )
    store_model(settings)
    with Server(settings) as server:
        server.index(make_items(12))
        yield server
