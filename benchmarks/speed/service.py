"""A real service with the Wiki model: loading it, searching it, its memory and its start-up."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import orjson

from benchmarks.markdown import table
from benchmarks.quality.data import FILES, WIKI, locate
from benchmarks.speed.drawing import BLOCK, Floats, around
from benchmarks.speed.load import crowd, disturbed
from benchmarks.speed.processes import Connection, Running, running, serving
from benchmarks.speed.recall import recall, shown
from benchmarks.speed.stores import Json, Store, grown, kept_model, ndjson, packed, settings_in
from benchmarks.speed.timing import TURN, medians, seconds
from ssmh.datasets import Dataset, read_dataset
from ssmh.datasets.dataset import dense
from ssmh.models import Model, TrainOptions, train
from ssmh.service import Catalog
from ssmh.settings import Settings, load_settings

SEARCH = "/v1/search/text"
QUERIES, EXACT_QUERIES = 600, 200  # Misses gather in a few queries, so recall needs many.
BATCH = 100
LABELLED = 0.1
Row = list[str]

_seeds = count()


def service(size: int, folder: Path) -> dict[str, str]:
    small, store = _stores([size // 10, size], folder).values()
    floats, asked = _real("image", "train").shape[1], _real("text", "test").shape[1]
    rows = [["durable NDJSON indexing", f"{store.waited:.0f} s", "", ""]]
    with serving(store.settings) as server, serving(small.settings) as smaller:
        with running("benchmarks.speed.bare", size, asked) as bare:
            rows.append(_whole_search(server, bare))
        medians({"warm": _searcher(smaller)}, QUERIES)
        # Memory is read first, because an exact search maps every file.
        memory = (server.memory() - smaller.memory()) / (size - size // 10)
        rows += [["its recall at 10 / 100", _recall(server, EXACT_QUERIES), "", ""]]
        rows.append(_memory(memory, floats))
        rows += _filters(server)
        rows.append(_batch(server))
        rows += (_reading(path, server, smaller, size // 10) for path in ("review", "stats"))
    print(table([f"at {size:,} items", "ssmh", "beside", "ratio"], rows), flush=True)
    bodies = list(map(orjson.dumps, _queries(10 * BLOCK)))
    crowded = crowd(store.settings, SEARCH, bodies)
    copy = _copy_of(store, folder / "changed")
    rows += _start_up(copy)
    more = list(_bodies([size, size + size // 10]))
    return {
        "service": table([f"at {size:,} items", "ssmh", "beside", "ratio"], rows),
        "service-crowded": crowded,
        "service-disturbed": disturbed(copy, SEARCH, bodies, more),
    }


def scale(size: int, largest: int, folder: Path) -> str:
    """The whole service at two sizes. Their searches are timed in turns."""
    stores = _stores([size // 10, size, largest], folder)
    with serving(stores[size].settings) as small, serving(stores[largest].settings) as large:
        servers = {size: small, largest: large}
        times = medians({n: _searcher(server) for n, server in servers.items()}, QUERIES)
        measures: dict[str, tuple[str, Callable[[int], float]]] = {
            "loading an item": ("µs", lambda n: 1e6 * stores[n].waited / n),
            "the same, in the service's processor time": (
                "µs",
                lambda n: 1e6 * stores[n].processor / n,
            ),
            "a restart": ("s", lambda n: servers[n].start_seconds),
            "a whole HTTP search, median": ("ms", times.__getitem__),
            "the process's memory, held and mapped": ("MB", lambda n: servers[n].memory() / 1e6),
        }
        rows = [
            [name, f"{_rounded(of(largest))} {unit}", f"{of(largest) / of(size):.2f}x"]
            for name, (unit, of) in measures.items()
        ]
        rows.append(["recall at 10 / 100", _recall(large, EXACT_QUERIES // 10), ""])
    return table(["", f"{largest:,} items", f"beside {size:,}"], rows)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@cache
def _part(split: str) -> Dataset:
    whole = read_dataset(locate(FILES[WIKI]))
    return whole.take((np.array(whole.splits) == "test") == (split == "test"))


def _real(modality: str, split: str) -> Floats:
    return dense(_part(split).columns[modality])


def _train() -> Model:
    part = _part("train")
    known = np.random.default_rng(0).random(len(part)) < LABELLED
    labels = [own if keep else () for own, keep in zip(part.labels, known, strict=True)]
    return train(replace(part, labels=labels), TrainOptions(), load_settings())[0]


def _bodies(sizes: Sequence[int]) -> Iterator[bytes]:
    start, stop = (0, *sizes)[-2:]
    for block, (rows, _) in enumerate(around(_real("image", "train"), stop - start, start)):
        yield ndjson(
            {"id": str(n), "image": {"features": packed(row)}, "metadata": {"lot": n % 1000}}
            for n, row in enumerate(rows, start + block * BLOCK)
        )


def _stores(sizes: Sequence[int], folder: Path) -> dict[int, Store]:
    kept_model(folder, _train)
    return {store.size: store for store in grown(folder, sizes, _bodies)}


def _queries(number: int) -> list[Json]:
    """Drawn around the test texts, and new at each call, so that no answer is a remembered one."""
    blocks = around(_real("text", "test"), number, next(_seeds))
    return [{"features": row} for rows, _ in blocks for row in rows.tolist()]


def _recall(server: Running, number: int) -> str:
    connection, queries = Connection(server.port), _queries(number)
    return shown([recall(connection, SEARCH, query)[0] for query in queries])


def _copy_of(store: Store, folder: Path) -> Settings:
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(store.settings.data_dir.parent, folder)
    return settings_in(folder)


def _reading(name: str, server: Running, smaller: Running, size: int) -> Row:
    connections = {"own": Connection(server.port), "peer": Connection(smaller.port)}
    rivals = {key: lambda _, c=each: c.get(f"/v1/{name}") for key, each in connections.items()}
    own, peer = medians(rivals, 7, turn=1).values()
    beside = f"at {size:,} items: {_rounded(peer)} ms"
    return [f"`GET /v1/{name}`", f"{_rounded(own)} ms", beside, f"{own / peer:.1f}x the time"]


def _searcher(
    server: Running, number: int = QUERIES + TURN, **options: object
) -> Callable[[int], bytes]:
    """Each of so many calls sends another query."""
    connection = Connection(server.port)
    bodies = [orjson.dumps(query | options) for query in _queries(number)]
    return lambda _: connection.post(SEARCH, bodies.pop())


def _whole_search(server: Running, bare: Running) -> Row:
    times = medians({"own": _searcher(server), "bare": _searcher(bare)}, QUERIES)
    own, peer = times.values()
    return [
        "a whole HTTP search, median",
        f"{own:.2f} ms",
        f"the bare route: {peer:.2f} ms",
        f"{peer / own:.1f}x as fast",
    ]


def _memory(own: float, floats: int) -> Row:
    return [
        "memory per item, held and mapped",
        f"{own:.0f} bytes",
        f"its {floats} floats: {4 * floats:,} bytes",
        f"{own / (4 * floats):.2f}x as much",
    ]


def _filters(server: Running) -> list[Row]:
    kept = {"0.1%": 1, "5%": 50, "50%": 500}
    rivals = {name: _searcher(server, filter={"lot": {"lt": n}}) for name, n in kept.items()}
    first = {name: 1e3 * seconds(rival, 0) for name, rival in rivals.items()}
    times = medians(rivals | {"none": _searcher(server)}, 200)
    return [
        [
            f"a filter that keeps {name}",
            f"{times[name]:.2f} ms ({first[name] / times[name]:.1f}x that at its first use)",
            "no filter",
            f"{times[name] / times['none']:.1f}x the time",
        ]
        for name in kept
    ]


def _batch(server: Running) -> Row:
    connection, single = Connection(server.port), _searcher(server, 2 * TURN * BATCH)
    bodies = [orjson.dumps({"queries": _queries(BATCH)}) for _ in range(2 * TURN)]
    rivals = {
        "batch": lambda _: connection.post(f"{SEARCH}/batch", bodies.pop()),
        "single": lambda _: [single(number) for number in range(BATCH)],
    }
    own, peer = medians(rivals, TURN).values()
    return [
        f"a batch of {BATCH} queries",
        f"{own:.1f} ms",
        "one by one",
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
