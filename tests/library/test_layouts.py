"""Folders that other tools wrote, followed over time."""

import json
import shutil
from xml.etree import ElementTree

import pytest

from ssmh.datasets import ReadOptions
from ssmh.library import Library, Sync
from ssmh.library.listing import list_folder
from ssmh.library.sidecars import write_sidecars
from ssmh.library.status import sort_out
from ssmh.service.editing import items
from tests.datasets.helpers import fill, load, said
from tests.datasets.test_photo_tools import packet, tagged
from tests.library.home import WRITTEN, backdate, photo


def test_a_change_to_any_file_that_words_come_from_is_noticed(home):
    photo(home / "images/a.jpg", 1)
    facts = {"description": "Dusk", "photoTakenTime": {"timestamp": "86400"}}
    files = {"labels/a.txt": "0 .5 .5 .1 .1", "data.yaml": "names: [owl, fox]"}
    fill(home.folder, files | {"images/a.jpg.suppl.json": facts})
    home.sync()
    assert home.item("images/a.jpg").metadata == {"taken": "1970-01-02T00:00:00"}
    for change, labels in (
        ({"labels/a.txt": "1 .5 .5 .1 .1"}, {"fox"}),
        ({"data.yaml": "names: [owl, vixen]"}, {"vixen"}),
    ):
        fill(home.folder, change)
        home.sync()
        assert home.labels("images/a.jpg") == labels
    fill(home.folder, {"images/a.jpg.suppl.json": facts | {"description": "Dawn"}})
    home.sync()
    assert home.carriers("dawn") == {"images/a.jpg"}


def test_a_photo_that_the_captions_do_not_list_is_added_and_changes_no_other(home):
    photo(home / "shots/d.jpg", 1)
    fill(home.folder, {"captions.txt": "d.jpg#0\tA barn owl ."})
    home.index()
    photo(home / "new/b.jpg", 2)
    home.sync()
    assert {"shots/d.jpg", "new/b.jpg"} <= home.ids()
    assert (home.carriers("barn"), home.labels("shots/d.jpg")) == ({"shots/d.jpg"}, set())


@pytest.mark.parametrize("removed", ["iptc", "windows", "plain", "Birds"])
def test_a_removed_tag_stays_removed_for_whoever_reads_the_exported_sidecar(home, removed):
    files = {"a.jpg": tagged([(25, b"iptc")], {0x9C9E: "windows".encode("utf-16-le")})}
    fill(
        home.folder,
        files
        | {
            "a.txt": "plain",
            "a.xmp": packet(dc_subject=["iptc"], lr_hierarchicalSubject=["Birds|owl"]),
        },
    )
    home.sync()
    kept = {"iptc", "windows", "plain", "Birds", "owl"} - {removed}
    assert home.tags("a.jpg") == kept | {removed}
    home.edit("a.jpg", tags=kept)
    for _ in range(2):  # The second time, the item no longer differs from its source.
        assert all(reason is None for _, reason in write_sidecars(home.catalog))
        assert {word[1:] for word in said(load(home.folder))["a.jpg"]} == kept
        home.sync()


def test_a_sync_takes_the_flags_for_reading(home):
    photo(home / "1999/a.jpg", 1)
    home.sync()
    assert home.labels("1999/a.jpg") == set()
    Sync(home.catalog, Library(home.folder, options=ReadOptions(folder_labels=True))).run()
    assert home.labels("1999/a.jpg") == {"1999"}


def test_a_change_in_the_middle_of_a_long_vector_is_noticed(home):
    def stamp(middle):
        sound = {"features": [0.0] * 600 + [middle] + [0.0] * 600}
        row = {"id": "c", "image": {"file": "c.jpg"}, "sound": sound}
        (home / "items.jsonl").write_text(json.dumps(row))
        return list_folder(Library(home.folder), home.catalog.settings).files["c"].stamp

    assert stamp(1.0) == stamp(1.0) != stamp(2.0)


def export(home):
    assert all(reason is None for _, reason in write_sidecars(home.catalog))


def listed_in(path, name):
    root = ElementTree.parse(path).getroot()
    return [entry.text for entry in root.iterfind(f".//{{*}}{name}/*/*")]


