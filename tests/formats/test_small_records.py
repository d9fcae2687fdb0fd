"""Small records as releases wrote them. Renaming or reordering a field must not change them."""

import os

import numpy as np
import orjson

from ssmh.index import Space, records
from ssmh.index.local import facets
from ssmh.index.local.database import format_space
from ssmh.items import Editable, Item, Original, Tags, Text, Vector, Words
from ssmh.library import Library
from ssmh.library.listing import list_folder
from ssmh.library.status import StatusWriter, read_status
from ssmh.seals import unseal
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.supervision import versions, worker
from ssmh.service.supervision.retraining import Retraining
from ssmh.service.supervision.tasks import TaskBoard
from tests.planted import make_items, settings_in

INPUTS = (
    b'[["image","features",2,"gist"],["a","tags",{"sea":1.0}],["b","text","A bus."],'
    b'["c","words",{"sky":2.0},["x","y"]],'
    b'["","original",["/p/\xc3\x83\xc2\xa9.jpg","ab",7,"/p","1","missing"]],'
    b'["","unedited",[["dog"],{"a":{"sun":1.0}},{"n":2}]]]\n\x00\x00\x80?\x00\x00\x00@'
)
CARD = b'{"tags":[],"labels":["cat"],"metadata":{"n":1},"caption":null,"has_thumbnail":false}'
SPACE = '{"model":"bba7919f","bits":64,"width":45,"modalities":["image","text"],"splits":[4,16]}'
PIVOTS = b'{"a":[[["true"],0,3],["x",4,9]]}'
TASK = (
    b'{"kind":"train","version":"bbe37fa8","options":{"bits":16,"solver":"closed-form",'
    b'"tag_weight":null,"seed":0,"features":{"image_features":"colour-gist",'
    b'"text_features":"tags","min_tag_count":1,"tag_pca":null}},"id":"e4e6353176e7f347",'
    b'"created":"2020-01-01T00:00:00+00:00","status":"queued","stage":"","progress":0.0,'
    b'"error":null,"attempts":0,"then":"activate","unseen":40,"verdict":null}'
)
STATUS = (
    b'{"following":true,"stage":"Starting","done":0,"total":0,"features":null,"error":null,'
    b'"failed":0,"problems":[]}'
)
RETRAINING = b'{"counts":{"items":160,"labelled":54,"tagged":160,"unknown":0},"models":["bbe3"]}'


def test_an_items_inputs_and_history():
    item, _ = records.unpack_item("a", CARD, INPUTS)
    assert unseal(records.pack_inputs(item), "a") == INPUTS
    image = item.inputs.pop("image")
    assert isinstance(image, Vector) and image.origin == "gist"
    assert np.array_equal(image.values, [1, 2])
    words = {"a": Tags({"sea": 1.0}), "b": Text("A bus."), "c": Words({"sky": 2.0}, ("x", "y"))}
    assert item == Item("a", words, labels=("cat",), metadata={"n": 1})
    path = os.fsdecode("/p/é.jpg".encode())
    assert item.original == Original(
        path=path, digest="ab", size=7, folder="/p", stamp="1", state="missing"
    )
    assert item.unedited == Editable(labels=("dog",), tags={"a": {"sun": 1.0}}, metadata={"n": 2})


def test_the_description_of_the_active_model():
    space = Space(model="bba7919f", bits=64, width=45, modalities=("image", "text"), splits=(4, 16))
    assert (Space.from_json(orjson.loads(SPACE)), format_space(space)) == (space, SPACE)


def test_a_segments_pivots():
    pivots = {"a": [facets.Pivot(b"true", start=0, stop=3), facets.Pivot("x", start=4, stop=9)]}
    assert (facets.unpack_pivots(PIVOTS), facets.pack_pivots(pivots)) == (pivots, PIVOTS)


def test_a_queued_task_is_written_back_unchanged_and_runs(trained):
    path, board = trained.data_dir / "tasks/e4e6353176e7f347.json", TaskBoard(trained)
    path.parent.mkdir(parents=True)
    path.write_bytes(TASK)
    [task] = board.unfinished()
    path.unlink()
    board.save(task)
    assert unseal(path.read_bytes()) == TASK
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, make_items(24))
        worker.finish(catalog, task)
        assert (catalog.model().version, catalog.model().options.bits) == ("bbe37fa8", 16)
        assert versions.request_training(catalog, {}).options == orjson.loads(TASK)["options"]


def test_the_status_of_a_followed_folder(tmp_path):
    settings = settings_in(tmp_path, library=tmp_path)
    StatusWriter(settings).update()
    assert unseal((settings.data_dir / "library.json").read_bytes()) == STATUS
    assert read_status(settings) == orjson.loads(STATUS)


def test_the_counts_of_the_last_retraining_put_off_the_next(trained):
    with Catalog(trained) as catalog:
        (path := trained.data_dir / "retraining.json").write_bytes(RETRAINING)
        for count, tasks in ((199, 0), (200, 1)):  # A quarter more than 160.
            indexing.upsert(catalog, make_items(count))
            Retraining(catalog).consider(is_reading=False)
            assert len(TaskBoard(trained).all()) == tasks
    assert orjson.loads(path.read_bytes()) == {
        "counts": {"items": 200, "labelled": 67, "tagged": 200, "paired": 0, "unknown": 0},
        "awaited": TaskBoard(trained).all()[0].id,
        "models": ["bbe3", TaskBoard(trained).all()[0].version],
    }


def test_the_checksum_of_a_manifests_row_in_a_files_stamp(tmp_path):
    rows = {
        "a": {"text": {"tags": ["sea"]}, "labels": ["cat"], "metadata": {"n": 1}},
        "b": {"text": {"text": "A bus."}, "sound": {"features": [1, 2]}},
        "c": {"text": {"tags": ["sky"], "text": "A bus."}},
    }
    with (tmp_path / "items.jsonl").open("wb") as manifest:
        for name, row in rows.items():
            (tmp_path / f"{name}.jpg").write_bytes(b"x")
            manifest.write(orjson.dumps({"id": name, "image": {"file": f"{name}.jpg"}} | row))
            manifest.write(b"\n")
    files = list_folder(Library(tmp_path), settings_in(tmp_path)).files
    checksums = {name: file.stamp.split()[-2] for name, file in files.items()}
    # Earlier releases gave a row with a vector another checksum, so a sync reads it once more.
    assert checksums == {"a": "3aff4a55", "b": "cc5838e4", "c": "cf030e88"}
