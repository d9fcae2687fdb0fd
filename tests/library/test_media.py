"""Videos and raw files in a folder."""

import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ssmh import Client
from ssmh.datasets import read_dataset
from ssmh.datasets.export import write_manifest
from ssmh.features.pictures import media
from ssmh.items import MAX_FRAMES, VIDEO, Picture, Text
from ssmh.library.status import sort_out
from ssmh.service import Catalog
from ssmh.service.editing import deleting, indexing, items, trash
from ssmh.service.searching.search import SearchOptions, search
from tests.features.pictures import saved, scene
from tests.index.milvus.fixtures import drop_collections
from tests.library.films import dng, film
from tests.library.home import Home, photo
from tests.library.test_originals import change_features
from tests.planted import settings_in
from tests.server import Server

SEEDS, SECONDS, STARTS = (20, 21, 22, 23), (4, 0.4, 6, 2), (0, 4, 4.4, 10.4)
SCENES = [(scene(seed), seconds) for seed, seconds in zip(SEEDS, SECONDS, strict=True)]
SIZE = scene().size


def scenes_of(path):
    with path.open("rb") as file:
        return media.read(file, VIDEO, path.name, 64, MAX_FRAMES).jpegs


def shown(jpeg):
    """The seed of the scene that a JPEG is most like."""
    small = [
        np.float32(i.resize((8, 8))) for i in (Image.open(io.BytesIO(jpeg)), *map(scene, SEEDS))
    ]
    return SEEDS[np.argmin([np.abs(small[0] - each).sum() for each in small[1:]])]


def best(catalog, seed, **options):
    asked = SearchOptions(9, target="image", **options)
    return search(catalog, "image", Picture(saved(scene(seed))), asked)["hits"]


def assert_finds_each_scene(catalog, item_id):
    for seed, start in zip(SEEDS, STARTS, strict=True):
        first, *others = best(catalog, seed)
        assert (first["id"], first["at"]) == (item_id, start)
        assert not any("at" in hit or hit["id"] == item_id for hit in others)
        assert shown(items.thumbnail(catalog, item_id, start + 0.1)) == seed


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return film(tmp_path_factory.mktemp("films") / "clip.mp4", SCENES, size=SIZE)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("one key frame.mp4", {"g": 9999, "sc_threshold": 0}),
        ("regular key frames.mts", {"g": 30, "sc_threshold": 0}),
        ("only key frames.avi", {"codec": "mjpeg"}),
        ("a.webm", {"codec": "libvpx-vp9", "deadline": "realtime"}),
    ],
)
def test_every_scene_gives_one_frame_however_short_it_is(tmp_path, name, options):
    found = scenes_of(film(tmp_path / name, [(Image.new("RGB", SIZE), 1), *SCENES], **options))
    assert tuple(map(shown, found.values())) == SEEDS  # And the black start gives none.
    assert [at - 1 for at in found] == pytest.approx(STARTS)


def test_a_short_scene_is_found_though_its_frames_are_no_larger(tmp_path):
    colours = "green", "yellow", "red", "blue"
    plain = zip((Image.new("RGB", SIZE, colour) for colour in colours), SECONDS, strict=True)
    assert tuple(scenes_of(film(tmp_path / "a.mp4", plain, g=9999, sc_threshold=0))) == STARTS


def test_a_video_of_many_scenes_keeps_to_the_limit(tmp_path):
    many = [(scene(seed), 0.1) for seed in range(MAX_FRAMES + 20)]
    assert len(scenes_of(film(tmp_path / "a.avi", many, codec="mjpeg"))) == MAX_FRAMES


def test_a_picture_finds_its_moment_after_edits_moves_and_other_features(home, clip, extracted):
    shutil.copy(clip, home / "clip.mp4")
    home.sync()
    assert home.item("clip.mp4").metadata["kind"] == "video"
    assert_finds_each_scene(home.catalog, "clip.mp4")
    assert best(home.catalog, 22, metric="cosine")[0]["at"] == STARTS[2]

    home.edit("clip.mp4", tags=["holiday"])
    home.edit("clip.mp4", metadata={"stars": 5})
    home.move("clip.mp4", "moved.mp4")
    extracted.clear()
    home.sync()
    assert not extracted
    assert home.carriers("holiday") == {"moved.mp4"}
    assert_finds_each_scene(home.catalog, "moved.mp4")

    first = home.catalog.model().version
    change_features(home.catalog)
    assert_finds_each_scene(home.catalog, "moved.mp4")
    (home / "moved.mp4").unlink()  # Its thumbnails then stand in.
    shutil.rmtree(home.catalog.settings.cache_dir)
    home.catalog.activate(first)
    assert_finds_each_scene(home.catalog, "moved.mp4")


