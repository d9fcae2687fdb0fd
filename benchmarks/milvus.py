"""ssmh's time and recall on a Milvus server, beside bare pymilvus, for docs/performance.md.

    python -m benchmarks.milvus URI [--items N] [--write]

It makes and drops collections whose names start with `benchmark_`. The items are drawn around
Corel5k's SigLIP features. Texts need the SigLIP model, but are encoded before they are timed.
"""

import argparse
import csv
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
import orjson
from pymilvus import MilvusClient
from threadpoolctl import threadpool_limits

from benchmarks.markdown import figure, publish, table
from benchmarks.quality.data import locate
from ssmh.datasets import Dataset
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.index import parse_filter
from ssmh.index.aims import for_scores
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.connection import LISTS, PROBES, Connection, Row
from ssmh.items import Input, Item, Picture, Tags, Text, Vector
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.service import Catalog
from ssmh.service.catalog import encode_stored, space_of
from ssmh.service.editing import indexing
from ssmh.service.searching import examples
from ssmh.service.searching.search import SearchOptions, search
from ssmh.settings import Settings

PREFIX, BARE = "benchmark", "benchmark_bare"
INDEXES, DEPTHS = ("FLAT", "IVF_SQ8"), (10, 100)
QUERIES = 16  # Of each kind.
LOTS, TAGGED_EVERY = 1000, 97  # Carriers of a word come first, so many would hide the other items.
SENTENCES = [
    *("a tiger walking through the grass", "boats on the water at sunset"),
    *("people on a busy street", "snow on a mountain under a clear sky"),
    *("a jet flying above the clouds", "the stone ruins of an old temple"),
    *("red flowers in a garden", "a bear standing in the water"),
    *("two horses grazing in a field", "birds sitting in a tree"),
    *("a bridge over a river", "palm trees on a quiet beach"),
    *("a train crossing a valley", "cars racing on a track"),
    *("a statue in front of a wall", "fish swimming over a coral reef"),
]


class Kind(NamedTuple):
    """Some queries, and the number of lots that their filter keeps."""

    modality: str
    inputs: Sequence[Input]
    lots: int = LOTS

    @property
    def filter(self) -> dict[str, Any] | None:
        return {"lot": {"lt": self.lots}} if self.lots < LOTS else None


