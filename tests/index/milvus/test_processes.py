"""Real `ssmh` processes on Milvus Lite, as a server and as a file."""

import subprocess
import sys
import time
from contextlib import closing

import pytest

from ssmh.cli.migrate import migrate
from ssmh.errors import SSMHError, Unavailable
from ssmh.index import open_index
from ssmh.index.milvus.connection import Connection
from ssmh.index.milvus.store import MilvusIndex
from ssmh.locks import locked
from ssmh.service.backups.backup import back_up, restore
from ssmh.service.catalog import Catalog
from ssmh.service.editing.indexing import upsert
from tests.index.milvus.lite import LiteServer
from tests.index.toy import content, ids
from tests.planted import class_of, make_items, settings_in, store_model
from tests.server import Server, wait_until

pytestmark = pytest.mark.usefixtures("lite_server")  # Which skips if Milvus Lite is missing.


def server_has_ended(folder):
    with locked(folder / ".milvus.db.server", wait=False) as free:
        return free


@pytest.mark.slow
def test_two_replicas_share_writes_and_a_switch_and_outlive_milvus(tmp_path):
    with LiteServer(tmp_path) as milvus:
        settings = settings_in(tmp_path, milvus_uri=milvus.uri)
        store_model(settings)
        wider = store_model(settings, bits=128)
        milvus.kill()
        with Server(settings) as one, Server(settings) as two:
            assert one.http.get("/readyz").status_code == 503
            milvus.start()
            wait_until(lambda: one.http.get("/readyz").is_success)
            one.index(make_items(40))
            assert {class_of(name) for name in ids(two.hits("text", tags=["sand"]))} == {"beach"}
            assert two.http.delete("/v1/items/beach-0").status_code == 204
            assert one.http.get("/v1/items/beach-0").status_code == 404

            task = one.json("POST", f"/v1/models/{wider}/activate")
            assert two.finished(task)["status"] == "succeeded"
            assert len(two.json("GET", "/v1/items/city-1")["code"]) == 32
            hits = two.hits("text", tags=["sand"])

            milvus.kill()
            refused = two.http.post("/v1/search/text", json={"tags": ["sand"]})
            assert refused.status_code == 503
            assert refused.json()["error"]["code"] == "milvus_unavailable"
            milvus.start()
            wait_until(lambda: all(each.http.get("/readyz").is_success for each in (one, two)))
            assert one.hits("text", tags=["sand"]) == hits
            assert two.json("GET", "/v1/stats")["items"] == 39
            assert "Traceback" not in one.log() + two.log()


@pytest.mark.slow
def test_a_lite_file_is_shared_by_processes_and_outlives_the_one_that_opened_it(tmp_path):
    settings = settings_in(tmp_path, milvus_uri=str(tmp_path / "milvus.db"))
    store_model(settings)
    with Server(settings) as service:
        service.index(make_items(8))
        with Catalog(settings) as beside:
            upsert(beside, make_items(4, start=8))
            assert service.json("GET", "/v1/stats")["items"] == 12
            service.kill()
            assert beside.index.delete("beach-0")
    wait_until(lambda: server_has_ended(tmp_path))
    with Catalog(settings) as later:
        assert ids(later.index.scan()) == ids(make_items(12))[1:]
    wait_until(lambda: server_has_ended(tmp_path))


@pytest.mark.slow
def test_a_lite_file_opens_while_its_last_server_is_ending(tmp_path):
    settings = settings_in(tmp_path, milvus_uri=str(tmp_path / "milvus.db"))
    for turn in range(100):
        time.sleep(turn % 5 * 1e-4)
        with closing(Connection(settings)) as milvus:
            assert milvus.ask("list_collections") == []


def test_a_file_that_is_not_milvus_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "notes.db").write_text("Not a database. " * 99)
    with (
        closing(open_index(settings_in(tmp_path, milvus_uri=str(path)))) as index,
        pytest.raises(Unavailable, match="Check that it is a Milvus file"),
    ):
        index.model()
    assert path.read_text() == "Not a database. " * 99


def test_a_file_that_another_program_has_open_is_refused(tmp_path):
    holder = "import fcntl; fcntl.lockf(f := open('.milvus.db.lock', 'a'), fcntl.LOCK_EX); input(0)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    settings = settings_in(tmp_path, milvus_uri=str(tmp_path / "milvus.db"))
    with subprocess.Popen([sys.executable, "-c", holder], cwd=tmp_path, **pipes) as other:
        other.stdout.read(1)
        with pytest.raises(Unavailable, match="another program has it open"):
            open_index(settings).model()
        other.communicate(b"\n")


def test_migrate_and_backup_carry_every_item_there_and_back(tmp_path, capfd):
    local = settings_in(tmp_path)
    remote = local.model_copy(update={"milvus_uri": str(tmp_path / "milvus.db")})
    items = make_items(30)
    items[0].inputs["image"].thumbnail = b"\xff\xd8 thumbnail"
    store_model(local)
    with Catalog(local) as catalog:
        upsert(catalog, items)

    for _ in range(2):
        migrate(remote.milvus_uri, local.model_store, local.data_dir)
        assert capfd.readouterr().out == "Copied 30 items. Milvus now holds 30.\n"
    migrate(remote.milvus_uri, local.model_store, local.data_dir, if_empty=True)
    assert capfd.readouterr().out == "Copied nothing. Milvus already holds 30 items.\n"
    with Catalog(remote) as catalog:
        back_up(catalog, tmp_path / "all.zip")
    restore(again := settings_in(tmp_path / "again"), tmp_path / "all.zip")
    with Catalog(again) as catalog:
        assert list(map(content, catalog.index.scan())) == list(map(content, items))
        assert catalog.index.thumbnail("beach-0") == b"\xff\xd8 thumbnail"


def test_migrate_if_empty_overwrites_nothing_when_milvus_fails_to_count(tmp_path, monkeypatch):
    local = settings_in(tmp_path)
    remote = local.model_copy(update={"milvus_uri": str(tmp_path / "milvus.db")})
    store_model(local)
    with Catalog(local) as catalog:
        upsert(catalog, make_items(4))
    migrate(remote.milvus_uri, local.model_store, local.data_dir)

    def silent(self):
        raise Unavailable("milvus_unavailable", "No answer in time.")

    with Catalog(remote) as catalog:
        assert catalog.index.delete("beach-0")
        with monkeypatch.context() as patch, pytest.raises(Unavailable, match="No answer"):
            patch.setattr(MilvusIndex, "size", silent)
            migrate(remote.milvus_uri, local.model_store, local.data_dir, if_empty=True)
        assert catalog.index.get("beach-0") is None


@pytest.mark.parametrize(("uri", "remedy"), [(None, "--milvus-uri"), ("milvus.db", "--data-dir")])
def test_migrate_says_which_end_is_missing(tmp_path, uri, remedy):
    with pytest.raises(SSMHError, match=remedy):
        migrate(uri and str(tmp_path / uri), tmp_path / "models", tmp_path / "data")
    assert not list(tmp_path.iterdir())
