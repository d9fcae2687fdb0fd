"""A folder's collection is found again, wherever ssmh is started."""

import shutil

import pytest

from ssmh.library import homes
from tests.library.home import photo


@pytest.fixture
def start(tmp_path, picture_models, ssmh, monkeypatch):
    """Run a command in a working directory. `photos/2021` has been synced from `first`."""

    def run(place, *arguments):
        (tmp_path / place).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / place)
        return ssmh(*arguments)

    for seed, name in enumerate(["2021/a.jpg", "2021/may/b.jpg", "2022/c.jpg"]):
        photo(tmp_path / "photos" / name, seed)
    for place in ("first", "second"):
        shutil.copytree(picture_models, tmp_path / place / "model_store")
    assert f"kept in {tmp_path}/first/data" in run("first", "sync", "../photos/2021").err
    return run


@pytest.mark.parametrize(
    ("folder", "counts"),
    [
        ("../photos/2021", "2 unchanged"),
        ("../link/../2021/", "2 unchanged"),
        ("../link", "2 unchanged"),
        ("../photos/2021/may", "1 unchanged"),
        ("../photos", "1 added, 2 updated"),
    ],
)
def test_any_spelling_and_any_relative_finds_the_home(start, tmp_path, folder, counts):
    (tmp_path / "link").symlink_to(tmp_path / "photos/2021")
    outcome = start("elsewhere", "sync", folder)
    assert counts in outcome.out
    assert f"kept in {tmp_path}/first/data" in outcome.err
    assert list((tmp_path / "elsewhere").iterdir()) == []


def test_another_programs_data_folder_is_no_collection(start, tmp_path):
    photo(tmp_path / "project/data/chart.png", 1)
    assert "2 unchanged" in start("project", "sync", "../photos/2021").out


@pytest.mark.parametrize("way", ["folder", "flag", "variable"])
def test_a_named_place_keeps_its_meaning_and_the_home_stays(start, tmp_path, monkeypatch, way):
    with monkeypatch.context() as patch:
        if way == "folder":
            (tmp_path / "second/data").mkdir()
        elif way == "variable":
            patch.setenv("SSMH_DATA_DIR", "data")
        outcome = start("second", "sync", "../photos/2021", *["--data-dir=data"] * (way == "flag"))
    assert "2 added" in outcome.out
    assert f"with other edits, is in {tmp_path}/first/data" in outcome.err
    assert f"kept in {tmp_path}/first/data" in start("elsewhere", "sync", "../photos/2021").err


def test_a_library_of_an_earlier_release_is_remembered_at_its_next_start(start):
    homes.homes_file().unlink()
    start("first", "sync", "../photos/2021")
    assert "2 unchanged" in start("elsewhere", "sync", "../photos/2021").out


def test_a_home_that_moved_is_missed_until_it_is_named(start, tmp_path):
    (tmp_path / "first").rename(tmp_path / "moved")
    for command in ("sync", "serve"):
        refused = start("elsewhere", command, "../photos/2021")
        assert refused.status == 2
        assert f"were kept in {tmp_path}/first/data" in refused.err
    assert list((tmp_path / "elsewhere").iterdir()) == []
    flags = ["--data-dir", "../moved/data", "--model-store", "../moved/model_store"]
    for given in (flags, []):
        assert "2 unchanged" in start("elsewhere", "sync", "../photos/2021", *given).out


def test_a_parent_of_two_libraries_asks_which(start, tmp_path):
    assert "ssmh remembers" in start("second", "sync", "../photos/2022").err
    refused = start("elsewhere", "sync", "../photos")
    assert all(f"{tmp_path}/{place}/data" in refused.err for place in ("first", "second"))
    chosen = start("elsewhere", "sync", "../photos", "--data-dir", "../first/data")
    assert (refused.status, chosen.status) == (2, 0)


def test_other_commands_name_the_flag_that_opens_a_library(start, tmp_path):
    flag = ["--data-dir", f"{tmp_path}/first/data"]
    assert f"{tmp_path}/photos/2021: {' '.join(flag)}" in start("elsewhere", "count").err
    assert start("elsewhere", "count", *flag).out.strip() == "2"
    assert list((tmp_path / "elsewhere").iterdir()) == []


def test_a_damaged_list_is_named_and_stops_no_collection_that_is_at_hand(start):
    homes.homes_file().write_text('{"/photos": [')
    refused = start("elsewhere", "sync", "../photos/2021")
    assert (refused.status, str(homes.homes_file()) in refused.err) == (2, True)
    assert "2 unchanged" in start("first", "sync", "../photos/2021").out