class Photos:
    """The real photos. The last few are kept for queries."""

    def __init__(self, settings: Settings) -> None:
        arrays = np.load(locate("corel5k/corel5k_siglip.npz"))
        with locate("corel5k/items.csv").open(encoding="utf-8", newline="") as file:
            tags = {row["file"]: row["tags"].split(";") for row in csv.DictReader(file)}
        self._settings, self._options = settings, FeatureOptions(image_features="siglip")
        self._origin = choose_featurizer("image", [Picture(b"")], self._options, settings).origin
        features = np.vstack([arrays["more_image"], arrays["image"]]).astype(np.float32)
        order = np.random.default_rng(0).permutation(len(features))
        files = np.concatenate([arrays["more_files"], arrays["files"]])[order]
        self._real, self._asked = np.split(features[order], [-QUERIES])
        self._tags = [list(filter(None, tags[name])) for name in files]
        self._words = arrays["words"][:: len(arrays["words"]) // QUERIES][:QUERIES].tolist()

    def store_model(self) -> None:
        items = (self._item(n, row, self._tags[n]) for n, row in enumerate(self._real))
        options = TrainOptions(features=self._options)
        model, _ = train(Dataset.from_items(items), options, self._settings)
        ModelStore(self._settings).save(model)

    def items(self, count: int) -> Iterator[Item]:
        """Move a photo by differences of its neighbours and of strangers, which keeps clusters."""
        rng, real = np.random.default_rng(1), self._real
        lengths = np.linalg.norm(real, axis=1)
        neighbours = np.argsort(-real @ real.T / lengths, axis=1)[:, 1:31]
        for number in range(count):
            own, *strangers = rng.integers(len(real), size=3)
            near = real[rng.choice(neighbours[own], 4)]
            row = real[own] + [0.3, -0.3, 0.3, -0.3] @ near + [0.2, -0.2] @ real[strangers]
            row *= lengths[own] / np.linalg.norm(row)
            yield self._item(number, row, [] if number % TAGGED_EVERY else self._tags[own])

    def kinds(self) -> dict[str, Kind]:
        words, sentences = list(map(Text, self._words)), list(map(Text, SENTENCES))
        pictures = [Vector(row, self._origin) for row in self._asked]
        return {
            "a word": Kind("text", words),
            "a sentence": Kind("text", sentences),
            "a picture": Kind("image", pictures),
            "a sentence, filter keeps 60%": Kind("text", sentences, 600),
            "a word, filter keeps 5%": Kind("text", words, 50),
            "a picture, filter keeps 0.5%": Kind("image", pictures, 5),
        }

    def _item(self, number: int, features: np.ndarray, tags: list[str]) -> Item:
        inputs: dict[str, Input] = {"image": Vector(features.astype(np.float32), self._origin)}
        if tags:
            inputs["text"] = Tags(dict.fromkeys(tags, 1.0))
        return Item(str(number), inputs, (), {"lot": number % LOTS})


def measure(settings: Settings, client: Any, count: int) -> dict[str, str]:
    (photos := Photos(settings)).store_model()
    with ExitStack() as stack:
        catalogs = {}
        for index in INDEXES:
            changes = {"milvus_index": index, "milvus_collection": f"{PREFIX}_{index}"}
            catalogs[index] = stack.enter_context(Catalog(settings.model_copy(update=changes)))
            layout = rows.layout(space_of(catalogs[index].model()))
        with closing(Connection(settings)) as milvus:
            milvus.create(BARE, layout)
        taken, points, sample = _load(catalogs, client, photos.items(count))
        client.drop_collection(BARE)
        for name in map(_collection, catalogs.values()):
            client.flush(name)
            while client.describe_index(name, "point")["pending_index_rows"]:
                time.sleep(1)
            client.release_collection(name)  # So that no segment is still searched unindexed.
            client.load_collection(name)
        searches = [
            [name, *line]
            for name, kind in photos.kinds().items()
            for line in _searches(catalogs, client, kind, points)
        ]
    columns = [f"{who}, {k} hits" for k in DEPTHS for who in ("ssmh", "bare pymilvus")]
    rates = [[name, f"{count / seconds:,.0f}"] for name, seconds in taken.items()]
    mapped = fmean(_size([row[name] for name in layout.on_disk]) for row in sample)
    held = fmean(_size([row[name] for name in layout.fields]) for row in sample) - mapped
    sizes = {
        "the vector, with `FLAT`": 4 * layout.width,
        "the vector, with `IVF_SQ8`": layout.width + 8,
        "other fields that are held in memory": held,
        "fields that are mapped from disk": mapped,
    }
    return {
        "milvus": table([f"{count:,} items: time (recall)", "index", *columns], searches),
        "milvus-writes": table(["", "items a second"], rates),
        "milvus-size": table(["", "bytes an item"], [[k, f"{v:,.0f}"] for k, v in sizes.items()]),
    }


def _load(
    catalogs: dict[str, Catalog], client: Any, items: Iterator[Item]
) -> tuple[Counter[str], np.ndarray, list[Row]]:
    """Store all items in three ways, in turns. Returns the seconds, all vectors and some rows."""
    first, second = catalogs.values()
    model, taken, points = first.model(), Counter(), []
    while batch := list(islice(items, indexing.BATCH)):
        encoded = encode_stored(model, batch)
        entries = rows.entries(space_of(model), batch, encoded, rows.next_seqs(len(batch)))
        ready = [entry.row for entry in entries]
        points += [row["point"] for row in ready]
        ways = {
            "bare pymilvus, storing ready-made rows": partial(client.upsert, BARE, ready),
            "storing encoded items": partial(second.index.upsert, model.version, batch, encoded),
            "indexing, with checking and encoding": partial(indexing.upsert, first, batch),
        }
        taken.update({name: _timed(way)[0] for name, way in ways.items()})
    return taken, np.array(points), ready


def _searches(
    catalogs: dict[str, Catalog], client: Any, kind: Kind, points: np.ndarray
) -> Iterator[list[str]]:
    """ssmh is held against `exact=true`, and the peer against the largest of all dot products.

    The peer makes one search along ssmh's first direction, in the same collection, and no scores.
    """
    flat = catalogs["FLAT"]
    reader, space = flat.reader(flat.model()), space_of(flat.model())
    where = f"{rows.ranked_field(space, 'image')} == true"
    if kind.filter:
        conditions = parse_filter(kind.filter, 1)
        kept = expressions.translate(conditions, "not ({})".format, crowded=False).possible
        where = expressions.all_of([where, kept])
    params = {"metric_type": "IP", "params": {"nprobe": PROBES if kind.lots > 500 else LISTS}}

    def own(catalog: Catalog, given: Input, k: int, *, exact: bool = False) -> list[str]:
        options = SearchOptions(k, target="image", filter=kind.filter, exact=exact)
        return [hit["id"] for hit in search(catalog, kind.modality, given, options)["hits"]]

    def bare(catalog: Catalog, vector: np.ndarray, k: int) -> list[str]:
        [hits] = client.search(_collection(catalog), [vector], where, k, ["card"], params)
        return [rows.id_of({"key": key}) for key in hits.ids]

    found: dict[str, dict[tuple[int, int], list[tuple[float, float]]]] = {i: {} for i in INDEXES}
    for given in kind.inputs:
        reading = reader.read(kind.modality, given)
        request = reading.request or examples.by_examples(reader, [reading], [], "image")
        vector = np.pad(for_scores(request).gradient, (0, space.bits))
        order = np.argsort(-(points @ vector))
        largest = list(map(str, order[order % LOTS < kind.lots][: max(DEPTHS)]))
        best = own(flat, given, max(DEPTHS), exact=True)
        for index, catalog in catalogs.items():
            own(catalog, given, 1)  # This encodes a text.
            for k in DEPTHS:
                for side, (work, asked, truth) in enumerate(
                    [(own, given, best[:k]), (bare, vector, largest[:k])]
                ):
                    seconds, hits = _timed(partial(work, catalog, asked, k))
                    recall = len(set(hits) & set(truth)) / len(truth)
                    found[index].setdefault((k, side), []).append((seconds, recall))
    for index, cells in found.items():
        yield [f"`{index}`", *(_cell(*zip(*each, strict=True)) for each in cells.values())]


def _cell(seconds: Sequence[float], recalls: Sequence[float]) -> str:
    return f"{1e3 * median(seconds):.0f} ms ({figure(fmean(recalls))})"


def _collection(catalog: Catalog) -> str:
    return f"{catalog.settings.milvus_collection}_model_1"


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started, result = time.perf_counter(), work()
    return time.perf_counter() - started, result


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
    parser.add_argument("--items", type=int, default=40_000)
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, closing(MilvusClient(flags.uri)) as client:
        settings = Settings(
            model_store=Path(folder), milvus_uri=flags.uri, milvus_consistency="Session"
        )
        threadpool_limits(1, user_api="blas")  # As in a service.
        try:
            for name, text in measure(settings, client, flags.items).items():
                publish(name, text, write=flags.write)
        finally:
            for index in INDEXES:
                client.drop_alias(f"{PREFIX}_{index}_active")
            for name in client.list_collections():
                if name.startswith(f"{PREFIX}_"):
                    client.drop_collection(name)


if __name__ == "__main__":
    main()
