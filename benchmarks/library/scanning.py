"""A sync of a large folder in which nothing has changed."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from PIL import Image

from benchmarks.library.folders import corel_photos, sync, synced
from benchmarks.markdown import table
from benchmarks.speed.timing import seconds
from ssmh.settings import to_environment

FILES, PER_FOLDER, RUNS = 100_000, 200, 7
WALK = """
import os, sys
for folder, _, names in os.walk(sys.argv[1]):
    for name in names:
        os.stat(os.path.join(folder, name))
"""


def walk(root: Path) -> None:
    for folder, _, names in os.walk(root):
        for name in names:
            os.stat(os.path.join(folder, name))  # noqa: PTH116, PTH118


def measure(folder: Path) -> str:
    settings, library = synced(folder, corel_photos()[:PER_FOLDER]), folder / "photos"
    # Small copies of a few photos, so that the first sync finds their features in the cache.
    contents = []
    for path in library.iterdir():
        Image.open(path).resize((24, 16)).save(path)
        contents.append(path.read_bytes())
    for n in range(FILES - PER_FOLDER):
        path = library / f"{2000 + n // 5000}/trip {n // PER_FOLDER}/IMG_{n:06}.jpeg"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(contents[n % PER_FOLDER])
    sync(settings, library)

    opened: list[str] = []
    sys.addaudithook(lambda event, given: event == "open" and opened.append(str(given[0])))
    unchanged = sync(settings, library).plan.unchanged
    pictures = sum(path.startswith(f"{library}/") for path in opened)

    def run(*arguments: str) -> None:
        environment = os.environ | to_environment(settings)
        command = [sys.executable, *arguments, str(library)]
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)

    rivals = {
        "in a running process": (lambda: walk(library), lambda: sync(settings, library)),
        "as a command, with Python's start": (
            lambda: run("-c", WALK),
            lambda: run("-m", "ssmh", "sync"),
        ),
    }
    rows = []
    for name, pair in rivals.items():
        times = [[seconds(work) for work in pair] for _ in range(RUNS)]
        plain, own = map(median, zip(*times, strict=True))
        rows.append([name, f"{plain:.2f} s", f"{own:.2f} s", f"{own / plain:.1f}"])
    header = [f"{unchanged:,} unchanged files", "`os.walk` with `stat`", "a sync", "ratio"]
    return f"{table(header, rows)}\n\nPictures opened: {pictures}."
