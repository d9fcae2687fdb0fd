"""`sync` on folders as they are: files that go, disks that are away, links, bins and clashes."""

import os
import shutil
import sys

import pytest

from ssmh.errors import Conflict
from ssmh.features.cache import FeatureCache
from ssmh.items import Item, Picture, Tags, Text
from ssmh.library import Library, Sync
from ssmh.service.editing import indexing, items
from ssmh.service.searching.search import SearchOptions, search
from tests.library.home import WRITTEN, backdate, photo

ALL = {"cats/a.jpg", "cats/b.jpg", "c.jpg"}


def test_a_file_that_goes_is_hidden_and_comes_back_with_its_edits(home):
    home.sync()
    home.edit("c.jpg", labels=["Tom"], tags=["asleep"])
    home.move("c.jpg", "../c.jpg")
    home.sync()
    like = Picture((home / "../c.jpg").read_bytes())
    hits = search(home.catalog, "image", like, SearchOptions(target="image"))["hits"]
    assert {hit["id"] for hit in hits} == home.ids() == ALL - {"c.jpg"}
    assert "Tom" not in home.catalog.stats()["labels"]
    home.move("../c.jpg", "found/again.jpg")
    home.sync()
    assert (home.labels("found/again.jpg"), home.carriers("asleep")) == (
        {"Tom"},
        {"found/again.jpg"},
    )


def test_a_move_by_copying_and_only_later_removing_keeps_the_edits(home):
    home.sync()
    home.edit("c.jpg", labels=["Tom"])
    shutil.copy(home / "c.jpg", home / "d.jpg")
    home.sync()
    assert home.labels("d.jpg") == set()
    (home / "c.jpg").unlink()
    home.sync(prune=True)
    assert home.labels("d.jpg") == {"Tom"}


def test_pruning_removes_the_item_its_edits_and_its_cached_thumbnail(home):
    home.sync()
    home.edit("c.jpg", labels=["Tom"])
    item = home.item("c.jpg")
    cache = FeatureCache(home.catalog.settings.cache_dir, item.inputs["image"].origin)
    digests = [bytes.fromhex(item.original.digest)]
    home.move("c.jpg", "../c.jpg")
    home.sync()
    assert cache.get(digests)
    home.sync(prune=True)
    assert not cache.get(digests)
    home.move("../c.jpg", "c.jpg")
    home.sync()
    assert home.labels("c.jpg") == set()


def test_an_empty_or_missing_folder_prunes_nothing(home, ssmh):
    home.sync()
    home.folder.rename(home.folder.with_name("away"))
    missing = ssmh("sync", home.folder, "--prune")
    assert missing.status
    assert "cannot be reached" in missing.err
    (home / "lost+found").mkdir(parents=True)
    assert "holds no picture" in ssmh("sync", home.folder, "--prune").err
    assert home.ids() == ALL


def test_a_subfolder_that_cannot_be_reached_keeps_its_items(home, monkeypatch):
    photo(home / "../disk/d.jpg", 9)
    (home / "linked").symlink_to(home / "../disk")
    home.sync()
    home.move("../disk", "../unplugged")
    scandir = os.scandir

    def failing(path):
        if str(path).endswith("cats"):
            raise OSError(5, "Input/output error")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", failing)
    assert len(home.sync(prune=True).problems) == 2
    assert home.ids() == ALL | {"linked/d.jpg"}


def test_a_sync_with_nothing_to_do_opens_no_picture(home):
    photo(home / "scan", 5, format="PNG")
    (home / "c.txt").write_text("sea")
    home.sync()
    opened, listening = [], True
    sys.addaudithook(lambda event, what: listening and event == "open" and opened.append(what[0]))
    work = home.sync()
    listening = False
    assert (work.plan.unchanged, work.has_work) == (4, False)
    assert [path for path in opened if str(home.folder) in str(path)] == []


def test_a_change_that_keeps_the_size_and_the_time_is_seen(home):
    (home / "c.txt").write_text("sea")
    home.sync()
    before = (home / "c.txt").stat()
    (home / "c.txt").write_text("sky")
    os.utime(home / "c.txt", ns=(before.st_atime_ns, before.st_mtime_ns))
    home.sync()
    assert home.tags("c.jpg") == {"sky"}


