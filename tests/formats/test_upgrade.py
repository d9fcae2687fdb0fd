"""An older store gains its words when it is opened, and loses nothing if that is cut short.

`milvus-v1` holds the items of `v1` and a note, as format 1 kept them in Milvus Lite.
"""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from ssmh.index.milvus import claims, connection
from ssmh.items import Tags
from ssmh.library import Library, Sync
from ssmh.service import Catalog
from ssmh.service.editing import updating
from ssmh.service.searching.search import SearchOptions, search
from ssmh.service.supervision import versions, worker
from tests.formats.make import picture
from tests.formats.test_released import assert_keeps_its_history, assert_same_answers
from tests.index.milvus.fixtures import collections_of, drop_collections
from tests.index.milvus.lite import LiteServer
from tests.index.milvus.test_faults import cut_short
from tests.planted import settings_in

SAMPLES = Path(__file__).parent
KILLED_MIDWAY = """
import os, pathlib, sys
from ssmh.index import LocalIndex
from ssmh.index.local import vocabulary
vocabulary.add_counts = lambda *_: os.kill(os.getpid(), 9)
LocalIndex(pathlib.Path(sys.argv[1]))
"""
KILLED_AT_THE_END = """
import os, pathlib, sqlite3, sys
from ssmh.index import LocalIndex
def connect(*arguments, plain=sqlite3.connect, **options):
    db = plain(*arguments, **options)
    db.set_trace_callback(lambda sql: "user_version =" in sql and os.kill(os.getpid(), 9))
    return db
sqlite3.connect = connect
LocalIndex(pathlib.Path(sys.argv[1]))
"""


@pytest.fixture
def release(tmp_path):
    return shutil.copytree(SAMPLES / "v1", tmp_path / "v1")


def carriers(catalog, word, **options):
    asked = SearchOptions(99, carried="only", **options)
    return {hit["id"] for hit in search(catalog, "text", Tags({word: 1.0}), asked)["hits"]}


def assert_has_its_words(catalog):
    stock = list(catalog.index.scan())
    tagged = {i.id for i in stock if "sea" in getattr(i.inputs["text"], "weights", ())}
    assert carriers(catalog, "seas") == tagged
    assert catalog.index.words(["sea"])["sea"].items == len(tagged) == 4
    assert carriers(catalog, "snow") == {"snow-3", "snow-15"}


def test_an_upgrade_that_is_killed_leaves_format_1_and_the_next_one_ends_it(release):
    killed = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, release / "data"])
    assert killed.returncode == -9
    with closing(sqlite3.connect(release / "data/items.sqlite")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
        assert db.execute("SELECT count(*) FROM graves").fetchone() == (0,)
    with Catalog(settings_in(release)) as catalog:
        assert_same_answers(catalog, release)
        assert_has_its_words(catalog)


@pytest.mark.slow
def test_a_killed_upgrade_leaves_format_2_and_a_first_sync_keeps_what_was_stored(tmp_path):
    release = shutil.copytree(SAMPLES / "v2", tmp_path / "v2")
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_END, release / "data"])
    assert killed.returncode == -9
    with closing(sqlite3.connect(release / "data/items.sqlite")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/beach-0").write_bytes(picture(0).source)
    with Catalog(settings_in(release)) as catalog:
        assert_same_answers(catalog, release)
        before = catalog.index.get("beach-0").item
        Sync(catalog, Library(tmp_path / "photos")).run(prune=True)
        after = catalog.index.get("beach-0").item
        assert (after.labels, after.metadata) == (before.labels, before.metadata)
        assert after.inputs["text"] == before.inputs["text"]
        assert after.original.path.endswith("photos/beach-0")
        assert catalog.index.counts().items == 24


def assert_has_its_aliases(catalog):
    assert carriers(catalog, "york") == carriers(catalog, "new york") != set()
    assert carriers(catalog, "edite") == {"edited.png"}
    assert catalog.index.counts().items == 25


def test_a_killed_upgrade_leaves_format_3_and_the_next_one_adds_the_aliases(tmp_path):
    release = shutil.copytree(SAMPLES / "v4", tmp_path / "v4")
    killed = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, release / "data"])
    assert killed.returncode == -9
    with closing(sqlite3.connect(release / "data/items.sqlite")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (3,)
        counts = dict(db.execute("SELECT key, items FROM words"))
    with Catalog(settings_in(release)) as catalog:
        assert_same_answers(catalog, release)
        assert_has_its_aliases(catalog)
        assert {key: word.items for key, word in catalog.index.words(counts).items()} == counts


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["v4", "v5"])
def test_milvus_without_points_is_copied_whole_wherever_that_is_cut_short(
    sample, tmp_path, monkeypatch
):
    monkeypatch.setattr(claims, "LEASE_SECONDS", 1)
    release = shutil.copytree(SAMPLES / sample, tmp_path / sample)
    with LiteServer(release) as server:
        settings, changes = settings_in(release, milvus_uri=server.uri), 0
        while True:
            with Catalog(settings) as catalog:
                if not cut_short(catalog.index.model, changes := changes + 1):
                    break
        assert changes > 3
        with Catalog(settings) as catalog:
            assert_same_answers(catalog, release)
            assert_has_its_aliases(catalog)
            assert_keeps_its_history(catalog)
        assert len([name for name in collections_of(settings) if "_model_" in name]) == 1


