"""`ssmh index --url` and `ssmh search --url`."""

import json
import os
from pathlib import Path

import pytest

from tests.api.gallery import gallery_items, gallery_settings, picture
from tests.server import Server, free_port

KEY = "remote-71c0aa"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(gallery_settings(tmp_path_factory.mktemp("remote"), api_key=KEY)) as server:
        server.index(gallery_items())
        yield server


@pytest.fixture(autouse=True)
def key(monkeypatch):
    monkeypatch.setenv("SSMH_API_KEY", KEY)


def write_manifest():
    picture("blue", 99).save("sky.png")
    Path("notes.png").write_text("no picture")
    Path("items.csv").write_text(
        "file,tags,labels,place\nnotes.png,sun,,\nabsent.png,sun,,\nsky.png,sun;sky,blue,Oslo\n"
    )


@pytest.mark.slow
def test_indexing_sends_the_pictures_and_names_the_bad_ones(ssmh, server):
    write_manifest()
    status, out, err = ssmh("index", "items.csv", "--url", server.url)
    assert status == 0 and out.startswith("Indexed 1 item")
    assert "notes.png" in err and "absent.png" in err
    stored = server.json("GET", "/v1/items/sky.png")
    assert (stored["tags"], stored["labels"]) == (["sun", "sky"], ["blue"])
    assert stored["metadata"] == {"place": "Oslo"} and stored["has_thumbnail"]
    assert not Path("data").exists() and not Path("model_store").exists()


@pytest.mark.slow
def test_indexing_again_keeps_stored_labels_unless_told_otherwise(ssmh, server):
    server.json(
        "POST",
        "/v1/items",
        json={"items": [{"id": "a", "text": {"tags": ["NA"]}, "labels": ["green"]}]},
    )
    Path("items.csv").write_text("id,tags,labels\na,NA,\n")
    for flags, labels in [((), ["green"]), (("--replace-labels",), [])]:
        assert ssmh("index", "items.csv", "--url", server.url, *flags).status == 0
        assert server.json("GET", "/v1/items/a")["labels"] == labels


@pytest.mark.slow
@pytest.mark.parametrize(
    "query", [("--tags", "SUN,skyy"), ("--text", "The sun!"), ("--image", "sky.png")]
)
def test_a_search_gives_the_same_answer_through_the_service_as_beside_it(ssmh, server, query):
    write_manifest()
    asked = ("search", *query, "-k", 3, "--filter", '{"n": {"lt": 20}}', "--json")
    settings = server.settings
    local = ssmh(*asked, "--model-store", settings.model_store, "--data-dir", settings.data_dir)
    remote = ssmh(*asked, "--url", server.url)
    answers = [json.loads(each.out) | {"took_ms": 0} for each in (local, remote)]
    assert answers[0] == answers[1]
    assert [hit["id"].partition("-")[0] for hit in answers[1]["hits"]] == ["blue"] * 3


def assert_refused(ssmh, url, named):
    write_manifest()
    for command in (("search", "--tags", "sun"), ("index", "items.csv")):
        status, out, err = ssmh(*command, "--url", url)
        assert (status, out) == (2, "") and named in " ".join(err.split())
        assert "Traceback" not in err and os.environ["SSMH_API_KEY"] not in err


@pytest.mark.slow
def test_a_wrong_key_exits_2_with_one_plain_message(ssmh, server, monkeypatch):
    monkeypatch.setenv("SSMH_API_KEY", "mistyped-key")
    assert_refused(ssmh, server.url, "valid key")


def test_a_wrong_address_exits_2_with_one_plain_message(ssmh, monkeypatch):
    monkeypatch.setattr("ssmh.client.connection.FIRST_PAUSE_SECONDS", 0)
    assert_refused(ssmh, f"http://127.0.0.1:{free_port()}", "ssmh serve")
    assert_refused(ssmh, f"127.0.0.1:{free_port()}", "scheme")
