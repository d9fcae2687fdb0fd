import os
import shutil
import sys

import pytest

from ssmh.library.watching import watch

pytestmark = pytest.mark.slow


def settle(changed):
    assert changed.wait(5)
    for _ in range(20):
        changed.clear()
        if not changed.wait(0.7):
            return
    pytest.fail("An idle folder keeps reporting changes.")


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems refuse such a name.")
def test_a_name_that_is_not_utf8_does_not_stop_the_watch(tmp_path):
    (odd := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    changed = watch(tmp_path, [])
    for folder in (odd, tmp_path):
        settle(changed)
        (folder / "a.jpg").write_bytes(b"x")
        assert changed.wait(5)


def test_a_folder_that_was_replaced_or_moved_in_is_watched(tmp_path):
    (folder := tmp_path / "photos").mkdir()
    changed = watch(folder, [])
    for target in (folder, folder, folder / "album"):
        settle(changed)
        (tmp_path / "new/inner").mkdir(parents=True)
        shutil.rmtree(target, ignore_errors=True)
        (tmp_path / "new").rename(target)
        settle(changed)
        (target / "inner/a.jpg").write_bytes(b"x")
        assert changed.wait(5)


def test_reading_and_hidden_or_own_files_are_no_change(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "0.jpg").write_bytes(b"x")
    changed = watch(tmp_path, [str(tmp_path / "data")])
    settle(changed)
    (tmp_path / "0.jpg").read_bytes()
    for name in (".DS_Store", "data/items.sqlite"):
        (tmp_path / name).write_bytes(b"x")
    assert not changed.wait(1)