@pytest.mark.slow
def test_a_write_can_be_the_first_to_open_milvus_of_format_4(tmp_path):
    release = shutil.copytree(SAMPLES / "v4", tmp_path / "v4")
    with LiteServer(release) as server, Catalog(settings_in(release, milvus_uri=server.uri)) as c:
        assert c.index.delete("edited.png")
        assert c.index.counts().items == 24


def test_an_old_model_takes_new_tags_and_a_retraining_gives_it_directions(release):
    with Catalog(settings_in(release)) as catalog:
        updating.tag(catalog, ["city-1", "city-5"], ["Oslo"], [])
        assert carriers(catalog, "oslo") == {"city-1", "city-5"}
        assert catalog.model().directions.trained("sea") is None
        worker.finish(catalog, task := versions.request_training(catalog, {}))
        catalog.activate(task.version)
        assert catalog.model().directions.trained("sea").examples == 4
        assert_has_its_words(catalog)


@pytest.mark.slow
def test_milvus_is_upgraded_whole_wherever_the_upgrade_is_cut_short(release, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "LEASE_SECONDS", 1)
    monkeypatch.setattr(connection, "LITE_BLOCK", 10)
    shutil.copy(SAMPLES / "milvus-v1/milvus.db", tmp_path)
    with LiteServer(tmp_path) as server:
        settings = settings_in(release, milvus_uri=server.uri)
        # What a try has done stays done, so each of these dies one change further on.
        tries = 0
        while True:
            with Catalog(settings) as catalog:
                if not cut_short(catalog.index.model, 3):
                    break
            assert (tries := tries + 1) < 20
        assert tries > 3
        assert_is_upgraded(settings, release)


@pytest.mark.slow
def test_a_copy_that_an_earlier_release_began_is_made_again(release, tmp_path):
    shutil.copy(SAMPLES / "milvus-v1/milvus.db", tmp_path)
    with LiteServer(tmp_path) as server:
        settings = settings_in(release, milvus_uri=server.uri)
        with closing(connection.Connection(settings)) as milvus:
            milvus.create("ssmh_model_0", connection.Schema({"key": "VARCHAR"}, bits=64))
        assert_is_upgraded(settings, release)


@pytest.fixture
def carry_over(standalone, tmp_path):
    """Copy a sample's collections from Milvus Lite to the real server, for one test."""
    from pymilvus import CollectionSchema, MilvusClient

    def copy(sample):
        shutil.copy(SAMPLES / sample / "milvus.db", tmp_path)
        with LiteServer(tmp_path) as lite, closing(MilvusClient(lite.uri)) as source:
            for name in source.list_collections():
                schema = CollectionSchema.construct_from_dict(source.describe_collection(name))
                indexes = target.prepare_index_params(
                    "code", index_type="BIN_FLAT", metric_type="HAMMING"
                )
                target.create_collection(name, schema=schema, index_params=indexes)
                source.load_collection(name)
                rows = source.query(name, limit=1000)
                target.insert(name, [row | {"code": row["code"][0]} for row in rows])
        return standalone.uri

    with closing(MilvusClient(standalone.uri)) as target:
        yield copy
    drop_collections(settings_in(tmp_path, milvus_uri=standalone.uri))


@pytest.mark.standalone
def test_a_server_is_upgraded_too(release, carry_over):
    assert_is_upgraded(settings_in(release, milvus_uri=carry_over("milvus-v1")), release)


@pytest.mark.standalone
def test_a_server_is_upgraded_from_format_4(tmp_path, carry_over):
    release = shutil.copytree(SAMPLES / "v4", tmp_path / "v4")
    settings = settings_in(release, milvus_uri=carry_over("v4"))
    with Catalog(settings) as catalog:
        assert_same_answers(catalog, release)
        assert_has_its_aliases(catalog)
        assert_keeps_its_history(catalog)
    assert len([name for name in collections_of(settings) if "_model_" in name]) == 1


def assert_is_upgraded(settings, release):
    with Catalog(settings) as catalog:
        catalog.settle()
        assert catalog.index.counts().items == len(list(catalog.index.scan())) == 25
        assert catalog.index.thumbnail("beach-0").startswith(b"\xff\xd8")
        assert carriers(catalog, "receipt", target="text") == {"note"}
        assert_has_its_words(catalog)
        assert_same_answers(catalog, release)
    assert collections_of(settings) == ["ssmh_claims", "ssmh_ledger", "ssmh_model_0"]
