import inspect
import io
import re
import subprocess
import sys
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image
from scipy.sparse import csr_array

import ssmh.answers
from ssmh import Client, errors
from ssmh.client import answers
from ssmh.client.batches import batches
from ssmh.client.connection import Connection
from ssmh.features import FeatureOptions
from ssmh.items import Item, Picture, Tags, Text, Vector
from ssmh.models import ModelStore
from tests.api.checks import API_KEY, ODD_IDS, READ_KEY, ids, tasks_held
from tests.api.gallery import gallery_items, picture
from tests.features.pictures import saved
from tests.planted import class_of, store_model

BLUE = picture("blue", 99)


def found(answer):
    return {class_of(hit["id"]) for hit in answer["hits"]}


def stored_features(client, given):
    assert client.index([{"id": "new", "image": given}]) == {"indexed": 1, "failed": []}
    return client.item("new")["image"]["features"]


@pytest.fixture
def photo(tmp_path):
    BLUE.save(tmp_path / "été.png")
    return tmp_path / "été.png"


@pytest.mark.parametrize(
    "given", [np.array([0.1, 0.7], ">f8"), Vector(np.float32([0.1, 9, 0.7])[::2], "gist/1")]
)
def test_an_array_is_sent_as_little_endian_float32_in_base64(given):
    [batch] = batches([{"id": "a", "image": given}], 10)
    assert b'"features":"zczMPTMzMz8="' in batch.lines[0]


def test_a_picture_in_any_form_gives_the_same_hits_and_the_same_item(client, photo):
    content = photo.read_bytes()
    hits, features = client.search(content)["hits"], stored_features(client, content)
    client.delete("new")
    assert found({"hits": hits}) == {"blue"}
    forms = [photo, {"file": str(photo)}, bytearray(content), BLUE, np.asarray(BLUE)]
    forms += [BLUE.convert("RGBA"), Picture(photo), Picture(content)]
    assert all(client.search(form)["hits"] == hits for form in [*forms, io.BytesIO(content)])
    assert client.search(str(photo), modality="image")["hits"] == hits
    assert all(stored_features(client, form) == features for form in [*forms, str(photo)])


@pytest.mark.parametrize("mode", ["CMYK", "P", "YCbCr", "HSV", "RGBX"])
def test_a_pil_image_of_any_mode_keeps_its_colour(client, mode):
    assert client.annotate(BLUE.convert(mode), k=1)["labels"][0]["label"] == "blue"


def test_a_pil_image_is_sent_upright_and_left_as_it_was(client):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    image = Image.open(io.BytesIO(saved(picture("red", size=(3000, 150)), "JPEG", exif=exif)))
    stored_features(client, image)
    width, height = Image.open(io.BytesIO(client.thumbnail("new"))).size
    assert height == 256 > 10 * width and image.size == (3000, 150)


def test_features_in_any_form_give_the_same_hits_and_are_stored_exactly(client):
    stored = client.item("green-1")["image"]
    row = np.float32(stored["features"])
    expected = client.search(stored["features"], target="image")["hits"]
    assert found({"hits": expected}) == {"green"}
    strided = np.asfortranarray([row, row])[0]
    forms = [
        row,
        row[None],
        row.astype(">f8"),
        strided,
        list(row),
        csr_array(row[None]),
        Vector(row),
    ]
    for form in [*forms, stored]:
        assert client.search(form, target="image")["hits"] == expected
    assert all(stored_features(client, form) == stored["features"] for form in forms)


def test_tags_and_sentences_in_any_form_give_the_same_hits(client):
    expected = client.search(["sun", "sky"])["hits"]
    assert found({"hits": expected}) == {"blue"}
    forms = [("sun", "sky"), {"sun", "sky"}, np.array(["sun", "sky"]), {"tags": ["sun", "sky"]}]
    forms += [
        Tags({"sun": 1, "sky": 1}),
        "The sun, and the sky!",
        Text("sun sky"),
        {"text": "sun sky"},
    ]
    assert all(client.search(form)["hits"] == expected for form in forms)
    assert found(client.search({"tags": {"sun": -1, "猫": np.float32(2)}})) == {"green"}


