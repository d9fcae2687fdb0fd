"""Whatever happens to a folder, and wherever a sync dies, each edit stays with its picture."""

import random
from contextlib import suppress
from itertools import count

import pytest

from ssmh.features.pictures import likeness
from ssmh.library import syncing
from ssmh.service import Catalog
from ssmh.service.backups.backup import back_up, restore
from ssmh.service.editing import deleting
from tests.features.pictures import saved, scene
from tests.index.milvus.test_faults import Killed
from tests.library.home import Home
from tests.planted import settings_in

NAMES = [f"{folder}{name}.png" for folder in ("", "unsorted/") for name in "pqr"]
PICTURES = [saved(scene(seed, (24, 16))) for seed in range(7)]


def die_at(home, step):
    """Sync, and die in place of the write with this number. Each write is all or nothing."""
    steps, store = count(), type(home.catalog.index)
    rewrite = store.rewrite

    def mortal(*arguments):
        if next(steps) == step:
            raise Killed
        rewrite(*arguments)

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        patch.setattr(store, "rewrite", mortal)
        patch.setattr(syncing, "BATCH", 1)
        patch.setattr(syncing, "BATCH_SECONDS", 0)
        home.sync()


def live(home, seed, rounds):
    """Each round shuffles the pictures among the names, some of which stay empty."""
    chance, edited, deleted = random.Random(seed), {}, set()
    for turn in range(rounds):
        for path in home.folder.rglob("*.*"):
            path.unlink()
        size = chance.randint(1, len(NAMES))
        layout = dict(zip(chance.sample(NAMES, size), chance.sample(range(7), size), strict=True))
        for name, picture in layout.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_bytes(PICTURES[picture])
        die_at(home, chance.randrange(6))
        if chance.random() < 0.25:  # The folder changes again before any sync has ended.
            continue
        home.sync()
        found = {name: home.item(name).metadata.get("turn") for name in home.ids()}
        turns = {n: metadata["turn"] for n, metadata in edited.items()}
        assert found == {name: turns.get(n) for name, n in layout.items() if n not in deleted}
        assert not home.sync().has_work
        for name in chance.sample(sorted(found), min(len(found), 2)):
            if chance.random() < 0.1:
                deleting.delete(home.catalog, name)
                deleted.add(layout[name])
            else:
                home.edit(name, metadata=edited.setdefault(layout[name], {"turn": turn}))


@pytest.fixture(autouse=True)
def no_crops(monkeypatch):
    """Looking for them takes most of the time, and there are none."""
    monkeypatch.setattr(likeness, "_best_crop", lambda image, _: likeness._small(image))


@pytest.mark.parametrize("seed", range(4))
def test_edits_follow_their_pictures(home, seed):
    live(home, seed, 12)


@pytest.mark.slow
def test_edits_follow_their_pictures_in_milvus(home, new_milvus_settings):
    settings = new_milvus_settings().model_copy(
        update={"model_store": home.catalog.settings.model_store}
    )
    with Catalog(settings) as catalog:
        live(Home(home.folder, catalog), 0, 4)


def test_a_backup_keeps_hidden_items_deletions_and_what_was_edited(home, tmp_path):
    home.sync()
    for name in ("cats/a.jpg", "c.jpg"):
        home.edit(name, labels=["Tom"])
    deleting.delete(home.catalog, "cats/b.jpg")
    home.move("c.jpg", "../c.jpg")
    home.sync()
    back_up(home.catalog, tmp_path / "backup.zip")
    restore(settings := settings_in(tmp_path / "restored"), tmp_path / "backup.zip")
    home.move("../c.jpg", "c.jpg")
    (home / "cats/a.jpg").touch()
    with Catalog(settings) as catalog:
        (restored := Home(home.folder, catalog)).sync()
        labels = {name: restored.labels(name) for name in restored.ids()}
    assert labels == {"cats/a.jpg": {"Tom"}, "c.jpg": {"Tom"}}
