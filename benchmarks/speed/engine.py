"""Recall, time and bytes at each size, beside peers that are tuned to the same recall."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import orjson

from benchmarks.speed import report
from benchmarks.speed.drawing import Floats, unit
from benchmarks.speed.peers import PEERS
from benchmarks.speed.photos import NEWEST, Photos
from benchmarks.speed.processes import Connection, Running, running, serving
from benchmarks.speed.recall import recall, shown
from benchmarks.speed.report import AFTER_WRITE, AGAIN, TARGET, TIMED
from benchmarks.speed.stores import (
    Json,
    Store,
    folder_bytes,
    grown,
    kept,
    kept_model,
    ndjson,
    packed,
    settings_in,
    upsert,
)
from benchmarks.speed.timing import medians, seconds
from ssmh.models import Model

SEARCH = "/v1/search/text"
ROUNDS = 8
ENOUGH, TOO_SLOW_MS = 0.99, 100  # Either ends a series of a peer's efforts.
RATE_ITEMS, RATE_ROUNDS = 5000, 2


def engine(name: str, sizes: Sequence[int], peers: Sequence[str], count: int, work: Path) -> Json:
    """Measure one data set, with `count` queries of a kind. Returns the results by size."""
    photos, folder, results = Photos(name), work / name, {}
    model = kept_model(folder, photos.train)
    rates = kept(folder / "results" / "rates.json", partial(_rates, photos, folder))
    print(f"{name}, items indexed in a second: {rates}", flush=True)
    for number, store in enumerate(grown(folder, sizes, photos.bodies), 1):
        print(f"{name}: {store.size:,} items were loaded in {store.waited:.0f} s", flush=True)
        trial = Trial(photos, model, store, sizes[:number], count, folder)
        own = folder / "results" / f"{store.name}, {count} queries"
        result = kept(own / "recall.json", trial.recalls)
        result |= kept(own / f"{'-'.join(['times', *peers])}.json", partial(trial.times, peers))
        results[store.size] = result | _bytes(store, photos.features[0].nbytes) | {"rates": rates}
        print(*report.tables({store.size: results[store.size]}).values(), sep="\n\n", flush=True)
    return results


@dataclass
class Trial:
    """One collection at one size."""

    photos: Photos
    model: Model
    store: Store
    sizes: Sequence[int]
    count: int
    folder: Path

    def queries(self) -> dict[str, list[Json]]:
        """The timed kinds get twice as many queries."""
        every = self.photos.queries(self.model, self.sizes)
        return {kind: each[: self.count * (1 + (kind in TIMED))] for kind, each in every.items()}

    def recalls(self) -> Json:
        """By kind and filter, each query's recalls. And by kind, the share of new true hits."""
        found: Json = {"recall": {}, "new": {}}
        first_new, few = (1 - NEWEST) * self.store.size, max(self.count // 4, 1)
        with serving(self.store.settings) as server:
            connection = Connection(server.port)
            for kind, queries in self.queries().items():
                path = SEARCH if "text" in queries[0] else "/v1/search/image"
                own = found["recall"][kind] = {}
                for turn, (name, where) in enumerate(self.photos.filters.items()):
                    asked = np.roll(queries, -turn * few)[:few] if where else queries
                    pairs = [recall(connection, path, q | {"filter": where}) for q in asked]
                    own[name] = [shares for shares, _ in pairs]
                    if not where:
                        ids = [int(hit["id"]) for _, hits in pairs for hit in hits]
                        found["new"][kind] = np.mean(np.array(ids) >= first_new)
                print(f"  {kind}:", *(f"{n} {shown(r)};" for n, r in own.items()), flush=True)
        return found

    def times(self, peers: Sequence[str]) -> Json:
        """By kind: each rival's milliseconds, and each peer's curve and its chosen point."""
        texts = {kind: [query["text"] for query in self.queries()[kind]] for kind in TIMED}
        truth = self._prepare_peers(peers, [text for each in texts.values() for text in each])
        found: Json = {"times": {}, "curves": {}, "chosen": {}}
        with ExitStack() as stack:
            server = stack.enter_context(serving(self.store.settings))
            ports = {
                name: stack.enter_context(
                    running("benchmarks.speed.peers", name, self._peers / name, self._vectors)
                ).port
                for name in peers
            }
            server.wait_until_idle()
            for kind, asked in texts.items():
                curves, chosen, rivals = {}, {}, {}
                for name, port in ports.items():
                    title = PEERS[name].title
                    curves[title] = _curve(port, PEERS[name].efforts, asked, truth)
                    chosen[title] = min(
                        curves[title], key=lambda point: (-min(point[0], TARGET), point[1])
                    )
                    rivals[title] = _searcher(port, asked, effort=chosen[title][2])
                found["curves"][kind], found["chosen"][kind] = curves, chosen
                found["times"][kind] = self._in_turns(server, asked, rivals)
                print(f"  {kind}, ms: {found['times'][kind]}", flush=True)
            found["held"], found["mapped"] = server.memory("RssAnon"), server.memory("RssFile")
        return found

    def _in_turns(self, server: Running, texts: list[str], peers: Json) -> dict[str, float]:
        connection, search = Connection(server.port), _searcher(server.port, texts)
        item = ndjson([{"id": "-1", "image": {"features": packed(self.photos.features[0])}}])
        # The turn in between lets ssmh see every query once more after the last write.
        rivals = {AFTER_WRITE: search, "between": search, AGAIN: search} | peers
        before = {AFTER_WRITE: lambda: upsert(connection, item)}
        times = medians(rivals, ROUNDS * len(texts), len(texts), before)
        connection.post("/v1/items/delete", orjson.dumps({"ids": ["-1"]}))
        return {name: round(times[name], 3) for name in (AGAIN, AFTER_WRITE, *peers)}

    @property
    def _peers(self) -> Path:
        return self.folder / "peers" / self.store.name

    @property
    def _vectors(self) -> Path:
        return self._peers / f"{self.count} queries.npz"

    def _prepare_peers(self, peers: Sequence[str], texts: list[str]) -> dict[str, list[int]]:
        """Build what is not kept yet, and return each text's ten best items by cosine."""

        @cache
        def rows() -> Floats:
            stages = (self.sizes[: number + 1] for number in range(len(self.sizes)))
            return np.vstack([unit(b) for sizes in stages for b, _ in self.photos.blocks(sizes)])

        def truth() -> dict[str, list[int]]:
            vectors = dict(zip(texts, self.photos.vectors(self.model, texts), strict=True))
            np.savez(self._vectors, **vectors)
            scores = np.array(list(vectors.values())) @ rows().T
            return dict(zip(vectors, np.argpartition(scores, -10)[:, -10:].tolist(), strict=True))

        def build(name: str) -> float:
            return seconds(PEERS[name].build, rows(), self._peers / name)

        for name in peers:
            (self._peers / name).mkdir(parents=True, exist_ok=True)
            took = kept(self._peers / name / "built.json", partial(build, name))
            print(f"  {PEERS[name].title} was built in {took:.0f} s", flush=True)
        return kept(self._vectors.with_suffix(".json"), truth) if peers else {}


def _searcher(port: int, texts: list[str], **options: object) -> Callable[[int], bytes]:
    connection = Connection(port)
    bodies = [orjson.dumps({"text": text, "k": 10} | options) for text in texts]
    return lambda number: connection.post(SEARCH, bodies[number % len(bodies)])


def _curve(port: int, efforts: Sequence, texts: list[str], truth: Json) -> list[tuple]:
    """A peer's recall at 10 and its milliseconds, with the effort that gave them."""
    points = []
    for series in efforts:
        for effort in series:
            search = _searcher(port, texts, effort=effort)
            found = [orjson.loads(search(number))["ids"] for number in range(len(texts))]
            right = [np.isin(truth[text], ids) for text, ids in zip(texts, found, strict=True)]
            took = 1e3 * np.median([seconds(search, number) for number in range(len(texts))])
            points.append((np.mean(right), took, effort))
            if np.mean(right) >= ENOUGH or took > TOO_SLOW_MS:
                break
    return points


def _bytes(store: Store, feature_bytes: int) -> Json:
    data = store.settings.data_dir
    index = folder_bytes(data / "index")
    return {
        "disk": folder_bytes(data) / store.size - feature_bytes,
        "index": index / store.size,
        "scanned": folder_bytes(data / "index", "*.faiss") / store.size,
        "rewritten": sum(store.segments.values()) / index,
        "loading": store.size / store.waited,
    }


def _rates(photos: Photos, folder: Path) -> dict[str, int]:
    """Items a second for each form of features. They take turns to add to a new collection."""
    forms = {"base64": packed, "JSON lists": lambda row: row}
    waited, sizes = dict.fromkeys(forms, 0.0), [0]
    with TemporaryDirectory(dir=folder) as scratch:
        shutil.copytree(folder / "models", Path(scratch, "models"))
        with serving(settings_in(Path(scratch))) as server:
            connection = Connection(server.port)
            for name in list(forms) * RATE_ROUNDS:
                sizes.append(sizes[-1] + RATE_ITEMS)
                body = b"\n".join(photos.bodies(sizes, forms[name]))
                server.wait_until_idle()
                waited[name] += seconds(upsert, connection, body)
    return {name: round(RATE_ROUNDS * RATE_ITEMS / took) for name, took in waited.items()}
