"""Mistakes can be undone: the trash, renamed tags and uploaded pictures, on both back ends."""

import shutil

import pytest

from ssmh.errors import Conflict
from ssmh.features import FeatureOptions
from ssmh.index import records
from ssmh.items import Item, Picture, Tags
from ssmh.service import Catalog
from ssmh.service.backups.backup import back_up, restore
from ssmh.service.editing import deleting, indexing, items, trash, updating
from ssmh.service.files.originals import uploads_folder
from tests.api.gallery import gallery_items
from tests.index.milvus.fixtures import drop_collections
from tests.library.home import WRITTEN, Home, backdate, photo
from tests.planted import settings_in, store_model

A, ALL = "cats/a.jpg", {"cats/a.jpg", "cats/b.jpg", "c.jpg"}


@pytest.fixture(params=["local", "lite_server"])
def either(request, home, settings, new_milvus_settings):
    if request.param == "local":
        home.sync()
        yield home
        return
    remote = new_milvus_settings()
    shutil.copytree(settings.model_store, remote.model_store)
    with Catalog(remote) as catalog:
        (other := Home(home.folder, catalog)).sync()
        yield other
    drop_collections(remote)


def throw(home, *ids):
    return deleting.delete_many(home.catalog, ids, None, trash=True)["deleted"]


def listed(home):
    return [item["id"] for item in trash.page(home.catalog, None, 100)["items"]]


def whole(home, item_id):
    item = home.catalog.index.find([item_id])[item_id]
    return item.labels, item.metadata, records.pack_inputs(item), records.thumbnail_of(item)


def original(home, item_id):
    with items.original(home.catalog, item_id)[0] as file:
        return file.read()


def upload(home, item_id, path, *tags):
    item = Item(
        item_id, {"image": Picture(path.read_bytes()), "text": Tags(dict.fromkeys(tags, 1))}
    )
    report = indexing.upsert(home.catalog, [item], keep_originals=True)
    assert (report.indexed, report.failed) == (1, [])
    return report.twins


def test_an_item_comes_back_whole_and_no_sync_brings_it_back_before(either):
    either.edit(A, labels=["Tom"], tags=["asleep"], metadata={"stars": 5})
    before = whole(either, A)
    assert throw(either, A, "nothing") == 1
    either.sync(prune=True)
    assert (either.ids(), listed(either), either.carriers("cats")) == (
        ALL - {A},
        [A],
        {"cats/b.jpg"},
    )
    assert items.thumbnail(either.catalog, A) == before[-1]

    report = trash.restore(either.catalog, ["c.jpg", A])
    assert report["restored"] == [A]
    assert [(f["position"], f["code"]) for f in report["failed"]] == [(0, "unknown_item")]
    assert (whole(either, A), listed(either), either.carriers("asleep")) == (before, [], {A})
    assert not either.sync().has_work


def test_a_trashed_photo_is_followed_when_its_file_is_rewritten_and_moved(either):
    either.edit(A, tags=["asleep"])
    throw(either, A)
    (either / A).write_bytes(content := (either / A).read_bytes())
    either.sync()
    either.move(A, "pets/z.jpg")
    either.sync(prune=True)
    assert either.ids() == ALL - {A}

    trash.restore(either.catalog, [A])
    assert original(either, A) == content
    either.sync()
    assert either.carriers("asleep") == either.ids() - ALL == {"pets/z.jpg"}


def test_an_id_that_was_taken_again_loses_neither_item(either):
    either.edit(A, tags=["first"])
    throw(either, A)
    photo(either / A, 7)
    either.sync()
    either.edit(A, tags=["second"])
    [failure] = trash.restore(either.catalog, [A])["failed"]
    assert (failure["code"], either.tags(A)) == ("id_taken", {"second"})

    throw(either, A)
    newer, older = listed(either)
    assert trash.restore(either.catalog, [newer, older])["restored"] == [A, older]
    assert (either.tags(A), either.tags(older)) == ({"second"}, {"first"})


def test_the_trash_is_paged_newest_first_and_emptied_for_good(either):
    for item_id in (A, "c.jpg", "cats/b.jpg"):
        throw(either, item_id)
    first = trash.page(either.catalog, None, 2)
    last = trash.page(either.catalog, first["next_cursor"], 2)
    assert [item["id"] for item in first["items"] + last["items"]] == ["cats/b.jpg", "c.jpg", A]
    assert (last["total"], last["next_cursor"]) == (3, None)
    assert trash.empty(either.catalog) == {"deleted": 3}
    either.sync()
    assert (either.ids(), listed(either)) == (set(), [])


