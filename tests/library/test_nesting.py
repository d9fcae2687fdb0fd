"""Syncing a parent or a subfolder of a synced folder."""

import shutil

import pytest

from ssmh.library import Library, Sync, nesting
from ssmh.service.editing import deleting, trash
from tests.library.home import photo

ALL = {"cats/a.jpg", "cats/b.jpg", "c.jpg"}


@pytest.mark.parametrize("prefix", ["", "old/"])
def test_a_parent_takes_over_the_items_of_its_subfolder(home, extracted, prefix):
    photo(home / "dogs/d.jpg", 9)
    home.sync(home / "cats", prefix=prefix)
    home.edit(f"{prefix}a.jpg", tags=["asleep"], labels=["Tom"], metadata={"stars": 5})
    extracted.clear()
    assert not home.sync().failed
    assert (home.ids(), sorted(extracted)) == (ALL | {"dogs/d.jpg"}, ["c.jpg", "dogs/d.jpg"])
    assert (home.labels("cats/a.jpg"), home.labels("cats/b.jpg")) == ({"Tom"}, {"cats"})
    assert home.carriers("asleep") == {"cats/a.jpg"}
    assert home.item("cats/a.jpg").metadata["stars"] == 5
    assert not home.sync().has_work


@pytest.mark.parametrize("prefix", ["", "all/"])
def test_a_subfolder_keeps_the_ids_and_labels_and_follows_only_itself(home, extracted, prefix):
    photo(home / "dogs/d.jpg", 9)
    home.sync(prefix=prefix)
    before = home.ids()
    home.edit(f"{prefix}cats/a.jpg", tags=["asleep"])
    extracted.clear()
    assert not home.sync(home / "cats").has_work
    for seed, name in enumerate(["cats/new.jpg", "dogs/new.jpg", "cats/raw/x.jpg"]):
        photo(home / name, 20 + seed)
    (home / "c.jpg").unlink()
    (home / "cats/b.jpg").unlink()
    home.sync(home / "cats", prune=True, exclude=["/raw"])
    assert home.ids() == before - {f"{prefix}cats/b.jpg"} | {f"{prefix}cats/new.jpg"}
    assert (extracted, home.labels(f"{prefix}cats/new.jpg")) == (["cats/new.jpg"], {"cats"})
    assert home.carriers("asleep") == {f"{prefix}cats/a.jpg"}


def test_going_back_and_forth_loses_nothing_although_names_repeat(home):
    photo(home / "a.jpg", 7)
    photo(home / "cats/cats/a.jpg", 8)
    shutil.copy(home / "cats/a.jpg", home / "copy.jpg")
    home.sync(home / "cats")
    home.edit("a.jpg", tags=["middle"])
    home.edit("cats/a.jpg", tags=["deep"])
    for folder in ("", "cats/cats", "cats", ""):
        assert not home.sync(home / folder, prune=True).failed
        assert home.ids() == ALL | {"a.jpg", "cats/cats/a.jpg", "copy.jpg"}
        assert home.carriers("middle") == {"cats/a.jpg"}
        assert home.carriers("deep") == {"cats/cats/a.jpg"}


def test_hidden_deleted_and_retouched_photos_stay_as_they_were(home):
    photo(home / "cats/d.jpg", 9)
    home.sync(home / "cats")
    home.edit("a.jpg", tags=["away"])
    home.edit("d.jpg", tags=["retouched"])
    deleting.delete(home.catalog, "b.jpg")
    home.move("cats/a.jpg", "../a.jpg")
    home.sync(home / "cats")
    photo(home / "cats/d.jpg", 9, quality=40)
    home.sync()
    assert (home.ids(), home.carriers("retouched")) == ({"c.jpg", "cats/d.jpg"}, {"cats/d.jpg"})
    home.move("../a.jpg", "back.jpg")
    home.sync()
    assert home.carriers("away") == {"back.jpg"}


def test_what_went_to_the_trash_in_the_subfolder_comes_back_in_the_parent(home):
    home.sync(home / "cats")
    home.edit("a.jpg", tags=["asleep"])
    deleting.delete_many(home.catalog, ["a.jpg"], None, trash=True)
    home.sync(prune=True)
    assert home.ids() == ALL - {"cats/a.jpg"}
    assert not trash.restore(home.catalog, ["a.jpg"])["failed"]
    home.sync()
    assert (home.ids(), home.carriers("asleep")) == (ALL, {"cats/a.jpg"})


@pytest.mark.parametrize("folder", ["", "cats"])
def test_the_twins_that_earlier_releases_made_become_one(home, monkeypatch, folder):
    with monkeypatch.context() as earlier:
        earlier.setattr(nesting, "relatives", lambda *_: {})
        home.sync(home / "cats")
        home.sync()
    home.edit("a.jpg", tags=["asleep"], labels=["Tom"])
    home.edit("cats/a.jpg", tags=["sofa"], labels=["pets"])
    home.sync(home / folder)
    (home / "cats/a.txt").write_text("grey")
    home.sync()
    assert (home.ids(), home.tags("cats/a.jpg")) == (ALL, {"asleep", "sofa", "grey"})
    assert home.labels("cats/a.jpg") == {"Tom", "pets"}


def test_a_subfolder_that_the_parent_leaves_out_stays_its_own(home):
    for _ in range(2):
        home.sync(exclude=["cats"], prune=True)
        home.sync(home / "cats", prefix="mine/", prune=True)
        assert home.ids() == {"c.jpg", "mine/a.jpg", "mine/b.jpg"}


def test_planning_a_parent_writes_nothing(home):
    home.sync(home / "cats")
    assert Sync(home.catalog, Library(home.folder)).plan.added == ["c.jpg"]
    assert home.ids() == {"a.jpg", "b.jpg"}
