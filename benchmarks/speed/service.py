"""A real service with the Wiki model: loading it, searching it, its memory and its start-up."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import orjson

from benchmarks.markdown import table
from benchmarks.quality.data import WIKI
from benchmarks.speed.load import crowd, disturbed
from benchmarks.speed.mixing import BLOCK, Source, source
from benchmarks.speed.processes import Connection, Running, running, serving
from benchmarks.speed.timing import medians, seconds
from ssmh.models import ModelStore
from ssmh.service import Catalog
from ssmh.settings import Settings

SEARCH = "/v1/search/text"
NDJSON = "application/x-ndjson"
QUERIES = 600
BATCH = 100
Row = list[str]


def service(size: int, folder: Path) -> str:
    data = source(WIKI)
    settings = Settings(model_store=folder / "models", data_dir=folder / "data")
    ModelStore(settings).save(data.model)
    queries = [{"features": row.tolist()} for row in data.queries["text"][:QUERIES]]
    np.save(folder / "codes.npy", data.codes(size))
    width, floats = len(queries[0]["features"]), data.model.featurizers["image"].width
    with serving(settings) as server:
        searcher = _searcher(server, queries)
        medians({"warm": searcher}, QUERIES)
        empty = server.own_memory()
        rows = [_ingest(server, data, size)]
        _settle(settings)
        with running("benchmarks.speed.bare", folder / "codes.npy", width) as bare:
            rows.append(_whole_search(server, bare, queries))
        rows.append(_memory("after the load", server.own_memory() - empty, size, floats))
    with serving(settings) as server:
        medians({"warm": _searcher(server, queries)}, QUERIES)
        rows.append(_memory("after a restart", server.own_memory() - empty, size, floats))
        rows += _filters(server, queries)
        rows.append(_batch(server, queries))
    rows += _start_up(settings)
    bodies = [orjson.dumps(query) for query in queries]
    return "\n\n".join(
        [
            table([f"at {size:,} items", "ssmh", "beside", "ratio"], rows),
            crowd(settings, SEARCH, bodies),
            disturbed(settings, SEARCH, bodies, list(_requests(data, 20 * BLOCK, "more"))),
        ]
    )


def _requests(data: Source, size: int, prefix: str) -> Iterator[bytes]:
    """NDJSON bodies of 10,000 items, with each float32 written in the fewest digits."""
    for block, (rows, _) in enumerate(data.mixed(size)):
        yield b"\n".join(
            orjson.dumps(
                {"id": f"{prefix}{n}", "image": {"features": row}, "metadata": {"lot": n % 1000}},
                option=orjson.OPT_SERIALIZE_NUMPY,
            )
            for n, row in enumerate(rows, block * BLOCK)
        )


def _ingest(server: Running, data: Source, size: int) -> Row:
    def parse(lines: list[bytes]) -> None:
        for line in lines:
            json.loads(line)

    bodies = list(_requests(data, size, "item"))
    peer = sum(seconds(parse, body.split(b"\n")) for body in bodies)
    connection = Connection(server.port)
    started = time.perf_counter()
    indexed = sum(orjson.loads(connection.post("/v1/items", b, NDJSON))["indexed"] for b in bodies)
    own = time.perf_counter() - started
    assert indexed == size
    return [
        "durable NDJSON indexing",
        f"{own:.1f} s",
        f"`json.loads`: {peer:.1f} s",
        f"{own / peer:.1f}x the time",
    ]


def _settle(settings: Settings) -> None:
    with Catalog(settings) as catalog:
        catalog.settle()
    time.sleep(3)  # For the service to take up the last segment.


def _searcher(server: Running, queries: list[dict], **options: object) -> Callable[[int], bytes]:
    connection = Connection(server.port)
    bodies = [orjson.dumps(query | options) for query in queries]
    return lambda number: connection.post(SEARCH, bodies[number])


def _whole_search(server: Running, bare: Running, queries: list[dict]) -> Row:
    times = medians({"own": _searcher(server, queries), "bare": _searcher(bare, queries)}, QUERIES)
    own, peer = times.values()
    return [
        "a whole HTTP search, median",
        f"{own:.2f} ms",
        f"the bare route: {peer:.2f} ms",
        f"{own / peer:.1f}x the time",
    ]


def _memory(when: str, grown: int, size: int, floats: int) -> Row:
    own = grown / size
    return [
        f"memory per item, {when}",
        f"{own:.0f} bytes",
        f"its {floats} floats: {4 * floats:,} bytes",
        f"{4 * floats / own:.0f}x less",
    ]


def _filters(server: Running, queries: list[dict]) -> list[Row]:
    kept = {"0.1%": 1, "5%": 50, "50%": 500}
    rivals = {
        name: _searcher(server, queries, filter={"lot": {"lt": n}}) for name, n in kept.items()
    }
    first = {name: 1e3 * seconds(rival, 0) for name, rival in rivals.items()}
    times = medians(rivals | {"none": _searcher(server, queries)}, 200)
    return [
        [
            f"a filter that keeps {name}",
            f"{times[name]:.2f} ms ({first[name]:.0f} ms at its first use)",
            f"no filter: {times['none']:.2f} ms",
            f"{times[name] / times['none']:.1f}x the time",
        ]
        for name in kept
    ]


def _batch(server: Running, queries: list[dict]) -> Row:
    connection, single = Connection(server.port), _searcher(server, queries)
    body = orjson.dumps({"queries": queries[:BATCH]})
    rivals = {
        "batch": lambda _: connection.post(f"{SEARCH}/batch", body),
        "single": lambda _: [single(number) for number in range(BATCH)],
    }
    own, peer = medians(rivals, 20).values()
    return [
        f"a batch of {BATCH} queries",
        f"{own:.1f} ms",
        f"one by one: {peer:.1f} ms",
        f"{peer / own:.1f}x faster",
    ]


def _start_up(settings: Settings) -> list[Row]:
    def open_index() -> None:
        with Catalog(settings) as catalog:
            catalog.settle()

    def start_process() -> float:
        with serving(settings) as server:
            return server.start_seconds

    own = min(seconds(open_index) for _ in range(3))
    process = start_process()
    shutil.rmtree(settings.data_dir / "index")
    peer = seconds(open_index)
    rebuilt = process - own + peer
    return [
        [
            "start-up: the model and the index",
            f"{own:.2f} s",
            f"rebuilt from SQLite: {peer:.1f} s",
            f"{peer / own:.0f}x faster",
        ],
        [
            "start-up: the whole process",
            f"{process:.1f} s",
            f"with that rebuild instead: {rebuilt:.1f} s",
            f"{rebuilt / process:.1f}x faster",
        ],
    ]
