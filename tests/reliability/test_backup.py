import hashlib
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import orjson
import pytest

from ssmh.errors import Conflict, SSMHError
from ssmh.items import Tags
from ssmh.service import Catalog
from ssmh.service.backups.backup import back_up, restore
from ssmh.service.editing import indexing
from ssmh.service.searching.search import SearchOptions, search
from tests.planted import make_items, settings_in, store_model
from tests.server import Server, run, wait_until


def hits_of(settings):
    with Catalog(settings) as catalog:
        return search(catalog, "text", Tags({"sea": 1}), SearchOptions(k=10_000))["hits"]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files}


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    manifest = orjson.loads(files.pop("backup.json"))
    change(files, manifest)
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in (files | {"backup.json": orjson.dumps(manifest)}).items():
            archive.writestr(name, content)
    return target


def with_file(name, content):
    def change(files, manifest):
        files[name] = content
        manifest["files"][name] = hashlib.sha256(content).hexdigest()

    return change


@pytest.fixture
def backup(trained, tmp_path):
    store_model(trained, bits=16)
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(30))
        catalog.settle()
        back_up(catalog, tmp_path / "backup.zip")
    return tmp_path / "backup.zip"


def test_a_restored_backup_has_the_same_hits_and_models(trained, backup, tmp_path):
    elsewhere = settings_in(tmp_path / "elsewhere")
    assert restore(elsewhere, backup)["items"] == 30
    assert hits_of(elsewhere) == hits_of(trained)
    assert len(list(elsewhere.model_store.glob("*/model.json"))) == 2


@pytest.mark.slow
def test_a_backup_beside_writes_holds_one_moment(trained, tmp_path):
    done = threading.Event()
    acknowledged = []

    def write():
        while not done.wait(0.01):
            server.index(make_items(7, start=7 * len(acknowledged)))
            acknowledged.append(7)

    with Server(trained) as server, ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        before = wait_until(lambda: sum(acknowledged))
        saved = run(trained, "backup", tmp_path / "live.zip")
        done.set()
        writer.result()
    assert saved.returncode == 0, saved.stderr
    elsewhere = settings_in(tmp_path / "elsewhere")
    assert run(elsewhere, "restore", tmp_path / "live.zip").returncode == 0
    numbers = sorted(hit["metadata"]["n"] for hit in hits_of(elsewhere))
    assert numbers == list(range(len(numbers)))
    assert len(numbers) % 7 == 0
    assert len(numbers) >= before


def test_restore_overwrites_only_when_told_to_and_never_under_a_service(trained, backup):
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(5, start=30))
        with pytest.raises(Conflict, match="Stop it"):
            restore(trained, backup, overwrite=True)
    with pytest.raises(Conflict, match="--force"):
        restore(trained, backup)
    assert len(hits_of(trained)) == 35
    restore(trained, backup, overwrite=True)
    assert len(hits_of(trained)) == 30


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (with_file("../outside", b"x"), "damaged_backup"),
        (with_file("models/../model.json", b"x"), "damaged_backup"),
        (with_file("items.sqlite", b"not a database" * 99), "damaged_store"),
        (with_file("items.sqlite", b""), "damaged_backup"),
        (with_file("models/other/model.json", b"{}"), "damaged_model"),
        (
            lambda files, _: files.update({"items.sqlite": files["items.sqlite"][:-9]}),
            "damaged_backup",
        ),
        (lambda files, _: files.popitem(), "damaged_backup"),
        (lambda _, manifest: manifest.clear(), "damaged_backup"),
        (lambda _, manifest: manifest.update(format_version=99), "newer_format"),
    ],
)
def test_a_bad_backup_changes_nothing(trained, backup, tmp_path, change, code):
    bad = rewritten(backup, tmp_path / "bad.zip", change)
    before = contents(tmp_path)
    with pytest.raises(SSMHError) as raised:
        restore(trained, bad, overwrite=True)
    assert raised.value.code == code
    assert contents(tmp_path) == before


def test_a_cut_off_backup_is_refused(trained, backup):
    backup.write_bytes(backup.read_bytes()[:-100])
    with pytest.raises(SSMHError, match="damaged or not a backup"):
        restore(trained, backup, overwrite=True)


def test_a_backup_replaces_an_older_one_but_no_other_file(trained, backup):
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(1, start=30))
        assert back_up(catalog, backup)["items"] == 31
        with pytest.raises(Conflict, match="not a backup"):
            back_up(catalog, trained.data_dir / "items.sqlite")


def test_a_damaged_store_is_mended_by_a_forced_restore(trained, backup):
    before = hits_of(trained)
    (trained.data_dir / "items.sqlite").write_bytes(b"rubbish" * 999)
    with pytest.raises(Conflict, match=r"unreadable items.*--force"):
        restore(trained, backup)
    restore(trained, backup, overwrite=True)
    assert hits_of(trained) == before