def test_frames_come_back_from_an_export_the_cache_and_a_backup(home, clip, ssmh, tmp_path):
    shutil.copy(clip, home / "clip.mp4")
    shutil.copy(clip, home / "copy.mp4")
    home.sync(exclude=["copy.mp4"])
    write_manifest(home.catalog.index.scan(thumbnails=True), tmp_path / "items.csv")
    ssmh("backup", tmp_path / "backup.zip")
    home.sync()
    deleting.delete(home.catalog, "clip.mp4")
    assert_finds_each_scene(home.catalog, "copy.mp4")
    deleting.delete(home.catalog, "copy.mp4")
    assert not indexing.upsert(home.catalog, read_dataset(tmp_path / "items.csv").items()).failed
    assert_finds_each_scene(home.catalog, "clip.mp4")

    settings = settings_in(tmp_path / "restored")
    places = "--data-dir", settings.data_dir, "--model-store", settings.model_store
    assert ssmh("restore", tmp_path / "backup.zip", *places)[0] == 0
    with Catalog(settings) as restored:
        assert_finds_each_scene(restored, "clip.mp4")


def test_milvus_keeps_the_frames_and_searches_the_first(home, clip, settings, new_milvus_settings):
    shutil.copy(clip, home / "clip.mp4")
    remote = new_milvus_settings()
    shutil.copytree(settings.model_store, remote.model_store)
    with Catalog(remote) as catalog:
        (other := Home(home.folder, catalog)).sync()
        assert other.item("clip.mp4").video()[1].at == STARTS
        assert best(catalog, SEEDS[0])[0]["id"] == "clip.mp4"
        assert shown(items.thumbnail(catalog, "clip.mp4", 5)) == SEEDS[2]
    drop_collections(remote)


def test_a_video_is_served_by_ranges_and_a_raw_file_as_a_jpeg(home, clip, settings):
    content = Path(shutil.copy(clip, home / "clip.mp4")).read_bytes()
    dng(home / "d.dng", SEEDS[1])
    home.sync()
    with Server(settings) as server, Client(str(server.http.base_url)) as client:
        assert client.original("clip.mp4") == content
        assert shown(client.thumbnail("clip.mp4", at=4.2)) == SEEDS[1]
        size, path = len(content), "/v1/items/clip.mp4/original"
        for asked, start, stop in (("3-9", 3, 10), ("100-", 100, size), ("-5", size - 5, size)):
            part = server.http.get(path, headers={"Range": f"bytes={asked}"})
            assert (part.status_code, part.content) == (206, content[start:stop])
            assert part.headers["content-range"] == f"bytes {start}-{stop - 1}/{size}"
            assert part.headers["content-type"] == "video/mp4"
        assert server.http.get(path, headers={"Range": f"bytes={size}-"}).status_code == 416
        assert server.http.get("/v1/items/clip.mp4/thumbnail?at=nan").status_code == 422
        assert shown(server.http.get("/v1/items/d.dng/original?jpeg=true").content) == SEEDS[1]


def test_date_place_and_rotation_are_read(home):
    tags = {"creation_time": "2021-07-04T10:20:30Z", "location": "-33.8568+151.2153/"}
    lying = scene(SEEDS[1]).rotate(90, expand=True)
    film(home / "VID_20210704_202030.mp4", [(lying, 1)], size=lying.size, turn=-90, tags=tags)
    dng(home / "d.dng", SEEDS[2], orientation=6)
    home.sync()
    assert home.item("VID_20210704_202030.mp4").metadata == {
        "kind": "video",
        "taken": "2021-07-04T20:20:30",  # Its name tells the time zone.
        "place": {"lat": -33.8568, "lon": 151.2153}
        | {"city": "Sydney", "region": "New South Wales", "country": "Australia"},
    }
    for name in ("VID_20210704_202030.mp4", "VID_2021"):
        [hit] = search(home.catalog, "text", Text(name), SearchOptions(only_matches=True))["hits"]
        assert hit["id"].startswith(name)
    assert best(home.catalog, SEEDS[1])[0]["id"] == "VID_20210704_202030.mp4"
    preview = Image.open(io.BytesIO(items.thumbnail(home.catalog, "d.dng")))
    assert shown(saved(preview.rotate(90, expand=True))) == SEEDS[2]


@pytest.mark.slow
@pytest.mark.skipif("SSMH_TEST_DATA" not in os.environ, reason="SSMH_TEST_DATA is not set")
def test_real_cameras_files_are_read(home):
    for name in ("with-gps.mov", "canon_eos_6d.dng"):
        shutil.copy(Path(os.environ["SSMH_TEST_DATA"], "media", name), home / name)
    assert not home.sync().failed
    video, raw = home.item("with-gps.mov").metadata, home.item("canon_eos_6d.dng").metadata
    assert (video["taken"], video["place"]["lat"]) == ("2019-07-24T11:25:40", 32.0929)
    assert (raw["taken"], raw["kind"]) == ("2019-06-06T07:29:51", "raw")


