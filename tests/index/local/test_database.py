import fcntl
import sqlite3
from contextlib import closing

import pytest

from ssmh.errors import Conflict
from ssmh.index.local.database import Database
from ssmh.locks import locked


def test_an_old_sqlite_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    with pytest.raises(Conflict, match=r"3\.32 or later"):
        Database(tmp_path / "items.sqlite")


def test_no_other_process_may_write_until_a_commit_and_its_checkpoint_have_ended(tmp_path):
    def is_free():
        with locked(tmp_path / "write.lock", wait=False) as free:
            return free

    seen = {}
    with closing(Database(tmp_path / "items.sqlite")) as database, database.writing() as db:
        db.set_trace_callback(lambda statement: seen.setdefault(statement, is_free()))
    assert seen == {"COMMIT": False}
    assert is_free()


def test_a_lock_is_taken_on_a_file_that_is_open_for_both_as_nfs_demands(tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(
        fcntl, "flock", lambda file, _: modes.append((file.readable(), file.writable()))
    )
    with locked(tmp_path / "lock", shared=True):
        assert modes == [(True, True)]
