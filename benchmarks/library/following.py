"""The time from a photo's arrival in a followed folder until a search finds it."""

import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.library.folders import corel_photos, synced
from benchmarks.markdown import table
from benchmarks.speed.processes import running
from benchmarks.speed.timing import seconds
from ssmh import Client
from ssmh.errors import InvalidInput

STOCK, DROPS, PAUSE_SECONDS = 1000, 10, 3


def measure(folder: Path) -> str:
    photos, library = corel_photos(), folder / "photos"
    settings = synced(folder, photos[:STOCK])
    with (
        running("ssmh", "serve", library, "--no-browser", "--port", settings=settings) as server,
        Client(f"http://127.0.0.1:{server.port}") as client,
    ):

        def is_found(name: str) -> bool:
            try:
                return bool(client.search({"text": name}, carried="only")["hits"])
            except InvalidInput:  # No item carries the word yet.
                return False

        _wait_until(lambda: not client.library()["stage"])
        whole, halved, early = [], [], 0
        for n, photo in enumerate(photos[STOCK : STOCK + DROPS]):
            shutil.copy(photo, library / f"whole{n}.jpeg")
            whole.append(seconds(_wait_until, partial(is_found, f"whole{n}")))
        for n, photo in enumerate(photos[-DROPS:]):
            content = photo.read_bytes()
            with (library / f"halved{n}.jpeg").open("wb", buffering=0) as file:
                file.write(content[: len(content) // 2])
                time.sleep(PAUSE_SECONDS)
                early += is_found(f"halved{n}")
                file.write(content[len(content) // 2 :])
            halved.append(seconds(_wait_until, partial(is_found, f"halved{n}")))
    cases = {"copied at once": whole, f"whose copy stalls halfway for {PAUSE_SECONDS} s": halved}
    rows = ([name, f"{median(each):.1f} s", f"{max(each):.1f} s"] for name, each in cases.items())
    header = [f"a photo among {STOCK:,}", "found after its last byte, median", f"worst of {DROPS}"]
    return f"{table(header, rows)}\n\nFound while half copied: {early}."


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.02)
