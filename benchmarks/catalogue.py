"""Collections that start empty, through the service: `python -m benchmarks.catalogue`.

It measures what one learns, what idle ones cost, how a busy one slows another, and updates.
"""

import argparse
import csv
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.markdown import figure, publish, table
from benchmarks.speed.processes import Running, serving
from ssmh import Client
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.items import IMAGE, Picture
from ssmh.settings import Settings

OWN: dict[str, Any] = {"dimensions": {"image": 768, "text": 768}, "same_space": True}
TAUGHT, ASKED = (100, 300, 600), 150  # Training photos with words and a class; queries of a kind.


@contextmanager
def empty_service() -> Iterator[tuple[Running, Callable[[str], Client]]]:
    with tempfile.TemporaryDirectory() as folder:
        settings = Settings(model_store=Path(folder, "models"), data_dir=Path(folder, "data"))
        with serving(settings) as server:
            yield server, lambda name: Client(f"http://127.0.0.1:{server.port}", collection=name)


def average_precision(relevant: Sequence[bool]) -> float:
    found = np.array(relevant)
    return float((found.cumsum() / np.arange(1, len(found) + 1))[found].mean())


def settle(client: Client) -> None:
    """Wait for the trainings that the service starts by itself. This only reads."""
    quiet = time.monotonic()
    while time.monotonic() < quiet + 6:
        time.sleep(0.5)
        if any(task["status"] in ("queued", "running") for task in client.tasks()["tasks"]):
            quiet = time.monotonic()


def learning() -> str:
    folder = Path(os.environ["SSMH_TEST_DATA"], "corel5k")
    data = np.load(folder / "corel5k_siglip.npz")
    with (folder / "items.csv").open() as file:
        rows = {row["file"]: row for row in csv.DictReader(file)}
    tags = {name: row["tags"].split(";") for name, row in rows.items()}
    tested = dict(zip(data["files"].tolist(), data["image"], strict=True))
    others = dict(zip(data["more_files"].tolist(), data["more_image"], strict=True))
    rng = np.random.default_rng(0)
    taught, asked = (rng.permutation(list(each)).tolist() for each in (others, tested))
    side = choose_featurizer(IMAGE, [Picture(b"")], FeatureOptions("siglip"), Settings()).text_side
    assert side
    described = (*taught[: TAUGHT[-1]], *asked[:ASKED])
    captions = {name: side.encode(f"a photo of {', '.join(tags[name])}") for name in described}

    def measure(client: Client) -> list[str]:
        def found(query: NDArray[Any], modality: str) -> list[str]:
            options: dict[str, Any] = {"k": len(tested), "filter": {"test": True}, "target": IMAGE}
            return [hit["id"] for hit in client.search(query, modality=modality, **options)["hits"]]

        def of_class(name: str, hits: list[str]) -> float:
            own = rows[name]["labels"]
            return average_precision([rows[hit]["labels"] == own for hit in hits if hit != name])

        words = zip(data["words"], data["word_vectors"], strict=True)
        by_caption = {name: found(captions[name], "text") for name in asked[:ASKED]}
        columns = (
            [average_precision([w in tags[hit] for hit in found(v, "text")]) for w, v in words],
            [hits[0] == name for name, hits in by_caption.items()],
            [name in hits[:10] for name, hits in by_caption.items()],
            [of_class(name, hits) for name, hits in by_caption.items()],
            [of_class(name, found(tested[name], IMAGE)) for name in by_caption],
        )
        return [figure(float(np.mean(column))) for column in columns]

    with empty_service() as (_, connect), connect("shop") as client:
        client.create_collection(**OWN)
        client.index({"id": n, IMAGE: v, "metadata": {"test": True}} for n, v in tested.items())
        client.index({"id": name, IMAGE: vector} for name, vector in others.items())
        results = [["none: the plain cosine", *measure(client)]]
        for count in TAUGHT:
            client.index(
                {"id": n, IMAGE: others[n], "text": captions[n], "labels": [rows[n]["labels"]]}
                for n in taught[:count]
            )
            settle(client)
            results.append([str(count), *measure(client)])
    header = ("described photos", "a word, MAP", "a caption's photo first", "in the first ten")
    return table((*header, "a caption's class, MAP", "a photo's class, MAP"), results)


def products(count: int, width: int = 512) -> list[dict[str, Any]]:
    rows = np.random.default_rng(0).standard_normal((count, width), np.float32)
    return [
        {"id": f"p{n}", IMAGE: row, "metadata": {"price": n % 100, "brand": f"b{n % 20}"}}
        for n, row in enumerate(rows)
    ]


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cost() -> str:
    small, large = products(50), products(10_000)
    with empty_service() as (server, connect):

        def fill(name: str, items: list[dict[str, Any]]) -> float:
            with connect(name) as client:
                client.create_collection(dimensions={"image": 512, "text": 512}, same_space=True)
                taken = seconds(lambda: client.index(items))
                client.search(items[0][IMAGE], modality="text")
                return taken

        fill("quiet", small)
        server.wait_until_idle()
        before = server.memory()
        for number in range(200):
            fill(f"idle-{number}", small)
        at_once = server.memory() - before
        time.sleep(10)
        idle, used = server.memory() - before, server.processor_seconds()
        time.sleep(10)
        share = (server.processor_seconds() - used) / 10

        indexing = fill("busy", large)
        server.wait_until_idle()
        prices = [{"id": item["id"], "metadata": {"price": 100.5}} for item in large]
        updating = seconds(lambda: connect("busy").update(prices))
        server.wait_until_idle()

        def median_ms() -> float:
            with connect("quiet") as client:
                times = [seconds(lambda: client.search(small[0][IMAGE])) for _ in range(100)]
            return 1e3 * float(np.median(times))

        alone, stop = median_ms(), threading.Event()

        def flood(number: int) -> None:
            with connect("busy") as client:
                while not stop.is_set() and number % 2:
                    client.index(large[:1000])
                while not stop.is_set():
                    client.search_many([item[IMAGE] for item in large[:50]])

        threads = [threading.Thread(target=flood, args=(number,)) for number in range(16)]
        for thread in threads:
            thread.start()
        time.sleep(3)
        beside = median_ms()
        stop.set()
        for thread in threads:
            thread.join()
    rows = {
        "memory for 200 more collections of 50 items": f"{at_once / 1e6:.0f} MB at once, "
        f"{idle / 1e6:.0f} MB and {share:.0%} of a core when idle",
        "10,000 new prices": f"{updating:.2f} s, {updating / indexing:.2f} of the time to index",
        "a search beside 16 clients that flood another collection": f"{beside:.0f} ms, "
        f"against {alone:.1f} ms alone",
    }
    return table(("what", "measured"), rows.items())


def main() -> None:
    parts = {"learning": learning, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--write", action="store_true", help="Update the tables in the docs.")
    arguments = parser.parse_args()
    for name in arguments.parts:
        publish(f"collections-{name}", parts[name](), write=arguments.write)


if __name__ == "__main__":
    main()