def test_a_half_copied_file_fails_alone_and_is_read_once_it_is_whole(home):
    home.sync()
    home.edit("c.jpg", labels=["Tom"])
    whole = (home / "c.jpg").read_bytes()
    for name in ("c.jpg", "new.jpg"):
        (home / name).write_bytes(whole[: len(whole) * 3 // 4])
    assert set(home.sync(prune=True).failed) == {"c.jpg", "new.jpg"}
    assert home.ids() == ALL
    for name in ("c.jpg", "new.jpg"):
        (home / name).write_bytes(whole)
    assert not home.sync().failed
    assert (home.labels("c.jpg"), home.labels("new.jpg")) == ({"Tom"}, set())


def test_a_file_that_changes_after_the_listing_waits(home):
    work = Sync(home.catalog, Library(home.folder))
    photo(home / "c.jpg", 50)
    work.run()
    assert (work.waiting, home.ids()) == (["c.jpg"], ALL - {"c.jpg"})


def test_a_dry_run_prints_the_plan_and_changes_nothing(home, ssmh):
    assert "3 added" in ssmh("sync", home.folder).out
    home.move("cats/a.jpg", "cats/tom.jpg")
    (home / "c.jpg").unlink()
    photo(home / "new.jpg", 9)
    lines = ssmh("sync", home.folder, "--dry-run", "--prune").out.splitlines()
    assert [" ".join(line.split()) for line in lines[-4:-1]] == [
        "add new.jpg",
        "move cats/a.jpg -> cats/tom.jpg",
        "remove c.jpg",
    ]
    assert home.ids() == ALL


def test_sync_refuses_two_folders_with_one_id_and_a_prefix_parts_them(home, ssmh):
    home.sync()
    home.edit("c.jpg", labels=["Tom"])
    other = photo(home / "../other/c.jpg", 9).parent
    refused = ssmh("sync", other)
    assert refused.status
    assert "--prefix" in refused.err
    assert ssmh("sync", other, "--prefix", "other/", "--prune").status == 0
    home.sync(prune=True)
    assert (home.ids(), home.labels("c.jpg")) == (ALL | {"other/c.jpg"}, {"Tom"})


def test_sync_does_not_replace_an_uploaded_picture(home):
    upload = Picture(photo(home / "../upload.jpg", 9).read_bytes())
    indexing.upsert(home.catalog, [Item("c.jpg", {"image": upload}, ("mine",))])
    assert home.sync().failed["c.jpg"].code == "id_clash"
    assert (home.ids(), home.labels("c.jpg")) == (ALL, {"mine"})


def test_index_reports_that_a_second_folder_took_an_id(home, ssmh):
    assert "replaced" not in ssmh("index", home.folder).err
    home.edit("c.jpg", labels=["Tom"])
    other = photo(home / "../other/c.jpg", 9).parent
    assert "such as c.jpg, belonged to other pictures" in ssmh("index", other).err
    assert home.labels("c.jpg") == set()
    with pytest.raises(Conflict, match="--prefix"):
        home.sync()
    home.sync(prefix="first/")
    assert home.labels("first/c.jpg") == {"Tom"}


def test_a_folder_that_moved_is_the_same_library(home, extracted):
    home.sync()
    home.edit("c.jpg", labels=["Tom"])
    home.folder = home.folder.rename(home.folder.with_name("moved"))
    extracted.clear()
    home.sync(prune=True)
    assert (home.ids(), home.labels("c.jpg"), extracted) == (ALL, {"Tom"}, [])
    with items.original(home.catalog, "c.jpg")[0] as file:
        assert file.read() == (home / "c.jpg").read_bytes()


def test_bins_and_excluded_files_are_skipped_and_counted(home, ssmh):
    bins = ["#recycle", "#snapshot", "cats/@Recycle", "@Recently-Snapshot", "lost+found"]
    for name in (*bins, "cats/private", "raw/2020"):
        photo(home / name / "x.jpg", 9)
    photo(home / "cats/x.small.jpg", 9)
    flags = ["--exclude", "private", "--exclude", "raw/*", "--exclude", "*.small.jpg"]
    for command in ("index", "sync"):
        said = ssmh(command, home.folder, *flags).err
        assert "snapshots were skipped: 5" in said
        assert "excluded: 3" in said
        assert home.ids() == ALL


@pytest.mark.parametrize("link", ["best", "zzz", "cats/inner"])
def test_a_link_neither_hides_a_folder_nor_doubles_its_photos(home, read, link):
    photo(home / "zoo/lion.jpg", 9)
    (home / link).symlink_to(home / "zoo")
    (home / "zoo/loop").symlink_to(home.folder)
    (home / "cats/lion.jpg").symlink_to(home / "zoo/lion.jpg")
    read()
    assert home.ids() == ALL | {"zoo/lion.jpg"}
    assert home.labels("zoo/lion.jpg") == {"zoo", "cats"}


def test_browsing_goes_by_capture_time_and_takes_a_date_filter(home, read):
    photo(home / "old.jpg", 5, taken="2018:06:01 12:00:00")
    photo(home / "new.jpg", 6, taken="2021:12:31 23:59:59")
    photo(home / "unset.jpg", 7, taken="0000:00:00 00:00:00")
    for name in (*ALL, "unset.jpg"):
        backdate(home / name)
    read()
    assert home.item("old.jpg").metadata == {"taken": "2018-06-01T12:00:00"}
    assert home.item("unset.jpg").metadata == ({"taken": WRITTEN} if read == home.sync else {})
    seen, cursor = [], None
    while cursor or not seen:
        page = items.page(home.catalog, cursor, 2, "newest")
        seen, cursor = seen + [item["id"] for item in page["items"]], page["next_cursor"]
    assert seen[:2] == ["new.jpg", "old.jpg"]
    assert sorted(seen) == sorted(home.ids())
    year = {"taken": {"gte": "2018-01-01", "lt": "2019-01-01"}}
    assert [i["id"] for i in items.page(home.catalog, None, 9, "newest", year)["items"]] == [
        "old.jpg"
    ]


def test_typing_a_files_name_finds_it(home):
    for seed, name in enumerate(["IMG_0002.jpg", "cats/IMG_0003.JPG", "DSC_0003.jpg", "P104.png"]):
        photo(home / name, 10 + seed)
    home.sync()
    typed = dict.fromkeys(["IMG_0003", "img_0003.jpg", "cats/IMG_0003.JPG"], "cats/IMG_0003.JPG")
    for name, wanted in (typed | {"P104.png": "P104.png"}).items():
        for query in (Text(name), Tags({name: 1.0})):
            answer = search(home.catalog, "text", query, SearchOptions())
            assert (answer["hits"][0]["id"], answer["unknown_tags"]) == (wanted, []), query