def test_a_string_is_never_silently_taken_for_the_wrong_thing(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sky").write_bytes(saved(picture("red")))
    for text in ("sun/sky.JPG", "sky"):
        with pytest.raises(errors.InvalidInput, match="a sentence or a file"):
            client.search(text)
        assert found(client.search(text, modality="text")) == {"blue"}
    assert found(client.search("sky", modality="image")) == {"red"}
    assert found(client.search("sky " * 500)) == {"blue"}


@pytest.mark.parametrize(
    "search",
    [
        lambda client, **options: client.search(["sun"], **options),
        lambda client, **options: client.search(BLUE, **options),
        lambda client, **options: client.similar("blue-2", **options),
        lambda client, **options: client.search_many(["the sky"], **options)["results"][0],
    ],
    ids=["body", "form", "query string", "batch"],
)
def test_options_reach_the_service(client, search):
    options = {"target": "image", "rescore": False, "exact": True}
    options |= {"filter": {"n": {np.int64(3), 6, 9, 12}}}
    hits = search(client, **options)["hits"]
    assert sorted(ids(hits)) == ["red-12", "red-3", "red-6", "red-9"]
    assert all(hit["score"] == 1 - hit["distance"] / 32 for hit in hits)
    assert search(client, **options, k=np.int64(2), offset=1)["hits"] == hits[1:3]
    assert search(client, **options, max_distance=0)["hits"] == []


def test_an_arrays_rows_are_a_batch_of_queries(client):
    rows = np.array([client.item(name)["image"]["features"] for name in ("red-0", "green-1")])
    assert [found(each) for each in client.search_many(rows)["results"]] == [{"red"}, {"green"}]
    with pytest.raises(errors.InvalidInput, match="mix"):
        client.search_many([["sun"], BLUE])


def test_bad_items_fail_alone_at_their_position_in_the_whole_iterable(client, photo, tmp_path):
    cases = [
        ({"id": "a", "image": photo, "text": ["sun"], "labels": {"blue"}}, None),
        ({"id": "b", "image": tmp_path / "absent.jpg"}, "missing_file"),
        ({"id": "c", "image": b"no picture"}, "not_a_picture"),
        (Item("d", {"image": Picture(tmp_path)}), "missing_file"),
        ({"id": np.int64(5), "text": "A caption", "metadata": {"day": date(2020, 1, 2)}}, None),
        ({"id": "f", "text": ["sun"], "metadata": {"x": float("nan")}}, "not_finite"),
        ({"id": "g", "text": ["sun"], "metadata": {"x": object()}}, "invalid_input"),
        ({"id": "h", "image": np.zeros((4, 4))}, "invalid_input"),
        ({"id": "i", "image": "a\0b"}, "missing_file"),
        ({"id": "j\ud800", "text": ["sun"]}, "invalid_input"),
        ({"text": ["sun"]}, "invalid_id"),
        ("no item", "invalid_item"),
        (Item("m", {"text": Tags({"sun": 1.0})}), None),
        (Item("n", {"text": Text("sun"), "labels": Text("sky")}), "invalid_item"),
    ]
    report = client.index((each for each, _ in cases), batch_size=2)
    assert [(each["position"], each["code"]) for each in report["failed"]] == [
        (position, code) for position, (_, code) in enumerate(cases) if code
    ]
    assert report["indexed"] == 3
    assert (
        ids(report["failed"])[:3] == ["b", "c", "d"]
        and "absent.jpg" in report["failed"][0]["message"]
    )
    assert client.item(5)["metadata"] == {"day": "2020-01-02"}
    assert client.item("a")["labels"] == ["blue"]
    assert client.index([]) == {"indexed": 0, "failed": []}


def test_ids_of_any_kind_work(client):
    assert client.index({"id": name, "image": BLUE} for name in ODD_IDS)["failed"] == []
    assert ids(client.items(page_size=7)) == sorted(ODD_IDS + [each.id for each in gallery_items()])
    for name in ODD_IDS:
        assert client.item(name)["id"] == client.patch(name, labels=["blue"])["id"] == name
        assert found(client.similar(name, k=3)) == {"blue"}
        assert client.thumbnail(name).startswith(b"\xff\xd8")
        client.delete(name)
    for name in (*ODD_IDS, "", "\ud800"):
        with pytest.raises(errors.NotFound, match="id"):
            client.item(name)


def test_patch_replaces_only_what_is_given(client):
    client.index([{"id": "a", "text": ["sun"], "labels": ["blue"], "metadata": {"x": 1}}])
    assert client.patch("a", metadata={"y": 2})["labels"] == ["blue"]
    cleared = client.patch("a", labels=[])
    assert (cleared["labels"], cleared["metadata"]) == ([], {"y": 2})


def test_the_reading_routes(client):
    assert client.stats()["items"] == 36 and "ssmh_items 36" in client.metrics()
    assert client.healthy() and client.ready()
    assert [each["tag"] for each in client.tags("ST")["tags"]] == ["Straße"]
    assert [each["labels"] for each in client.review(3)["items"]] == [[]] * 3
    assert client.encode(["SUN"])["code"] == client.encode("the sun")["code"]


def test_errors_come_back_as_their_class_with_code_and_message(client, server, tmp_path):
    (tmp_path / "notes.jpg").write_text("no picture")
    with Client(server.url, key=READ_KEY) as reader, Client(server.url) as stranger:
        for call, kind, code, named in [
            (lambda: client.search([1.0]), errors.InvalidInput, "wrong_dimension", "1 values"),
            (lambda: client.search(["skyy"]), errors.InvalidInput, "no_known_tags", "'sky'"),
            (lambda: client.search(["sun"], top=3), errors.InvalidInput, "unknown_field", "top"),
            (
                lambda: client.search(tmp_path / "notes.jpg"),
                errors.Unsupported,
                "not_a_picture",
                "notes",
            ),
            (
                lambda: client.search_many([["a"]] * 1001),
                errors.TooLarge,
                "too_many_queries",
                "1,001",
            ),
            (lambda: client.activate("v0"), errors.NotFound, "unknown_model", "v0"),
            (lambda: reader.delete("red-0"), errors.Forbidden, "read_only_key", "SSMH_API_KEY"),
            (stranger.stats, errors.Unauthorized, "missing_key", "key"),
        ]:
            with pytest.raises(kind, match=named) as caught:
                call()
            assert caught.value.code == code


def test_the_key_comes_from_the_environment(server, monkeypatch):
    monkeypatch.setenv("SSMH_READ_KEY", f"{READ_KEY}\n")
    with Client(server.url) as reader, pytest.raises(errors.Forbidden):
        reader.delete("absent")
    monkeypatch.setenv("SSMH_API_KEY", API_KEY)
    with Client(f"{server.url}/") as writer, pytest.raises(errors.NotFound):
        writer.delete("absent")
    assert API_KEY not in repr(writer)


def test_waiting_can_time_out_and_the_task_stays(client, server):
    with tasks_held(server):
        task = client.train(wait=False)
        with pytest.raises(errors.Unavailable, match="still queued"):
            client.wait(task, timeout=0)
        assert client.tasks()["tasks"] == [client.task(task["id"])]


@pytest.mark.slow
def test_training_and_activating_wait_for_their_tasks_and_none_clears_a_setting(client, server):
    def settings_of(version):
        [stored] = [each for each in client.models()["models"] if each["version"] == version]
        own = stored["settings"] | stored["settings"]["features"]
        return own["seed"], own["tag_weight"], own["tag_pca"]

    reduced = store_model(
        server.settings,
        items=gallery_items(),
        seed=1,
        tag_weight=2,
        features=FeatureOptions(tag_pca=4),
    )
    assert client.activate(reduced)["status"] == "succeeded"
    assert client.search(["sun"])["model"] == client.models()["active"] == reduced
    cleared = client.train(tag_pca=None)["model"]
    assert (settings_of(reduced), settings_of(cleared)) == ((1, 2, 4), (1, 2, None))
    assert client.models()["active"] == reduced
    assert ModelStore(server.settings).load(cleared).featurizers["text"].width > 4
    client.activate(client.models()["models"][0]["version"])


def test_every_route_has_a_method(server, monkeypatch):
    async def record(self, method, path, **request):
        sent.add((method, re.sub("/text|/NAME|/default", "/{}", path)))
        raise errors.Unavailable("recorded", "It is not sent.")

    sent = set()
    monkeypatch.setattr(Connection, "send", record)
    arguments = {"given": ["sun"], "queries": [["sun"]], "items": [{"id": "a"}], "ids": ["a"]}
    clients = Client(), Client(collection="NAME")
    for name, method in (m for each in clients for m in inspect.getmembers(each, inspect.ismethod)):
        parameters = inspect.signature(method).parameters.values()
        needed = [each for each in parameters if each.default is each.empty]
        given = [arguments.get(each.name, "NAME") for each in needed if each.name != "options"]
        if not name.startswith("_"):
            with suppress(errors.Unavailable):
                list(method(*given) or ())  # A generator sends nothing until it is read.
    assert sent == {
        (method.upper(), re.sub(r"{\w+}", "{}", path))
        for path, operations in server.json("GET", "/openapi.json")["paths"].items()
        for method in operations
    }


def test_the_answer_types_keep_their_names_in_the_client():
    released = """Annotation BatchHits BatchResult Candidate Code Completions CountedTag Deleted
        Error Failure Hit Hits Indexed Library ModelSummary Models Page Review ScoredLabel ScoredTag
        Stats Status StoredItem Summary Tagged Task Tasks"""
    for name in released.split():
        assert getattr(answers, name) is getattr(ssmh.answers, name)


def test_importing_the_client_loads_nothing_heavy():
    program = "import sys; from ssmh import Client; Client(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "httpx" in loaded
    assert not {"sklearn", "scipy", "faiss", "fastapi", "pydantic", "PIL"} & set(loaded)


def test_an_upload_is_kept_renamed_trashed_and_restored(client, photo):
    sent = [{"id": name, "image": photo, "text": ["skye"]} for name in ("new", "twin")]
    assert client.index(sent, keep_originals=True)["twins"] == {"twin": "new"}
    assert client.rename_tag("skye", "heaven") == {"changed": ["new"], "failed": []}
    thumbnail = client.thumbnail("new")
    assert client.delete_many(["new"], trash=True) == {"deleted": 1}
    assert [(each["id"], each["tags"]) for each in client.trash()] == [("new", ["heaven"])]
    assert client.thumbnail("new") == thumbnail
    assert client.restore(["new"]) == {"restored": ["new"], "failed": []}
    assert client.original("new") == photo.read_bytes()
    client.delete_many(filter={"tags": "heaven"}, trash=True)
    assert client.empty_trash() == {"deleted": 1}
