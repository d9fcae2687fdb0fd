"""`kill -9` at random moments of a sync, after every photo of a folder has been renamed."""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.library.folders import corel_photos, sync, synced
from benchmarks.markdown import table
from ssmh.files import sha256
from ssmh.service import Catalog
from ssmh.service.editing.items import patch
from ssmh.settings import Settings, to_environment

PHOTOS, AWAY, ROUNDS = 300, 30, 20


def measure(folder: Path) -> str:
    settings, library = synced(folder, corel_photos()[:PHOTOS]), folder / "photos"
    contents = {sha256(path): path.read_bytes() for path in library.iterdir()}
    with Catalog(settings) as catalog:
        for path in library.iterdir():
            patch(catalog, path.name, labels=[sha256(path)])
    chance, writing, killed, wrong = random.Random(0), 0.0, 0, 0
    for turn in range(ROUNDS + 1):
        # The photos swap names, some leave, and those that had left return.
        layout = {
            f"{n}.jpeg": each
            for n, each in enumerate(chance.sample(sorted(contents), PHOTOS - AWAY))
        }
        for path in library.iterdir():
            path.unlink()
        for name, digest in layout.items():
            (library / name).write_bytes(contents[digest])
        with _sync_until_it_writes(settings, library) as process:
            if turn:
                time.sleep(chance.uniform(0, writing))
                process.kill()
                killed += process.wait() < 0
            else:
                started = time.monotonic()
                process.wait()
                writing = time.monotonic() - started
        sync(settings, library)
        with Catalog(settings) as catalog:
            found = {(item.id, *item.labels) for item in catalog.index.scan()}
        wrong += len(found ^ set(layout.items()))
    header = ["syncs killed", "labelled photos", "items or labels wrong after the next sync"]
    return table(header, [[str(killed), str(PHOTOS), str(wrong)]])


def _sync_until_it_writes(settings: Settings, library: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "ssmh", "sync", str(library)]
    environment, quiet = os.environ | to_environment(settings), subprocess.DEVNULL
    process = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
    log = settings.data_dir / "items.sqlite-wal"
    while process.poll() is None and not (log.exists() and log.stat().st_size):
        time.sleep(0.002)
    return process
