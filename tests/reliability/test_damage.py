"""A flipped bit has no effect, is repaired, or gives an error with the place and the remedy."""

import random
import re
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from ssmh.errors import Conflict, SSMHError
from ssmh.index import records
from ssmh.items import Tags
from ssmh.library.status import StatusWriter, read_status
from ssmh.service import Catalog
from ssmh.service.backups.backup import back_up, restore
from ssmh.service.collections import creating
from ssmh.service.collections.registry import Registry
from ssmh.service.editing import deleting, indexing, items
from ssmh.service.searching.search import SearchOptions, search
from ssmh.service.supervision import versions
from ssmh.service.supervision.history import History, changing_history, read_history
from ssmh.service.supervision.retraining import Retraining
from ssmh.service.supervision.tasks import Task, TaskBoard
from tests.cli.conftest import ssmh  # noqa: F401
from tests.planted import make_items, settings_in, store_model

COUNT, VICTIM = 40, "beach-4"


def stock():
    made = make_items(COUNT)
    for n, item in enumerate(made):
        item.inputs["image"].thumbnail = b"\xff\xd8" + item.id.encode() * 9
        item.metadata["taken"] = f"2020-01-01T00:00:{n:02}"
    return made


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    store_model(settings := settings_in(folder))
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock())
        catalog.settle()
        back_up(catalog, folder / "backup.zip")
    return folder


