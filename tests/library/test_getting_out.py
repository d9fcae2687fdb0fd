"""Originals as a zip, and their paths, from a service and from the command line."""

import asyncio
import io
import os
import shutil
import sys
import zipfile

import pytest

from ssmh import AsyncClient, Client, errors
from ssmh.cli import search as command
from ssmh.cli.main import main
from ssmh.items import Item, Picture
from ssmh.service import Catalog
from ssmh.service.files import downloads
from tests.api.checks import API_KEY, READ_KEY
from tests.library.home import Home, photo
from tests.planted import settings_in
from tests.server import Server

NAMES = [
    "a/IMG.jpg",
    "b/img.jpg",
    "b/copy.jpg",
    "con.jpg",
    "-\\<b>\u202e.jpg",
    "猫.jpg",
    "gone.jpg",
]
NAMES += [os.fsdecode(b"caf\xe9.jpg")] * (sys.platform == "linux")  # macOS refuses such names.
NAMES += [f"more/{n}.jpg" for n in range(5)]


@pytest.fixture(scope="module")
def served(tmp_path_factory, picture_models):
    """A service with a folder whose photos have the tag `rex`, and one that has not."""
    root = tmp_path_factory.mktemp("out").resolve()
    settings = settings_in(root, api_key=API_KEY, read_key=READ_KEY, max_batch_items=20)
    shutil.copytree(picture_models, settings.model_store)
    for seed, name in enumerate([*NAMES, "other.jpg"]):
        photo(root / "photos" / name, seed)
    shutil.copy(root / "photos/a/IMG.jpg", root / "photos/b/copy.jpg")
    with Catalog(settings) as catalog, Server(settings) as server:
        (home := Home(root / "photos", catalog)).sync()
        for item_id in home.ids() - {"other.jpg"}:
            home.edit(item_id, tags=["rex"])
        yield home, server


def test_a_zip_has_safe_and_distinct_names_and_says_what_is_missing(served, tmp_path):
    home, server = served
    wanted = sorted(home.ids() - {f"more/{n}.jpg" for n in range(5)})
    (home / "gone.jpg").rename(tmp_path / "gone.jpg")
    with Client(server.url, key=READ_KEY) as client:
        missing = client.download([*wanted, "a/IMG.jpg", "never"], tmp_path / "out.zip")
    (tmp_path / "gone.jpg").rename(home / "gone.jpg")
    assert [line.partition(":")[0] for line in missing] == ["'gone.jpg'", "'never'"]
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        names = {"IMG.jpg", "img (2).jpg", "copy.jpg", "_con.jpg", "___b__.jpg", "猫.jpg"}
        names |= {"other.jpg", "MISSING.txt", *["caf_.jpg"] * (sys.platform == "linux")}
        assert sorted(archive.namelist()) == sorted(names)
        assert archive.read("img (2).jpg") == (home / "b/img.jpg").read_bytes()


def test_a_download_with_no_file_or_too_many_is_refused_and_leaves_nothing(served, tmp_path):
    async def download(ids):
        async with AsyncClient(served[1].url, key=READ_KEY) as client:
            return await client.download(ids, tmp_path / "out.zip")

    refusals = {errors.NotFound: ["never"], errors.InvalidInput: [], errors.TooLarge: range(21)}
    for error, ids in refusals.items():
        with pytest.raises(error):
            asyncio.run(download(ids))
    assert not list(tmp_path.iterdir())
    assert asyncio.run(download(["other.jpg"])) == []
    assert zipfile.ZipFile(tmp_path / "out.zip").namelist() == ["other.jpg"]


@pytest.mark.parametrize(
    ("ids", "status"),
    [("1", 422), ("[null]", 422), ('["\\u0000"]', 404), ('["other.jpg", "\\ud800", ""]', 200)],
)
def test_odd_ids_cause_no_server_error(served, ids, status):
    headers = {"Content-Type": "application/json"}
    sent = served[1].http.post("/v1/items/download", content=f'{{"ids": {ids}}}', headers=headers)
    assert sent.status_code == status


def test_a_large_file_is_sent_in_small_parts(home):
    with (home / "c.jpg").open("ab") as file:
        file.write(bytes(3 << 20))
    os.utime(home / "c.jpg", (0, 0))  # Before any date that a zip can hold.
    home.sync()
    parts = list(downloads.zipped(home.catalog, ["c.jpg"]))
    assert max(map(len, parts)) < 300_000
    packed = zipfile.ZipFile(io.BytesIO(b"".join(parts))).read("c.jpg")
    assert packed == (home / "c.jpg").read_bytes()


def test_a_kept_upload_is_named_by_its_id(served, tmp_path):
    with Client(served[1].url, key=API_KEY) as client:
        content = photo(tmp_path / "new.png", 99).read_bytes()
        client.index([Item("../up", {"image": Picture(content)})], keep_originals=True)
        client.download(["../up"], tmp_path / "out.zip")
        client.delete("../up")
    assert zipfile.ZipFile(tmp_path / "out.zip").read("up.png") == content


def test_only_the_main_key_is_told_a_path(served):
    home, server = served
    with Client(server.url, key=API_KEY) as owner, Client(server.url, key=READ_KEY) as reader:
        assert owner.item("猫.jpg")["path"] == str(home / "猫.jpg")
        assert "path" not in reader.item("猫.jpg")


@pytest.mark.parametrize("remote", [False, True])
def test_the_paths_of_all_matches_are_printed_exactly(served, remote, monkeypatch, capsysbinary):
    home, server = served
    monkeypatch.setenv("SSMH_API_KEY", API_KEY)
    monkeypatch.setenv("SSMH_MAX_RESULTS", "5")
    monkeypatch.setattr(command, "_PAGE", 4)
    places = ["--data-dir", server.settings.data_dir, "--model-store", server.settings.model_store]

    def printed(*arguments):
        where = ["--url", server.url] if remote else places
        monkeypatch.setattr(sys, "argv", ["ssmh", "search", *map(str, [*arguments, *where])])
        with pytest.raises(SystemExit) as exited:
            main()
        assert not exited.value.code
        return capsysbinary.readouterr().out

    with Client(server.url) as client:
        assert client.duplicates() == {"groups": [["a/IMG.jpg", "b/copy.jpg"]]}
    *paths, rest = printed("rex", "--carried", "only", "--paths", "-0").split(b"\0")
    assert (sorted(paths), rest) == (sorted(os.fsencode(home / name) for name in NAMES), b"")
    assert printed("rex", "--paths", "-k", 2) == b"%s\n%s\n" % tuple(paths[:2])
    assert printed("zzzzqq", "--paths") == b""