@pytest.mark.parametrize("name", ["d.DNG", "d.mov"])
def test_a_photo_and_its_raw_file_or_live_video_are_one_item_in_any_order(home, name):
    dng(home / name, 7) if name == "d.DNG" else film(home / name, [(scene(7), 3)])
    home.sync()
    home.edit(name, tags=["owl"], labels=["birds"])
    photo(home / "d.jpg", 7)
    home.sync()
    assert home.ids() == {"cats/a.jpg", "cats/b.jpg", "c.jpg", "d.jpg"}
    assert (home.tags("d.jpg"), home.labels("d.jpg")) == ({"owl"}, {"birds"})
    assert "kind" not in home.item("d.jpg").metadata and not home.item("d.jpg").video()
    assert not home.sync().has_work

    home.edit("d.jpg", tags=["owl", "night"])
    (home / "d.jpg").unlink()
    home.sync(prune=True)
    assert home.carriers("night") == {name}
    assert home.item(name).metadata["kind"] == media.kind_of(name)


def test_a_raw_file_brings_its_edits_to_a_jpeg_from_the_trash_or_another_folder(home):
    dng(home / "d.dng", 7), dng(home / "cats/c.dng", 2)
    home.sync()
    home.edit("d.dng", tags=["owl"])
    home.edit("cats/c.dng", tags=["fox"])
    deleting.delete_many(home.catalog, ["d.dng"], None, trash=True)
    photo(home / "d.jpg", 7)
    home.move("cats/c.dng", "c.dng")
    home.sync()
    assert home.ids() == {"cats/a.jpg", "cats/b.jpg", "c.jpg"}
    trash.restore(home.catalog, ["d.dng"])
    home.sync()
    assert (home.carriers("owl"), home.carriers("fox")) == ({"d.jpg"}, {"c.jpg"})
    assert not home.sync().has_work


def test_only_a_long_video_is_an_item_beside_its_photo(home, clip, extracted):
    home.sync()
    extracted.clear()
    shutil.copy(clip, home / "c.mp4")
    dng(home / "cats/a.dng", 0)
    with (home / "cats/b.jpg").open("ab") as motion_photo:
        motion_photo.write(clip.read_bytes())
    home.sync()
    assert home.ids() == {"cats/a.jpg", "cats/b.jpg", "c.jpg", "c.mp4"}
    assert set(extracted) == {"c.mp4", "cats/b.jpg"}


def test_without_the_extra_the_files_are_counted_in_a_note(home, clip, monkeypatch):
    monkeypatch.setattr(media, "find_spec", lambda name: None)
    shutil.copy(clip, home / "clip.mp4")
    dng(home / "d.dng", 1), dng(home / "c.dng", 2)
    trouble, notes = sort_out((work := home.sync()).problems)
    assert not trouble and not work.failed
    assert "'ssmh[media]'`, and were left out: 2, such as clip.mp4" in "".join(notes)


def test_broken_files_are_reported_and_a_playlist_is_never_followed(home, clip):
    (home / "cut.mp4").write_bytes(clip.read_bytes()[:2000])
    (home / "empty.nef").touch()
    (home / "list.mp4").write_text(f"ffconcat version 1.0\nfile {clip}\n")
    failed = home.sync().failed
    assert {name: error.code for name, error in failed.items()} == dict.fromkeys(
        ["cut.mp4", "empty.nef"], "damaged_picture"
    )
    assert len(home.ids()) == 3


@pytest.mark.parametrize(
    ("program", "cause"), [("kill -SEGV $$", "crashed"), ("exec sleep 60", "no answer")]
)
def test_a_decoder_that_crashes_or_hangs_fails_only_its_file(
    home, clip, tmp_path, monkeypatch, program, cause
):
    (decoder := tmp_path / "decoder").write_text(f"#!/bin/sh\nulimit -c 0\n{program}\n")
    decoder.chmod(0o755)
    monkeypatch.setattr(media.sys, "executable", str(decoder))
    monkeypatch.setattr(media, "WAIT_SECONDS", 1 if "sleep" in program else 60)
    shutil.copy(clip, home / "clip.mp4")
    assert cause in home.sync().failed["clip.mp4"].message
    assert len(home.ids()) == 3


def test_an_enormous_video_is_not_read_whole(home, clip):
    os.truncate(shutil.copy(clip, home / "clip.mp4"), 1 << 40)  # It takes no room.
    home.sync()
    assert_finds_each_scene(home.catalog, "clip.mp4")
