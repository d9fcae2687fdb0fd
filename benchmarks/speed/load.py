"""Searches under load: many clients, and one client beside heavy work."""

import base64
import io
import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import orjson
from PIL import Image

from benchmarks.markdown import table
from benchmarks.quality.data import locate
from benchmarks.speed.processes import Connection, serving
from benchmarks.speed.timing import seconds
from ssmh.datasets import read_dataset
from ssmh.models import ModelStore, TrainOptions, new_version, train
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.settings import Settings

CLIENTS = 16
SECONDS = 8


def crowd(settings: Settings, path: str, bodies: list[bytes]) -> str:
    """Each client has its own bodies. An error in any answer stops the benchmark."""
    rows = []
    for workers in (1, 2):
        with serving(settings, workers) as server, ThreadPoolExecutor(CLIENTS) as pool:
            time.sleep(3 * server.start_seconds + 6)  # The port opens before every worker is up.
            end = time.monotonic() + SECONDS
            work = [
                pool.submit(
                    _search_while,
                    server.port,
                    path,
                    bodies[client::CLIENTS],
                    lambda end=end: time.monotonic() < end,
                )
                for client in range(CLIENTS)
            ]
            times = np.concatenate([each.result() for each in work])
        rows.append(
            [f"`--workers {workers}`", f"{len(times) / SECONDS:,.0f}", *_percentiles(times)]
        )
    return table(
        [f"{CLIENTS} clients, no error", "searches a second", "median", "p99", "longest"], rows
    )


def disturbed(settings: Settings, path: str, bodies: list[bytes], loads: list[bytes]) -> str:
    """This changes the store."""

    def activate(port: int) -> None:
        connection = Connection(port)
        task = orjson.loads(connection.post(f"/v1/models/{other.version}/activate", b""))
        while task["status"] != "succeeded":
            assert task["status"] != "failed"
            time.sleep(0.5)
            task = orjson.loads(connection.get(f"/v1/tasks/{task['id']}"))
        time.sleep(1)  # The service takes up the new model and index.

    def load(port: int) -> None:
        connection = Connection(port)
        for body in loads:
            connection.post("/v1/items", body, "application/x-ndjson")

    models = ModelStore(settings)
    models.save(other := replace(models.load(models.active()), version=new_version()))
    with serving(settings) as server:
        rows = [
            ["nothing", *_beside(server.port, path, bodies, lambda _: time.sleep(3))],
            ["a bulk load", *_beside(server.port, path, bodies, load)],
            ["the activation of another model", *_beside(server.port, path, bodies, activate)],
        ]
    rows += _beside_pictures(settings.data_dir.parent / "pictures")
    return table(["one client's searches, beside", "median", "p99", "longest"], rows)


def _beside_pictures(folder: Path) -> list[list[str]]:
    """The Wiki model takes no pictures, so this one is of a thousand Corel5k photos."""
    settings = Settings(model_store=folder / "models", data_dir=folder / "data")
    dataset = read_dataset(locate("corel5k/items.csv")).take(np.arange(0, 4995, 5))
    ModelStore(settings).save(train(dataset, TrainOptions(), settings)[0])
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, dataset.items())
    photo = io.BytesIO()
    Image.open(locate("corel5k/images/1000.jpeg")).resize((4000, 3000)).save(
        photo, "JPEG", quality=92
    )
    item = {"id": "upload", "image": {"base64": base64.b64encode(photo.getvalue()).decode()}}

    def upload(port: int) -> None:
        connection, body = Connection(port), orjson.dumps({"items": [item]})
        for _ in range(100):
            connection.post("/v1/items", body)

    # The weights differ, so that no answer can be a remembered one.
    bodies = [orjson.dumps({"tags": {"sky": 1 + n / 1e4}}) for n in range(10_000)]
    searches = ("/v1/search/text", bodies)
    with serving(settings) as server:
        return [
            ["nothing (1,000 photos)", *_beside(server.port, *searches, lambda _: time.sleep(3))],
            ["12-megapixel uploads (1,000 photos)", *_beside(server.port, *searches, upload)],
        ]


def _beside(port: int, path: str, bodies: list[bytes], work: Callable[[int], None]) -> list[str]:
    worker = threading.Thread(target=work, args=(port,))
    worker.start()
    return _percentiles(_search_while(port, path, bodies, worker.is_alive, pause=0.005))


def _search_while(
    port: int, path: str, bodies: list[bytes], going: Callable[[], bool], pause: float = 0
) -> list[float]:
    connection, times = Connection(port), []
    for body in itertools.takewhile(lambda _: going(), itertools.cycle(bodies)):
        times.append(seconds(connection.post, path, body))
        if pause:
            time.sleep(pause)
    return times


def _percentiles(times: list[float]) -> list[str]:
    return [f"{1e3 * value:.1f} ms" for value in np.percentile(times, [50, 99, 100])]
