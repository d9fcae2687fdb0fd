"""ssmh beside bare pymilvus on one server, and its bytes per item, for docs/performance.md.

    python -m benchmarks.milvus URI [--items N] [--write]

It makes and drops collections whose names start with `benchmark_`. The items are blends of
Corel5k's DINOv2 features, and every second one has tags.
"""

import argparse
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import orjson
from pymilvus import MilvusClient
from threadpoolctl import threadpool_limits

from benchmarks.markdown import publish, table
from benchmarks.speed import tagged
from benchmarks.speed.timing import medians, seconds
from ssmh.index.milvus import rows
from ssmh.index.milvus.connection import PROBES, Connection, Row
from ssmh.index.shortlists import SHORTLIST
from ssmh.items import Item, Tags
from ssmh.service import Catalog, indexing
from ssmh.service.catalog import encode_stored, space_of
from ssmh.service.search import SearchOptions, search
from ssmh.settings import Settings

PREFIX, BARE = "benchmark", "benchmark_bare"
QUERIES = 30
DAY = 86_400


def measure(settings: Settings, client: Any, count: int) -> dict[str, str]:
    with Catalog(settings) as catalog, closing(Connection(settings)) as milvus:
        milvus.create(BARE, layout := rows.layout(space_of(catalog.model())))
        taken, sample = _index(catalog, client, tagged.blends(count))
    for name in (BARE, f"{PREFIX}_active"):
        client.flush(name)
        while client.describe_index(name, "code")["pending_index_rows"]:
            time.sleep(1)
    time.sleep(20)  # For the server to load the indexed segments in place of the growing ones.
    bare = count / taken.pop("bare")
    found = [
        [
            name,
            f"{count / own:,.0f} a second",
            f"{bare:,.0f}",
            f"{count / own / bare:.2f}x the rate",
        ]
        for name, own in taken.items()
    ]
    for level in ("Strong", "Session"):
        found += _searches(settings.model_copy(update={"milvus_consistency": level}), client)
    mapped = statistics.fmean(_size([row[name] for name in layout.on_disk]) for row in sample)
    held = statistics.fmean(_size(list(row.values())) for row in sample) - mapped
    each = max(taken.values()) / count
    sizes = [
        ["codes", "16 bytes", "16 GB"],
        ["all fields that are held in memory", f"{held:,.0f} bytes", f"{held:,.0f} GB"],
        ["fields that are mapped from disk", f"{mapped:,.0f} bytes", f"{mapped / 1e3:.1f} TB"],
        [
            "loading by one writer, at this rate",
            f"{1e3 * each:.2f} ms",
            f"{1e9 * each / DAY:.1f} days",
        ],
    ]
    return {
        "milvus": table([f"{count:,} items", "ssmh", "bare pymilvus", "ratio"], found),
        "size": table(["", "an item", "a billion items"], sizes),
    }


def _index(catalog: Catalog, client: Any, items: Iterator[Item]) -> tuple[Counter[str], list[Row]]:
    """Seconds for all items, by each of three ways in turns. The bare rows are ready-made."""
    model, taken = catalog.model(), Counter()
    while batch := list(islice(items, 2 * indexing.BATCH)):
        whole, stored = batch[: len(batch) // 2], batch[len(batch) // 2 :]
        encoded = encode_stored(model, batch)
        entries = rows.entries(space_of(model), batch, encoded, rows.next_seqs(len(batch)))
        ready = [entry.row for entry in entries]
        taken["bare"] += sum(seconds(client.upsert, BARE, ready[n::2]) for n in range(2))
        taken["storing encoded items"] += 2 * seconds(
            catalog.index.upsert, model.version, stored, encode_stored(model, stored)
        )
        taken["indexing, with checking and encoding"] += 2 * seconds(
            indexing.upsert, catalog, whole
        )
    return taken, ready


def _searches(settings: Settings, client: Any) -> Iterator[list[str]]:
    """The peer asks for the same number of rows as ssmh gathers, or for the plain ten nearest."""
    level = settings.milvus_consistency
    with Catalog(settings) as catalog:
        items = list(tagged.blends(QUERIES))
        codes = [code.tobytes() for code in catalog.model().represent(items)[0]]
        words = list(dict.fromkeys(tag for tags, _ in tagged.photos("train") for tag in tags))

        def bare(limit: int, field: str) -> Callable[[int], object]:
            params = {"metric_type": "HAMMING", "params": {"nprobe": PROBES}}
            return lambda n: client.search(
                BARE, [codes[n]], "", limit, [field], params, consistency_level=level
            )

        def own(modality: str, inputs: Sequence[Any], **options: Any) -> Callable[[int], object]:
            return lambda n: search(catalog, modality, inputs[n], SearchOptions(**options))

        pictures = [item.inputs["image"] for item in items]
        rivals = {
            "by features": own("image", pictures),
            "by a word": own("text", [Tags({word: 1.0}) for word in words]),
            "by features, not re-scored": own("image", pictures, rescore=False),
        }
        peers = {"ten": bare(10, "card"), "shortlist": bare(SHORTLIST, "vector")}
        times = medians(rivals | peers, QUERIES, turn=10)
    for name in rivals:
        beside = " / ".join(f"{times[peer]:.0f}" for peer in peers)
        ratios = " / ".join(f"{times[name] / times[peer]:.1f}x" for peer in peers)
        yield [
            f"`{level}` search {name}",
            f"{times[name]:.0f} ms",
            f"{beside} ms",
            f"{ratios} the time",
        ]


def _size(value: Any) -> int:
    match value:
        case bool():
            return 1
        case int():
            return 8
        case list():
            return sum(map(_size, value))
        case dict():
            return len(orjson.dumps(value))
    return len(value)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.milvus", description=__doc__)
    parser.add_argument("uri")
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, closing(MilvusClient(flags.uri)) as client:
        settings = Settings(
            model_store=Path(folder),
            milvus_uri=flags.uri,
            milvus_collection=PREFIX,
            ivf_threshold=flags.items,
        )
        tagged.store_model(settings)
        threadpool_limits(1, user_api="blas")  # As in a service.
        try:
            for name, text in measure(settings, client, flags.items).items():
                publish(name, text, write=flags.write)
        finally:
            client.drop_alias(f"{PREFIX}_active")
            for name in client.list_collections():
                if name.startswith(f"{PREFIX}_"):
                    client.drop_collection(name)


if __name__ == "__main__":
    main()
