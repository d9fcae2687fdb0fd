"""Bytes per item and latency in Milvus Lite: python -m benchmarks.milvus_size DATA [ITEMS]

DATA's items are repeated under new ids until there are ITEMS of them.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import orjson

from ssmh.datasets import read_dataset
from ssmh.index import Encoded, records
from ssmh.index.milvus import rows
from ssmh.items import Item
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.service.catalog import Catalog, space_of
from ssmh.service.indexing import upsert
from ssmh.service.search import SearchOptions, search
from ssmh.settings import Settings

QUERIES = 50


def main(data: Path, count: int) -> None:
    dataset = read_dataset(data)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        local = Settings(model_store=folder / "models", data_dir=folder / "data", milvus_uri=None)
        model, _ = train(dataset.training_part(), TrainOptions(), local)
        ModelStore(local).save(model)
        prepared = [each for each in model.prepare(list(dataset.items())) if isinstance(each, Item)]
        items = [
            replace(item, id=f"{n:016d}") for n, item in enumerate(islice(cycle(prepared), count))
        ]
        file = folder / "milvus.db"
        with Catalog(local.model_copy(update={"milvus_uri": str(file)})) as catalog:
            print(f"{count:,} items, {model.options.bits} bits, embeddings of {model.width}")
            report_speed("Milvus Lite", catalog, items)
            print(f"Milvus Lite's file: {file.stat().st_size / count:,.0f} bytes per item")
            report_fields(catalog, items[: len(prepared)])
        with Catalog(local) as catalog:
            report_speed("Local", catalog, items)


def report_speed(name: str, catalog: Catalog, items: list[Item]) -> None:
    rate = len(items) / seconds(lambda: upsert(catalog, items))
    catalog.settle()
    medians = []
    for options in (SearchOptions(), SearchOptions(rescore=False)):
        times = [
            seconds(search, catalog, "image", item.inputs["image"], options)
            for item in items[:QUERIES]
        ]
        medians.append(1000 * statistics.median(times))
    print(
        f"{name}: {rate:,.0f} items/s indexed; search {medians[0]:.1f} ms, "
        f"{medians[1]:.1f} ms without re-scoring"
    )


def report_fields(catalog: Catalog, items: list[Item]) -> None:
    model = catalog.model()
    space = space_of(model)
    described = [rows.numbered(rows.describe(i, records.thumbnail_of(i)), 10**9) for i in items]
    stored = rows.with_codes(described, items, space, Encoded(*model.represent(items)))
    totals = {"memory": 0.0, "disk": 0.0}
    for field in stored[0]:
        mean = statistics.fmean(size(row[field]) for row in stored)
        place = "disk" if field in rows.layout(space).on_disk else "memory"
        totals[place] += mean
        print(f"  {field:10} {mean:8.1f}  {place}")
    print(f"Per item: {totals['memory']:,.0f} bytes in memory, {totals['disk']:,.0f} on disk")


def size(value: Any) -> int:
    match value:
        case bool():
            return 1
        case int():
            return 8
        case str():
            return len(value.encode())
        case list():
            return sum(map(size, value))
        case dict():
            return len(orjson.dumps(value))
    return len(value)


def seconds(work: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 20_000)
