"""The pictures' own files: reading them again for other features, and writing sidecars."""

import json
import shutil
import subprocess

import pytest

from ssmh.errors import Conflict
from ssmh.items import Picture
from ssmh.service.editing import updating
from ssmh.service.searching.search import SearchOptions, search
from ssmh.service.supervision import versions, worker
from tests.library.home import photo

AWKWARD = ["R&D <2024>", "東京", 'say "cheese"', "a, b"]


def exiftool(*arguments):
    program = shutil.which("exiftool") or pytest.skip("ExifTool is not installed")
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, check=True)
    return done.stdout


def read_back(sidecar):
    [fields] = json.loads(exiftool("-json", "-XMP:all", sidecar))
    return fields


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def change_features(catalog):
    task = versions.request_training(catalog, {"image_features": "gist"})
    worker.finish(catalog, task)
    worker.finish(catalog, versions.request_activation(catalog, task.version))


def test_other_features_are_a_retraining_and_a_switch_that_keep_every_edit(home):
    for seed in range(10, 16):
        photo(home / f"dogs/{seed}.jpg", seed)
    home.sync()
    for name in ("cats/a.jpg", "c.jpg"):
        home.edit(name, labels=["Tom"], metadata={"stars": 5}, tags=["asleep"])
    home.move("c.jpg", "../c.jpg")
    home.sync()
    first, width = home.catalog.model().version, len(home.item("cats/a.jpg").inputs["image"].values)

    change_features(home.catalog)
    home.move("../c.jpg", "c.jpg")
    home.sync()
    for name in ("cats/a.jpg", "c.jpg"):
        assert len(home.item(name).inputs["image"].values) == 512 != width
        assert (home.labels(name), home.item(name).metadata) == ({"Tom"}, {"stars": 5})
        like = Picture((home / name).read_bytes())
        [hit] = search(home.catalog, "image", like, SearchOptions(1, target="image"))["hits"]
        assert hit["id"] == name
    assert home.carriers("asleep") == {"cats/a.jpg", "c.jpg"}

    home.catalog.activate(first)
    assert len(home.item("c.jpg").inputs["image"].values) == width
    assert home.labels("c.jpg") == {"Tom"}


def test_other_features_are_refused_while_the_folder_is_away(home):
    home.sync()
    first = home.catalog.model().version
    home.folder.rename(home.folder.with_name("away"))
    with pytest.raises(Conflict, match="3 of the 3 pictures"):
        change_features(home.catalog)
    assert home.catalog.model().version == first


def test_exiftool_reads_the_tags_and_labels_back_and_no_picture_is_touched(home, ssmh):
    before = contents(home.folder)
    home.sync()
    home.edit("cats/a.jpg", labels=["Tom"], tags=AWKWARD)
    assert contents(home.folder) == before
    assert "Wrote 2 sidecars" in ssmh("export", "--xmp").out
    assert read_back(home / "cats/a.jpg.xmp")["Subject"] == [*AWKWARD, "Tom"]
    assert read_back(home / "cats/b.jpg.xmp")["Subject"] == "cats"
    assert contents(home.folder).items() >= before.items()
    assert "Wrote 0 sidecars" in ssmh("export", "--xmp").out

    home.sync()
    assert (home.labels("cats/a.jpg"), home.tags("cats/a.jpg")) == ({"Tom"}, set(AWKWARD))
    assert (home.labels("cats/b.jpg"), home.tags("cats/b.jpg")) == ({"cats"}, set())


def test_a_new_collection_gets_the_edits_from_the_sidecars(home, ssmh, tmp_path):
    home.sync()
    home.edit("cats/a.jpg", labels=["Tom"], tags=["asleep"])
    ssmh("export", "--xmp")
    ssmh("sync", home.folder, "--data-dir", "fresh")
    ssmh("export", "fresh.jsonl", "--data-dir", "fresh")
    records = map(json.loads, (tmp_path / "fresh.jsonl").read_text().splitlines())
    [record] = [each for each in records if each["id"] == "cats/a.jpg"]
    assert (record["labels"], record["text"]) == (["Tom"], {"tags": ["asleep"]})


def test_an_existing_sidecar_keeps_all_else(home, ssmh):
    sidecar = home / "c.xmp"
    own = ["-XMP:Rating=4", "-XMP:Title=Été", "-XMP-crs:Exposure2012=+0.5", "-XMP:Creator=Ann"]
    exiftool(*own, "-XMP:Subject=old", "-XMP:Subject=wrong", sidecar)
    home.sync()
    updating.tag(home.catalog, ["c.jpg"], ["new"], ["wrong"])
    exiftool("-overwrite_original", "-XMP:Subject+=later", sidecar)
    before = read_back(sidecar)
    assert ssmh("export", "--xmp").status == 0
    assert read_back(sidecar) == before | {"Subject": ["old", "new", "later"]}
    assert not (home / "c.jpg.xmp").exists()


def test_a_sidecar_that_is_damaged_or_a_link_is_left_as_it_is(home, ssmh):
    (home / "c.jpg.xmp").write_text("<x:xmpmeta><rdf:RDF>")
    (home / "cats/a.jpg.xmp").symlink_to(home / "cats/a.jpg")
    home.sync()
    home.edit("c.jpg", tags=["sea"])
    before = contents(home.folder)
    outcome = ssmh("export", "--xmp")
    assert outcome.status
    assert "2 sidecars were not written" in outcome.err
    assert contents(home.folder).items() > before.items()
