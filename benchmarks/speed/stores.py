"""Collections that grow over HTTP. A work folder keeps each size, and all finished results."""

import base64
import json
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from benchmarks.speed.drawing import Floats
from benchmarks.speed.processes import Connection, serving
from benchmarks.speed.timing import seconds
from ssmh.models import Model, ModelStore
from ssmh.service import Catalog
from ssmh.settings import Settings

Json = dict[str, Any]


class Store(NamedTuple):
    """A filled collection, and what it took to fill from nothing."""

    size: int
    name: str  # Its sizes so far, on which its items depend.
    settings: Settings
    waited: float  # Seconds for the answers, and then for the index to be complete.
    processor: float  # The service's own seconds, with its compaction.
    segments: dict[str, int]  # The bytes of every segment that was ever written.


def settings_in(folder: Path) -> Settings:
    return Settings(model_store=folder / "models", data_dir=folder / "data")


def kept(path: Path, work: Callable[[], Any]) -> Any:
    """The result of `work`, which runs only if `path` does not hold it yet."""
    if not path.exists():
        result = json.dumps(work())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())


def kept_model(folder: Path, train: Callable[[], Model]) -> Model:
    models = ModelStore(settings_in(folder))
    if not models.active():
        models.save(train())
    return models.load(models.active())


def packed(row: Floats) -> str:
    return base64.b64encode(row.astype("<f4").tobytes()).decode()


def ndjson(items: Iterable[Json]) -> bytes:
    """An array is written as a list, with each float32 in the fewest digits."""
    return b"\n".join(orjson.dumps(item, option=orjson.OPT_SERIALIZE_NUMPY) for item in items)


def upsert(connection: Connection, body: bytes) -> None:
    failed = orjson.loads(connection.post("/v1/items", body, "application/x-ndjson"))["failed"]
    assert not failed, failed[0]


def folder_bytes(folder: Path, pattern: str = "*") -> int:
    return sum(path.stat().st_size for path in folder.rglob(pattern) if path.is_file())


def grown(
    folder: Path, sizes: Sequence[int], bodies: Callable[[Sequence[int]], Iterable[bytes]]
) -> Iterator[Store]:
    """Each size, as a copy of the one before with `bodies(the sizes so far)` loaded into it.

    `folder` holds the model.
    """

    def fill(own: Path, before: Store | None, reached: Sequence[int]) -> list[Any]:
        shutil.rmtree(own, ignore_errors=True)
        shutil.copytree(folder / "models", own / "models")
        settings = settings_in(own)
        waited, processor, segments = before[3:] if before else (0, 0, {})
        if before:
            shutil.copytree(before.settings.data_dir, settings.data_dir)
        with _watching(settings.data_dir / "index") as written:
            with serving(settings) as server:
                connection = Connection(server.port)
                server.wait_until_idle()
                processor -= server.processor_seconds()
                waited += sum(seconds(upsert, connection, body) for body in bodies(reached))
                processor += server.processor_seconds()
            with Catalog(settings) as catalog:
                processor -= time.process_time()
                waited += seconds(catalog.settle)
                processor += time.process_time()
        return [waited, processor, segments | written]

    store = None
    for count, size in enumerate(sizes, 1):
        name = "-".join(map(str, sizes[:count]))
        own = folder / "stores" / name
        load = kept(own / "load.json", partial(fill, own, store, sizes[:count]))
        yield (store := Store(size, name, settings_in(own), *load))


@contextmanager
def _watching(index: Path) -> Iterator[dict[str, int]]:
    """Note the size of each segment that appears. A segment is a folder that never changes."""
    sizes: dict[str, int] = {}
    stop = threading.Event()

    def look() -> None:
        for segment in index.glob("*"):
            with suppress(FileNotFoundError):
                sizes[segment.name] = max(sizes.get(segment.name, 0), folder_bytes(segment))

    def watch() -> None:
        while not stop.wait(0.1):
            look()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield sizes
    finally:
        stop.set()
        thread.join()
    look()
