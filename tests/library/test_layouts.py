"""Folders that other tools wrote, followed over time."""

import json

import pytest

from ssmh.datasets import ReadOptions
from ssmh.library import Library, Sync
from ssmh.library.listing import list_folder
from ssmh.library.sidecars import write_sidecars
from tests.datasets.helpers import fill, load, said
from tests.datasets.test_photo_tools import packet, tagged
from tests.library.home import photo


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
