"""A write that depends on a read decides inside the write, on both back ends."""

import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from ssmh.errors import Conflict
from ssmh.index.local import switching
from ssmh.service import Catalog
from ssmh.service.editing import deleting, indexing, items, trash, updating
from ssmh.service.supervision import versions
from tests.api.gallery import gallery_items, gallery_settings
from tests.index.milvus.fixtures import drop_collections
from tests.library.home import Home, photo
from tests.planted import make_items, store_model


@pytest.fixture(params=["local", "lite_server"])
def opened(request, tmp_path, new_milvus_settings):
    """Opens a collection on the models of some settings. Each call stands for a process."""
    remote, catalogs = request.param != "local" and new_milvus_settings(), []

    def open_like(settings):
        if remote:
            shutil.copytree(settings.model_store, remote.model_store, dirs_exist_ok=True)
        catalogs.append(Catalog(remote or settings))
        return catalogs[-1]

    yield open_like
    for catalog in catalogs:
        catalog.index.close()
    if remote:
        drop_collections(remote)


def just_before_the_write(monkeypatch, catalog, other_write):
    rewrite = catalog.index.rewrite

    def late(*arguments):
        other_write()
        rewrite(*arguments)

    monkeypatch.setattr(catalog.index, "rewrite", late)


def test_keep_labels_keeps_a_label_that_is_given_meanwhile(opened, trained, monkeypatch):
    indexing.upsert(catalog := opened(trained), make_items(2))
    patch = partial(items.patch, opened(trained), "city-1", labels=["Rex"])
    just_before_the_write(monkeypatch, catalog, patch)
    indexing.upsert(catalog, make_items(2), keep_labels=True)
    assert items.read(catalog, "city-1")["labels"] == ("Rex",)


def test_a_delete_by_filter_spares_an_item_that_stops_matching(opened, trained, monkeypatch):
    indexing.upsert(catalog := opened(trained), make_items(4))
    patch = partial(items.patch, opened(trained), "beach-0", metadata={"even": False})
    just_before_the_write(monkeypatch, catalog, patch)
    assert deleting.delete_many(catalog, None, {"even": True}) == {"deleted": 1}
    assert {item.id for item in catalog.index.scan()} == {"beach-0", "city-1", "snow-3"}


@pytest.mark.slow
def test_edits_beside_syncs_deletes_and_changes_of_model_all_stay(opened, tmp_path):
    """Each writer adds what no other does, so the outcome is known whatever the order."""
    settings, draw = gallery_settings(tmp_path), random.Random(0)
    store_model(settings, items=gallery_items(), bits=16)
    ids = [photo(tmp_path / f"photos/{n}.jpg", n).name for n in range(4)]
    homes = [Home(tmp_path / "photos", opened(settings)) for _ in range(5)]
    homes[0].sync()
    expected = {item_id: set() for item_id in ids}

    def note(item_id, word, *, stays):
        if stays:
            expected[item_id].add(word)

    def tag(home, item_id, n):
        done = updating.tag(home.catalog, [item_id], [f"tag{n}"], [])
        note(item_id, f"tag{n}", stays=done["changed"])

    def label(home, item_id, n):
        change = {"id": item_id, "add_labels": [f"label{n}"], "metadata": {f"key{n}": 1}}
        done = updating.update(home.catalog, [change])
        for word in (f"label{n}", f"key{n}"):
            note(item_id, word, stays=done["changed"])

    def sync(home, item_id, n):
        (home / item_id).touch()
        assert not home.sync().failed

    def delete_and_restore(home, item_id, n):
        assert deleting.delete_many(home.catalog, [item_id], None, trash=True)["deleted"]
        assert trash.restore(home.catalog, [item_id])["restored"] == [item_id]

    def switch(home, item_id, n):
        home.catalog.activate(home.catalog.models.versions()[n % 2])

    def repeat(act, home, order):
        for n, item_id in enumerate(order):
            act(home, item_id, n)

    turns = {tag: 30, label: 30, sync: 10, delete_and_restore: 8, switch: 3}
    with ThreadPoolExecutor(len(turns)) as pool:
        orders = [draw.choices(ids, k=count) for count in turns.values()]
        list(pool.map(repeat, turns, homes, orders))
    home = homes[0]
    home.sync()
    found = {i: {*home.tags(i), *home.labels(i), *home.item(i).metadata} - {"taken"} for i in ids}
    assert found == expected
    assert sum(map(len, expected.values())) > 10
    assert home.catalog.stats()["items"] == len(ids)


def test_items_that_arrive_late_in_a_change_of_model_hold_up_no_writer(trained, monkeypatch):
    activate, encode = switching.Switch._activate, switching.Switch._encode
    arrivals, while_writing = [make_items(300, start=10)], []

    def after_more_items(self, *arguments):
        if arrivals:
            indexing.upsert(catalog, arrivals.pop())
        return activate(self, *arguments)

    def noting(self, batch):
        while_writing.extend(batch if self.database._write_lock.locked() else ())
        return encode(self, batch)

    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(10))
        monkeypatch.setattr(switching.Switch, "_activate", after_more_items)
        monkeypatch.setattr(switching.Switch, "_encode", noting)
        catalog.activate(store_model(trained, bits=16))
        assert [len(each.code) for each in catalog.index.page(None, 999)] == [2] * 310
    assert not while_writing


def test_a_model_that_another_data_folder_uses_stays(trained, tmp_path):
    other = trained.model_copy(update={"data_dir": tmp_path / "other"})
    with Catalog(trained) as catalog, Catalog(other) as second:
        first = second.model().version
        catalog.activate(newer := store_model(trained, bits=16))
        with pytest.raises(Conflict, match=f"{first} is in use in .*other"):
            versions.remove_model(trained, first)
        second.activate(newer)
        versions.remove_model(trained, first)
        assert catalog.models.versions() == [newer]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ({"lte": "2019-07-02"}, "abc"),
        ({"gt": "2019-07-02"}, "de"),
        ({"gte": "2019-07", "lt": "2019-08"}, "bcd"),
        ("2019-07", "bcd"),
        (["2019-06", "2019-07-02", "2020-01-01T00:00:00"], "abce"),
        ({"lte": "2019"}, "abcd"),
        ({"lte": "2019-07-02T12:00:00"}, "ab"),
    ],
)
def test_a_day_or_a_month_means_all_of_it(opened, trained, condition, expected):
    times = (
        "2019-06-30T23:59:59 2019-07-02 2019-07-02T18:00:00 2019-07-31T23:59:59 2020-01-01T00:00:00"
    )
    stock = make_items(5)
    for item, name, taken in zip(stock, "abcde", times.split(), strict=True):
        item.id, item.metadata = name, {"taken": taken}
    indexing.upsert(catalog := opened(trained), stock)
    page = items.page(catalog, None, 9, filter={"taken": condition})
    assert "".join(each["id"] for each in page["items"]) == expected
    assert items.count(catalog, {"taken": condition}) == len(expected)


def test_a_tag_that_is_renamed_during_a_restore_stays_renamed(opened, trained, monkeypatch):
    indexing.upsert(catalog := opened(trained), make_items(1))
    items.patch(catalog, "beach-0", tags={"snad": 1.0})
    deleting.delete_many(catalog, ["beach-0"], None, trash=True)
    rename = partial(updating.rename_tag, opened(trained), "snad", "sand")
    just_before_the_write(monkeypatch, catalog, rename)
    trash.restore(catalog, ["beach-0"])
    assert items.read(catalog, "beach-0")["tags"] == ["sand"]
