"""`ssmh serve FOLDER`, from an empty store. The tests share one server, and each its own files."""

import io
import os
import signal
from pathlib import Path

import httpx
import pytest
from PIL import Image

from ssmh import Client, errors
from tests.api.checks import API_KEY, READ_KEY, at, refused
from tests.api.gallery import COLOURS, picture
from tests.features.pictures import saved
from tests.library.home import photo
from tests.planted import settings_in
from tests.server import Server, wait_until


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for n, name in enumerate(list(COLOURS) * 4):
        (folder / name).mkdir(exist_ok=True)
        picture(name, n).save(folder / name / f"{n}.png")
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory, folder):
    settings = settings_in(tmp_path_factory.mktemp("state"), api_key=API_KEY, read_key=READ_KEY)
    with Server(
        settings, folder, "--exclude", "private", "--image-features", "colour-gist"
    ) as server:
        wait_until(lambda: server.http.get("/v1/stats").json().get("items") == 12, 180)
        yield server


@pytest.fixture
def client(server):
    with Client(server.url, key=API_KEY) as client:
        yield client


def wait_for(server, item_id, status=200):
    wait_until(lambda: server.http.get(at(item_id)).status_code == status)


@pytest.mark.slow
def test_it_trains_says_with_which_features_and_finds_a_class(server, client):
    status = client.library()
    assert status["following"]
    assert f"Picture features: {status['features']}." in server.log()
    assert {hit["id"][:4] for hit in server.hits("text", tags=["red"], k=4)} == {"red/"}


@pytest.mark.slow
def test_it_names_its_places_to_their_owner_alone(server, client, folder):
    status, data = client.library(), str(server.settings.data_dir)
    assert (status["folder"], status["data"]) == (str(folder), data)
    assert (status["error"], status["problems"]) == (None, [])
    assert f"{folder} are kept in {data}" in server.log()
    own = server.json("POST", "/v1/collections/default/keys", json={"read_only": False})
    for key in (READ_KEY, own["key"]):
        with Client(server.url, key=key) as limited:
            assert not {"folder", "data"} & limited.library().keys()


@pytest.mark.slow
def test_it_follows_a_photo_that_is_added_renamed_and_removed(server, client, folder):
    photo(folder / "private/secret.jpg", 2)
    photo(folder / "unsorted/IMG_0003.jpg", 1)
    wait_for(server, "unsorted/IMG_0003.jpg")
    client.patch("unsorted/IMG_0003.jpg", tags=["kite"])
    (folder / "unsorted/IMG_0003.jpg").rename(folder / "kite.jpg")
    wait_for(server, "kite.jpg")
    assert [hit["id"] for hit in server.hits("text", tags=["kite"], carried="only")] == ["kite.jpg"]
    (folder / "kite.jpg").unlink()
    wait_for(server, "kite.jpg", 404)
    assert server.http.get(at("private/secret.jpg")).status_code == 404


@pytest.mark.slow
def test_a_half_copied_photo_waits_until_it_is_whole(server, client, folder):
    whole = saved(picture("red", 70, (400, 300)), "JPEG")
    with (folder / "slow.jpg").open("wb", buffering=0) as file:
        file.write(whole[: len(whole) // 2])
        wait_until(lambda: client.library()["failed"])
        assert server.http.get(at("slow.jpg")).status_code == 404
        file.write(whole[len(whole) // 2 :])
    wait_for(server, "slow.jpg")
    wait_until(lambda: not client.library()["failed"])


@pytest.mark.slow
def test_an_original_is_its_file_under_the_same_keys(server, client, folder):
    assert client.item("red/0.png")["has_original"]
    assert client.original("red/0.png") == (folder / "red/0.png").read_bytes()
    url = server.url + at("red/0.png", "/original")
    refused(httpx.get(url, trust_env=False), 401)
    as_reader = httpx.get(url, headers={"Authorization": f"Bearer {READ_KEY}"}, trust_env=False)
    assert as_reader.headers["content-type"] == "image/png"
    converted = Image.open(io.BytesIO(server.http.get(url, params={"jpeg": True}).content))
    assert (converted.format, converted.size) == ("JPEG", (48, 32))


@pytest.mark.slow
def test_no_file_outside_the_folder_is_served(server, client, folder, tmp_path):
    outside = photo(tmp_path / "outside.jpg", 3)
    (folder / "link.jpg").symlink_to(outside)
    wait_for(server, "link.jpg")
    client.index([{"id": str(outside), "image": outside, "metadata": {"path": str(outside)}}])
    for item_id in ("link.jpg", str(outside)):
        refused(server.http.get(at(item_id, "/original")), 404, "no_original")
    refused(server.http.get(at("../outside.jpg", "/original")), 404, "unknown_item")


@pytest.mark.slow
def test_items_deleted_in_bulk_stay_out_and_keep_their_files(server, client, folder):
    for seed in range(3):
        photo(folder / f"unsorted/{seed}.jpg", 20 + seed, taken=f"200{seed}:01:01 00:00:00")
    early = {"taken": {"lt": "2005"}}
    wait_until(lambda: len(list(client.items(filter=early))) == 3)
    assert next(client.items(order="newest", filter=early))["id"] == "unsorted/2.jpg"
    for empty in ({}, None):
        with pytest.raises(errors.InvalidInput):
            client.delete_many(filter=empty)
    with Client(server.url, key=READ_KEY) as reader, pytest.raises(errors.SSMHError, match="key"):
        reader.delete_many(filter=early)
    assert client.delete_many(["unsorted/0.jpg", "unsorted/0.jpg", "absent"]) == {"deleted": 1}
    assert client.delete_many(filter=early) == {"deleted": 2}
    photo(folder / "unsorted/after.jpg", 30)
    wait_for(server, "unsorted/after.jpg")
    assert list(client.items(filter=early)) == []
    assert (folder / "unsorted/0.jpg").exists()


@pytest.mark.slow
def test_a_follower_that_is_killed_is_started_again(server, folder):
    tasks = Path(f"/proc/{server.process.pid}/task")
    if not tasks.exists():
        pytest.skip("needs Linux's /proc")
    children = " ".join(path.read_text() for path in tasks.glob("*/children")).split()
    [follower] = [
        pid for pid in children if "following" in Path(f"/proc/{pid}/cmdline").read_text()
    ]
    os.kill(int(follower), signal.SIGKILL)
    photo(folder / "meanwhile.jpg", 40)
    wait_for(server, "meanwhile.jpg")


@pytest.mark.slow
def test_it_retrains_once_enough_has_changed(server, client, folder):
    for n, name in enumerate(list(COLOURS) * 8):
        picture(name, 100 + n).save(folder / name / f"more-{n}.png")
    tasks = wait_until(
        lambda: [t for t in server.json("GET", "/v1/tasks")["tasks"] if t["verdict"]]
    )
    assert "MAP" in tasks[0]["verdict"]


@pytest.mark.slow
def test_it_names_the_new_features_as_soon_as_they_are_switched_to(server, client):
    client.activate(client.train(image_features="gist")["model"])
    wait_until(lambda: client.library()["features"] == "gist", 30)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["absent"], "Check the path"),
        (["."], "--data-dir"),
        (["--exclude", "x"], "ssmh serve FOLDER"),
        (["photos", "--image-features", "sift"], "colour-gist"),
    ],
)
def test_a_start_that_cannot_work_is_refused_in_the_terminal(ssmh, tmp_path, arguments, remedy):
    (tmp_path / "photos").mkdir()
    outcome = ssmh("serve", *arguments, "--port", "8765")
    assert outcome.status
    assert remedy in outcome.err