@pytest.fixture
def settings(template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    for name, folder in (("MODEL_STORE", "models"), ("DATA_DIR", "data")):
        monkeypatch.setenv(f"SSMH_{name}", str(tmp_path / folder))
    return settings_in(tmp_path)


def flipped(content, draw):
    """Most of a small SQLite file is empty, so this picks a byte that is not."""
    while not content[at := draw.randrange(len(content))]:
        pass
    return content[:at] + bytes([content[at] ^ 1 << draw.randrange(8)]) + content[at + 1 :]


def hits(catalog, **options):
    return search(catalog, "text", Tags({"sea": 1}), SearchOptions(COUNT, **options))["hits"]


def everything(settings):
    with Catalog(settings) as catalog:
        scanned = catalog.index.scan(thumbnails=True)
        whole = [(i.id, i.labels, records.pack_inputs(i), records.thumbnail_of(i)) for i in scanned]
        words = [(word.key, word.items) for word in catalog.index.complete("", 99)]
        return whole, hits(catalog), hits(catalog, filter={"even": True}), catalog.stats(), words


def spoil(settings, table, column):
    row = "id" if table == "thumbnails" else "seq"
    where = f"WHERE {row} = (SELECT {row} FROM items WHERE id = '{VICTIM}')"
    with closing(sqlite3.connect(settings.data_dir / "items.sqlite")) as db, db:
        [(content,)] = db.execute(f"SELECT {column} FROM {table} {where}")
        changed = content[:9] + bytes([content[9] ^ 1]) + content[10:]
        db.execute(f"UPDATE {table} SET {column} = ? {where}", [changed])


def listed(catalog, order):
    found, spoilt, cursor = [], [], ""
    while cursor is not None:
        page = items.page(catalog, cursor, 1, order)
        found += [each["id"] for each in page["items"]]
        spoilt, cursor = spoilt + page.get("damaged", []), page["next_cursor"]
    return len(set(found)), spoilt


@pytest.mark.parametrize("column", ["card", "inputs"])
def test_a_damaged_item_is_named_and_stops_only_itself(settings, tmp_path, ssmh, column):  # noqa: F811
    spoil(settings, "items", column)
    with Catalog(settings) as catalog:
        for use in (items.read, items.patch):
            with pytest.raises(Conflict, match=f"'{VICTIM}' is damaged") as raised:
                use(catalog, VICTIM)
            assert raised.value.code == "damaged_store"
        assert listed(catalog, "id") == listed(catalog, "newest") == (COUNT - 1, [VICTIM])
        assert len(hits(catalog)) == COUNT - (column == "card")
        status, _, said = ssmh("export", tmp_path / "items.jsonl")
        assert status == 2 and f"'{VICTIM}' is damaged" in said
        assert len((tmp_path / "items.jsonl").read_text().splitlines()) == COUNT - 1

        task = versions.request_training(catalog, {"bits": 16})
        versions.perform(catalog, task, lambda *_: None)
        catalog.activate(task.version)
        assert catalog.model().trained_on["items"] == len(hits(catalog)) == COUNT - 1


@pytest.mark.parametrize("remedy", ["delete", "index"])
@pytest.mark.parametrize(
    "part", [("items", "card"), ("items", "inputs"), ("thumbnails", "jpeg"), ("codes_1", "vector")]
)
def test_no_backup_is_replaced_until_a_damaged_item_is_mended(settings, tmp_path, part, remedy):
    good = (backup := tmp_path / "backup.zip").read_bytes()
    spoil(settings, *part)
    with Catalog(settings) as catalog:
        with pytest.raises(Conflict, match=f"'{VICTIM}' is damaged"):
            back_up(catalog, backup)
        assert backup.read_bytes() == good
        if remedy == "delete":
            deleting.delete(catalog, VICTIM)
        else:
            indexing.upsert(catalog, stock()[4:5])
        left = [item for item in stock() if remedy == "index" or item.id != VICTIM]
        assert back_up(catalog, backup)["items"] == catalog.stats()["items"] == len(left)
        with_sea = sum("sea" in item.inputs["text"].weights for item in left)
        assert catalog.index.words(["sea"])["sea"].items == with_sea


def test_an_emptied_store_is_no_new_collection(settings, tmp_path):
    before = everything(settings)
    (settings.data_dir / "items.sqlite").write_bytes(b"")
    with pytest.raises(Conflict, match=r"items.sqlite is damaged \(it is empty\). Restore"):
        Catalog(settings)
    restore(settings, tmp_path / "backup.zip", overwrite=True)
    assert list(settings.data_dir.glob("index/*/codes"))  # No worker has to load the rows.
    assert everything(settings) == before


@pytest.mark.parametrize("copy", [0, 1])  # A facet is in its table, and in that table's index.
def test_a_flip_in_what_follows_from_the_items_is_repaired_at_the_start(settings, copy, caplog):
    before, path = everything(settings), settings.data_dir / "items.sqlite"
    content = bytearray(path.read_bytes())
    places = [found.start() for found in re.finditer(b"eventrue", content)]
    content[places[-copy]] ^= 1
    path.write_bytes(content)
    with Catalog(settings) as catalog:
        catalog.open()
    assert "is repaired" in caplog.text
    assert everything(settings) == before


FLIPS = 25


def test_a_backup_of_a_flipped_store_is_refused_or_whole(template, settings, tmp_path):
    before, draw, refusals = everything(settings), random.Random(0), []
    content = (template / "data/items.sqlite").read_bytes()
    for number in range(FLIPS):
        own = settings.model_copy(update={"data_dir": tmp_path / f"flipped-{number}"})
        own.data_dir.mkdir()
        (own.data_dir / "items.sqlite").write_bytes(flipped(content, draw))
        try:
            everything(own)
            with Catalog(own) as catalog:
                back_up(catalog, tmp_path / "backup.zip")
        except SSMHError as error:
            refusals.append(error)
        else:
            restore(settings, tmp_path / "backup.zip", overwrite=True)
            assert everything(settings) == before, number
    assert {error.code for error in refusals} == {"damaged_store"}


@pytest.mark.parametrize(
    ("pattern", "named"),
    [("data/index/*/*", None), ("models/ACTIVE", None), ("models/*/[am]*", "is damaged: ")],
)
def test_flips_in_segments_and_models(settings, tmp_path, pattern, named):
    before, draw = everything(settings), random.Random(0)
    paths = [path for path in sorted(tmp_path.glob(pattern)) if any(path.read_bytes())]
    assert paths
    for path in paths * 3:
        path.write_bytes(flipped(content := path.read_bytes(), draw))
        try:
            outcome = everything(settings)
        except SSMHError as error:
            outcome = before if named and named + path.name in error.message else error
        assert outcome == before
        path.write_bytes(content)


def test_flips_in_a_backup(settings, tmp_path):
    before, draw, refusals = everything(settings), random.Random(0), []
    content = (backup := tmp_path / "backup.zip").read_bytes()
    for start in (0, len(content) - 700) * 8:  # The end lists the files.
        backup.write_bytes(content[:start] + flipped(content[start:], draw))
        try:
            restore(settings, backup, overwrite=True)
        except SSMHError as error:
            refusals.append(error.message.partition(" (")[0])
        assert everything(settings) == before
    assert set(refusals) == {f"{backup} is damaged or not a backup"}


def test_flips_in_small_records(settings, caplog):
    board, registry, draw = TaskBoard(settings), Registry(settings), random.Random(0)
    task = board.add(Task("activate", "abc"))
    with changing_history(settings) as history:
        history.held = "abc"
    creating.create(registry, "shop", None, {"image": 4}, same_space=False)

    followed = settings.model_copy(update={"library": settings.data_dir})
    StatusWriter(followed).update(done=7)
    unread = read_status(settings) | {"following": True}
    unread["error"] = "library.json is damaged. Restart the service to write it anew."
    with Catalog(settings) as catalog:
        Retraining(catalog).note_stand_in(catalog.model().options.features.image_features)

    def counts():
        with Catalog(settings) as catalog:
            return Retraining(catalog)._state

    def record():
        try:
            return registry.record("shop")
        except Conflict as error:
            return error.message.rpartition("/")[2]

    for name, read, without in (
        (f"tasks/{task.id}.json", board.all, []),
        ("tasks/history.json", lambda: read_history(settings), History()),
        ("library.json", lambda: read_status(followed), unread),
        ("retraining.json", counts, {"counts": {}, "models": []}),
        (
            "collections/shop.json",
            record,
            "shop.json is damaged. Restore the collection from a backup.",
        ),
    ):
        before, content = read(), (path := settings.data_dir / name).read_bytes()
        for _ in range(60):
            path.write_bytes(flipped(content, draw))
            assert read() in (before, without)
    assert f"{task.id}.json is damaged" in caplog.text
    assert (settings.data_dir / f"tasks/{task.id}.damaged").exists()


def test_a_backup_to_a_full_disk_names_its_target(settings, tmp_path):
    (folder := tmp_path / "stick").mkdir()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Catalog(settings) as catalog:
        catalog.open()
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
        try:
            with pytest.raises(SSMHError, match=r"holds \S*stick/backup.zip is full"):
                back_up(catalog, folder / "backup.zip")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())


STOPPED = """
import os, signal, zipfile
from ssmh.cli.main import main

zipfile.ZipFile.write = lambda *_: os.kill(os.getpid(), signal.SIGTERM)
main()
"""


@pytest.mark.slow
def test_a_backup_that_is_stopped_leaves_nothing(settings, tmp_path):
    command = [sys.executable, "-c", STOPPED, "backup", tmp_path / "stick/backup.zip"]
    assert subprocess.run(command, check=False, timeout=60).returncode == 128 + signal.SIGTERM
    assert not list((tmp_path / "stick").iterdir())
