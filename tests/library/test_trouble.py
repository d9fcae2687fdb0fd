"""The status reports trouble, and only trouble."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from ssmh.library import Library, following
from ssmh.library.status import read_status, sort_out
from tests.library.home import photo
from tests.server import COMMAND, Server, wait_until

LOGS = {"version": 1}


def status(server):
    return server.json("GET", "/v1/library")


def items(server):
    return server.json("GET", "/v1/stats")["items"]


@pytest.mark.parametrize("name", ["metadata.jsonl", "cats/metadata.jsonl", "captions.jsonl"])
def test_a_manifest_whose_only_line_is_broken_is_a_problem(home, name):
    (home / name).write_text('{"file_name": "a.jpg", "text": "sea",}\n')
    [problem], _ = sort_out(home.sync().problems)
    assert f"{name} line 1: Skipped. It is not valid JSON" in problem
    assert len(home.ids()) == 3


def test_a_healthy_folder_has_notes_but_no_problem(home):
    photo(home / "2021/DCIM/100CANON/IMG_1.jpg", 5)
    others = {"log.jsonl": "{cut", "budget.csv": "a,b\n1,2", "metadata.jsonl": "", "a.mov": "x"}
    for name, content in others.items():
        (home / name).write_text(content)
    problems, notes = sort_out(home.sync().problems)
    assert notes and not problems


@pytest.mark.parametrize(
    ("program", "cause"),
    [("exit 1", "failed"), ("kill -9 $$", "was killed"), (None, "could not start")],
)
def test_a_follower_that_keeps_dying_shows(home, settings, monkeypatch, program, cause):
    def spawn(*_):
        if not program:
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))
        return subprocess.Popen(["sh", "-c", program])

    monkeypatch.setattr(following.worker, "spawn", spawn)
    settings = settings.model_copy(update={"library": home.folder})
    with following.following(settings, Library(home.folder), None, LOGS):
        assert cause in wait_until(lambda: read_status(settings)["error"])


def test_a_fault_that_nobody_foresaw_shows_and_ends_no_follower(home, settings, monkeypatch):
    def pause(_):
        raise KeyboardInterrupt

    follower = following.Follower(home.catalog, Library(home.folder), None)
    monkeypatch.setattr(follower._changed, "wait", pause)
    monkeypatch.setattr(following, "Sync", lambda *_, **__: 1 / 0)
    with pytest.raises(KeyboardInterrupt):
        follower.run()
    told = read_status(settings.model_copy(update={"library": home.folder}))
    assert "ZeroDivisionError" in told["error"]


@pytest.mark.slow
def test_a_full_disk_is_told_searches_go_on_and_a_restart_works(home, settings, tmp_path):
    """The data folder is a small disk in a mount namespace, which a sleeping process holds."""
    (disk := tmp_path / "disk").mkdir()
    mounting = f"mount -t tmpfs -o size=6m tmpfs {disk} && echo && exec sleep 600"
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("needs Linux's unshare and nsenter")
    command = ["unshare", "-Urm", "sh", "-c", mounting]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            if not holder.stdout.readline():
                pytest.skip("may not mount a tmpfs")
            inside = ["nsenter", "-U", "-m", "--preserve-credentials", f"-t{holder.pid}"]
            filler = Path(f"/proc/{holder.pid}/root{disk}/filler")
            settings = settings.model_copy(update={"data_dir": disk / "data", "scan_seconds": 1})
            with Server(settings, home.folder, command=(*inside, *COMMAND, "serve")) as server:
                run_out_of_room(server, home, filler)
        finally:
            holder.kill()


def run_out_of_room(server, home, filler):
    def fill():
        with filler.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
            while True:
                file.write(bytes(4096))

    def check():
        assert "full" in wait_until(lambda: status(server)["error"])
        assert server.hits("text", tags=["cats"])[0]["id"].startswith("cats/")

    wait_until(lambda: items(server) == 3 and not status(server)["stage"])
    fill()
    photo(home / "late.jpg", 9)
    check()
    assert server.stop() == 0
    fill()
    for seed in range(40):
        photo(home / f"later/{seed}.jpg", 10 + seed)
    server.start()
    check()
    filler.unlink()
    wait_until(lambda: items(server) == 44 and not status(server)["error"])
    assert "Traceback" not in server.log()
