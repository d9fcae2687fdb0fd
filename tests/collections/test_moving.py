"""Collections in backups, in Milvus and on the command line."""

import json

import pytest
from typer.testing import CliRunner

from ssmh.cli.main import app
from ssmh.errors import Conflict, NotFound
from ssmh.items import Item, Vector
from ssmh.progress import silent
from ssmh.service import Catalog
from ssmh.service.backups.backup import back_up, restore
from ssmh.service.backups.transfer import copy_collection
from ssmh.service.collections.creating import create, describe_all
from ssmh.service.collections.keys import create_key, grant_of
from ssmh.service.collections.registry import Record, Registry
from ssmh.service.editing import indexing, items, updating
from ssmh.service.searching.search import SearchOptions, search
from tests.collections.shop import OWN, vectors
from tests.index.milvus.fixtures import MILVUSES, collections_of
from tests.planted import make_items, settings_in

_, IMAGES, TEXTS = vectors(60)


def answers(registry, name):
    options = SearchOptions(facets=["kind"], group_by="model", filter={"$not": {"kind": 1}})
    with Catalog(registry.settings_of(name)) as catalog:
        updating.update(catalog, [{"id": "p0", "metadata": {"price": 5}}])
        found = search(catalog, "text", Vector(TEXTS[0]), options)
        return found, items.count(catalog, {"price": {"exists": False}})


def sizes(registry):
    return {each["name"]: each["items"] for each in describe_all(registry)}


@pytest.fixture
def registry(trained):
    registry = Registry(trained)
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(12))
    for name, count in (("big", 60), ("small", 5)):
        create(registry, name, **OWN)
        with Catalog(registry.settings_of(name)) as catalog:
            metadata = [{"kind": n % 3, "model": n % 20} for n in range(count)]
            own = [
                Item(f"p{n}", {"image": Vector(IMAGES[n])}, (), m) for n, m in enumerate(metadata)
            ]
            indexing.upsert(catalog, own)
    return registry


def test_a_backup_holds_every_collection_with_its_keys(registry, tmp_path):
    key, file = create_key(registry, "big", read_only=True)["key"].encode(), tmp_path / "all.zip"
    with Catalog(registry.settings) as catalog:
        assert back_up(catalog, file)["items"] == 77
        back_up(catalog, tmp_path / "one.zip", "big")
    copy = Registry(settings_in(tmp_path / "copy"))
    restore(copy.settings, file, only="small")
    assert sizes(copy) == {"small": 5}
    with pytest.raises(Conflict, match="'small' exists"):
        restore(copy.settings, file)
    with pytest.raises(NotFound):
        restore(copy.settings, file, only="absent")
    restore(copy.settings, file, overwrite=True)
    restore(copy.settings, tmp_path / "one.zip", only="twin")
    assert sizes(copy) == sizes(registry) | {"twin": 60}
    assert answers(copy, "big") == answers(copy, "twin") == answers(registry, "big")
    assert (grant_of(copy, key), copy.record("twin").keys) == (("big", True), [])
    assert len(list(copy.root.glob("*/items.sqlite"))) == 3


@pytest.mark.parametrize("kind", MILVUSES)
def test_milvus_gives_the_same_answers_and_drops_what_is_deleted(
    registry, new_milvus_settings, kind
):
    milvus = Registry(new_milvus_settings(kind))
    assert copy_collection(registry, milvus, "big", silent) == 60
    create(milvus, "new", **OWN)
    assert sizes(milvus) == {"big": 60, "new": 0}
    assert answers(milvus, "big") == answers(registry, "big")
    own = milvus.settings_of("big")
    assert collections_of(own)
    for name in ("big", "new"):
        milvus.delete(name)
    assert collections_of(own) == []


def test_a_sweep_removes_what_a_crash_left_but_no_folder_that_merely_lost_its_record(registry):
    with pytest.raises(KeyboardInterrupt), registry.adding("cut", Record()) as settings:
        Catalog(settings).index.close()
        raise KeyboardInterrupt
    (registry.root / "small.json").unlink()
    (registry.root / "big.json").write_text("{")
    registry.sweep()
    left = {path.parent.name.partition(".")[0] for path in registry.root.glob("*/items.sqlite")}
    assert left == {"big", "small"}
    assert "big.json is damaged" in describe_all(registry)[1]["error"]


def test_the_command_line_works_in_a_collection(tmp_path):
    def ssmh(*arguments):
        places = ["--model-store", tmp_path / "models", "--data-dir", tmp_path / "data"]
        result = CliRunner().invoke(
            app, list(map(str, (*arguments, *places))), catch_exceptions=False
        )
        assert result.exit_code == 0, result.output
        return result.stdout

    rows = [
        {"id": f"p{n}", "image": {"features": [n, 1]}, "text": {"tags": ["a"]}} for n in range(3)
    ]
    (tmp_path / "items.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "new.jsonl").write_text(
        '{"id": "p1", "metadata": {"brand": "Müller"}}\r\n', "utf-16"
    )
    shop = "--collection", "shop"
    ssmh("collections", "create", "shop", "--dimensions", "image=2")
    ssmh("index", tmp_path / "items.jsonl", *shop)
    assert ssmh("update", tmp_path / "new.jsonl", *shop) == "Changed 1 items.\n"
    assert ssmh("count", "--filter", '{"brand": {"exists": false}}', *shop) == "2\n"
    found = json.loads(ssmh("search", "--tags", "a", "--facet", "brand", "--json", *shop))
    assert found["facets"] == {"brand": {"Müller": 1}}
    assert "3 items" in ssmh("export", tmp_path / "out.jsonl", *shop)
    assert ssmh("keys", "create", "shop").startswith("ssmh.shop.")
    ssmh("keys", "revoke", "shop", ssmh("keys", "list", "shop").split()[3])
    assert "3 items" in ssmh("backup", tmp_path / "backup.zip")
    ssmh("collections", "delete", "shop")
    with pytest.raises(NotFound, match="ssmh collections create"):
        ssmh("count", *shop)
    ssmh("restore", tmp_path / "backup.zip")
    assert ssmh("collections", "list").split()[2:] == ["shop", "3"]