def test_a_renamed_tag_merges_and_stays_renamed_after_a_sync(either):
    (either / "c.txt").write_text("Portriat, sea")
    either.sync()
    either.edit(A, tags=["portriat", "portrait"])
    assert set(updating.rename_tag(either.catalog, "portriat", "portrait")["changed"]) == {
        A,
        "c.jpg",
    }
    (either / "c.txt").write_text("Portriat, sea, boat")
    either.sync()
    assert (either.tags(A), either.tags("c.jpg")) == ({"portrait"}, {"portrait", "sea", "boat"})
    updating.rename_tag(either.catalog, "PORTRAIT", None)
    assert (either.tags(A), either.tags("c.jpg")) == (set(), {"sea", "boat"})


def test_an_upload_keeps_its_file_until_it_is_deleted_and_makes_no_twin(either, tmp_path):
    new = photo(tmp_path / "new.jpg", 9)
    assert upload(either, "copy", either / A, "mine") == {"copy": A}
    assert upload(either, "new", new, "sun") == {}
    assert upload(either, "again", new, "SUN", "sea") == {"again": "new"}
    (either / A).touch()
    either.sync(prune=True)
    assert either.ids() == ALL | {"new"}
    assert (either.tags(A), either.tags("new")) == ({"mine"}, {"sun", "sea"})

    throw(either, "new")
    trash.restore(either.catalog, ["new"])
    assert original(either, "new") == new.read_bytes()
    kept = uploads_folder(either.catalog.settings) / either.item("new").original.digest
    throw(either, "new")
    assert kept.exists()
    trash.empty(either.catalog)
    assert not kept.exists()


def test_the_trash_and_uploads_outlive_a_change_of_features_and_a_backup(home, tmp_path):
    home.sync()
    upload(home, "new", new := photo(tmp_path / "new.jpg", 9), "sun")
    home.edit(A, tags=["asleep"])
    throw(home, A, "new")
    settings = home.catalog.settings
    gist = FeatureOptions(image_features="gist")
    home.catalog.activate(store_model(settings, items=gallery_items(), features=gist))
    back_up(home.catalog, tmp_path / "backup.zip")
    shutil.rmtree(settings.data_dir / "originals")
    restore(elsewhere := settings_in(tmp_path / "elsewhere"), tmp_path / "backup.zip")

    with Catalog(elsewhere) as catalog:
        other = Home(home.folder, catalog)
        assert trash.restore(catalog, [A, "new"]) == {"restored": [A, "new"], "failed": []}
        assert (
            other.item(A).forms()[0]
            == other.item("new").forms()[0]
            == home.item("c.jpg").forms()[0]
        )
        assert (other.carriers("asleep"), original(other, "new")) == ({A}, new.read_bytes())
        assert not other.sync().has_work

        [kept] = (elsewhere.data_dir / "originals").glob("[!.]*")
        kept.write_bytes(kept.read_bytes()[:-1])
        for use in (lambda: original(other, "new"), lambda: back_up(catalog, tmp_path / "b.zip")):
            with pytest.raises(Conflict, match=f"{kept.name} is damaged. Upload it again"):
                use()
        upload(other, "again", new)
        assert original(other, "new") == new.read_bytes()


def test_indexing_after_a_sync_keeps_the_date_of_an_undated_photo(home):
    backdate(home / A)
    home.sync()
    home.index()
    assert home.item(A).metadata == {"taken": WRITTEN}


def test_the_commands(home, ssmh):
    home.sync()
    home.edit(A, tags=["portriat"])
    assert "Changed 1 " in ssmh("rename-tag", "portriat", "portrait").out
    assert "Put 2 " in ssmh("trash", "add", A, "c.jpg").out
    assert A in ssmh("trash", "list").out
    assert "Restored 1 " in ssmh("trash", "restore", A).out
    assert "Deleted 1 " in ssmh("trash", "empty").out
    assert (home.ids(), home.tags(A)) == (ALL - {"c.jpg"}, {"portrait"})
    ssmh("rename-tag", "portrait", "--remove")
    assert home.tags(A) == set()


def test_a_trashed_photo_comes_back_once_after_its_parent_folder_is_followed(home):
    home.sync(home / "cats")
    home.edit("a.jpg", tags=["asleep"])
    throw(home, "a.jpg")
    home.sync()
    assert home.ids() == ALL - {A}
    assert not trash.restore(home.catalog, listed(home))["failed"]
    home.sync()
    assert (home.ids(), home.tags(A)) == (ALL, {"asleep"})


def test_a_tag_that_is_renamed_does_not_come_back_from_the_trash(either):
    (either / "c.txt").write_text("portriat, sea")
    either.sync()
    deleting.delete_many(either.catalog, ["c.jpg"], None, trash=True)
    assert updating.rename_tag(either.catalog, "portriat", "portrait")["changed"] == []
    trash.restore(either.catalog, ["c.jpg"])
    (either / "c.jpg").touch()
    either.sync()
    assert either.tags("c.jpg") == {"portrait", "sea"}
