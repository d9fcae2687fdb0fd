"""What a release stored opens in every later one, and gives the same hits.

Never change a folder here. For a new format, add one: `python -m tests.formats.make v7`.
"""

import json
import shutil
from io import BytesIO
from pathlib import Path

import pytest
from PIL import Image

from ssmh.items import Tags, Vector
from ssmh.service import Catalog
from ssmh.service.backups.backup import restore
from ssmh.service.collections.keys import grant_of
from ssmh.service.collections.registry import Registry
from ssmh.service.editing import indexing, items, trash
from ssmh.service.searching.search import SearchOptions, search
from tests.formats.make import answers, picture
from tests.index.milvus.lite import LiteServer
from tests.planted import settings_in

RELEASES = sorted(Path(__file__).parent.glob("v[0-9]*"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


def assert_same_answers(catalog, release):
    expected = json.loads((release / "answers.json").read_text())[catalog.model().version]
    found = answers(catalog)
    if release.name == "v1":
        # Format 1 ranked words by the embedding alone. Now their carriers lead, in the same order.
        carriers = [(h["id"], h["distance"]) for h in expected.pop(0) if "sea" in h["tags"]]
        hits = found.pop(0)
        assert [(hit["id"], hit["distance"]) for hit in hits[: len(carriers)]] == carriers
        assert all("sea" in hit["tags"] for hit in hits)
    for hits, wanted in zip(found, expected, strict=True):
        assert hits == [hit | {"score": pytest.approx(hit["score"], abs=0.01)} for hit in wanted]


def test_there_is_a_release():
    assert RELEASES


def test_stored_items_give_the_same_hits(release, caplog):
    with Catalog(settings_in(release)) as catalog:
        catalog.open()
        assert_same_answers(catalog, release)
        assert catalog.index.thumbnail("beach-0").startswith(b"\xff\xd8")
    assert "rebuilding" not in caplog.text


def test_stored_models_encode_as_they_did(release):
    with Catalog(settings_in(release)) as catalog:
        first = catalog.model().version
        for version in sorted(catalog.models.versions(), key=lambda each: each == first):
            catalog.activate(version)
            assert_same_answers(catalog, release)


def test_a_stored_backup_restores_and_takes_writes(release, tmp_path):
    settings = settings_in(tmp_path / "restored")
    restore(settings, release / "backup.zip")
    with Catalog(settings) as catalog:
        assert_same_answers(catalog, release)
        count = 24 if release.name in ("v1", "v2") else 25
        assert indexing.upsert(catalog, list(catalog.index.scan())).indexed == count


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name, indirect=True)
def test_both_back_ends_keep_an_items_tags_and_captions(release):
    with LiteServer(release) as server:
        for uri in (None, server.uri):
            with Catalog(settings_in(release, milvus_uri=uri)) as catalog:
                assert_same_answers(catalog, release)
                asked = Tags({"tram": 1.0, "rains": 1.0, "tower": 1.0})
                [hit] = search(catalog, "text", asked, SearchOptions(carried="only"))["hits"]
                assert (hit["id"], hit["caption"]) == ("city-1", "A tram.")
                if release.name != "v2":
                    assert_keeps_its_history(catalog)


@pytest.mark.parametrize("release", RELEASES[5:], ids=lambda folder: folder.name, indirect=True)
def test_a_collection_keeps_its_key_its_trash_its_uploads_and_its_frames(release, tmp_path):
    key = json.loads((release / "answers.json").read_text())["key"].encode()
    restore(restored := settings_in(tmp_path / "restored"), release / "backup.zip")
    for registry in map(Registry, (settings_in(release), restored)):
        assert grant_of(registry, key) == ("shop", True)
        with Catalog(registry.settings_of("shop")) as catalog:
            assert trash.restore(catalog, ["binned"])["restored"] == ["binned"]
            with items.original(catalog, "binned")[0] as file:
                assert (
                    Image.open(file).tobytes() == Image.open(BytesIO(picture(1).source)).tobytes()
                )
            frames = catalog.index.get("film").item.inputs["image"].frames
            [hit] = search(catalog, "image", Vector(frames[1][-1]), SearchOptions(1))["hits"]
            assert (hit["id"], hit["at"]) == ("film", 2.5)


def assert_keeps_its_history(catalog):
    states = {item_id: state for item_id, *_, state in catalog.index.filed("/photos")}
    assert states == {"edited.png": "present", "missing.png": "missing", "deleted.png": "deleted"}
    for item in catalog.index.find(["edited.png", "missing.png"]).values():
        assert (item.labels, item.unedited.labels) == (("city",), ("snow",))