def test_an_export_keeps_the_hierarchies_in_step_with_the_keywords(home):
    old = packet(
        dc_subject=["Paris", "owl"],
        lr_hierarchicalSubject=["Places|France|Paris", "Birds|owl", "darktable|exported"],
        digiKam_TagsList=["Places/France/Paris", "Birds/owl"],
    )
    fill(home.folder, {"c.jpg.xmp": old})
    home.sync()
    home.edit("c.jpg", tags=["Places", "France", "owl", "dog"], labels=["pets"])
    export(home)
    path, new = home / "c.jpg.xmp", ["dog", "pets"]
    assert listed_in(path, "subject") == ["Places", "France", "owl", *new]
    assert listed_in(path, "TagsList") == ["Places/France", "owl", *new]
    assert listed_in(path, "hierarchicalSubject")[:3] == [
        "Places|France",
        "owl",
        "darktable|exported",
    ]
    assert said(load(home.folder))["c.jpg"] == ["#Places", "#France", "#owl", "#dog", "@pets"]


def test_an_export_touches_neither_a_raw_files_sidecar_nor_a_bundle(home, ssmh):
    inside = photo(home / "P.photoslibrary/originals/0/x.jpg", 8)
    fill(home.folder, {"c.CR2": b"II*\0", "c.xmp": (raws := packet(dc_subject=["owl", "fox"]))})
    home.sync()
    for name in ("c.jpg", "P.photoslibrary/originals/0/x.jpg"):
        home.edit(name, tags=["owl", "dog"])
    assert "1 photos lie in a photo manager's own folder" in ssmh("export", "--xmp").err
    assert (home / "c.xmp").read_bytes() == raws
    assert list(inside.parent.iterdir()) == [inside]
    assert said(load(home.folder))["c.jpg"] == ["#owl", "#dog"]


def test_an_undated_photo_has_its_files_time_which_never_overrules_a_person(home):
    home.sync()
    home.edit("c.jpg", metadata={"taken": "1975"})
    for name in ("c.jpg", "cats/a.jpg"):
        backdate(home / name)
    home.move("c.jpg", "d.jpg")
    home.sync()
    assert home.item("cats/a.jpg").metadata == {"taken": WRITTEN}
    assert home.item("d.jpg").metadata == {"taken": "1975"}
    assert items.page(home.catalog, None, 1, "newest")["items"][0]["id"] == "cats/b.jpg"


def test_an_earlier_releases_library_gains_dates_and_words_and_keeps_features_and_edits(
    home, extracted
):
    names = [f"Fotos von 2019/IMG-2019030{day}-WA0001.jpg" for day in (1, 2)]
    for seed, name in enumerate(names):
        photo(home / name, 20 + seed, xmp=packet(dc_title=["Regatta"]))
    home.sync()
    old = list(home.catalog.index.scan(thumbnails=True))
    for item in old:  # As that release read them.
        item.original = item.original._replace(stamp=item.original.stamp.rpartition(" ")[0])
        item.metadata, item.labels = {}, tuple(item.id.split("/")[:-1])
        item.inputs.pop("text", None)
    home.catalog.store(old, home.catalog.model())
    home.edit(names[0], labels=["boats"], tags=["mine"], metadata={"taken": "1999"})
    shutil.rmtree(home.catalog.settings.cache_dir)
    extracted.clear()
    home.sync()
    edited, plain = map(home.item, names)
    assert (edited.labels, edited.metadata) == (("boats",), {"taken": "1999"})
    assert (plain.labels, plain.metadata) == ((), {"taken": "2019-03-02"})
    assert (home.carriers("regatta"), home.carriers("mine")) == (set(names), {names[0]})
    assert not extracted
    assert not home.sync().has_work


def test_a_healthy_folder_has_notes_but_no_trouble(home):
    photo(home / "2019/a.jpg", 5)
    files = {"a.mov": b"film", "notes.txt": "Call Ines", "d.jpg": tagged([(25, b"caf\xe9")])}
    fill(home.folder, files)
    trouble, notes = sort_out(home.sync().problems)
    assert trouble == []
    assert "not taken for labels: dates (2019)" in "".join(notes)
    fill(home.folder, {"c.xmp": "<broken"})
    [trouble], _ = sort_out(home.sync().problems)
    assert trouble.startswith("c.xmp: Its tags were not read.")
