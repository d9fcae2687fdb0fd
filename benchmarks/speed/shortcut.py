"""What `ssmh.api.shortcut` saves: the CPU time of a one-word search with it and without it.

Run `python -m benchmarks.speed.shortcut`. The application is called in this process, so the time
leaves out the socket and the HTTP parser.
"""

import asyncio
import tempfile
import time
from pathlib import Path

import numpy as np
import orjson
from starlette.types import ASGIApp, Message

from ssmh.api.app import create_app
from ssmh.api.shortcut import Shortcut
from ssmh.datasets import Dataset
from ssmh.items import Item, Tags, Vector
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.settings import Settings

ITEMS, TRAINING_ITEMS, WORDS, WIDTH = 5000, 600, 50, 64
ROUNDS, SEARCHES = 7, 400


def fill(settings: Settings) -> None:
    """Store a model and random items, whose features are the sum of their three tags' vectors."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(WORDS, WIDTH))
    items = []
    for number in range(ITEMS):
        words = rng.choice(WORDS, 3, replace=False)
        image = Vector((vectors[words].sum(axis=0) + rng.normal(size=WIDTH)).astype(np.float32))
        tags = Tags({f"word{word}": 1.0 for word in words})
        items.append(Item(str(number), {"image": image, "text": tags}))
    model, _ = train(Dataset.from_items(items[:TRAINING_ITEMS]), TrainOptions(), settings)
    ModelStore(settings).save(model)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, items)


async def search_seconds(app: ASGIApp, word: int) -> float:
    """The CPU time of one search, which runs on this thread from start to end."""
    body = orjson.dumps({"tags": [f"word{word}"]})
    scope = {
        "type": "http",
        "method": "POST",
        "path": "/v1/search/text",
        "raw_path": b"/v1/search/text",
        "query_string": b"",
        "headers": [(b"host", b"127.0.0.1:8000"), (b"content-length", b"%d" % len(body))],
    }

    async def receive() -> Message:
        return {"type": "http.request", "body": body}

    async def send(message: Message) -> None:
        assert message.get("status", 200) == 200

    started = time.thread_time()
    await app(scope, receive, send)
    return time.thread_time() - started


async def compare(settings: Settings) -> None:
    """Search through both applications in turn, and print each round's medians."""
    direct, routed = create_app(settings), create_app(settings)
    routed.user_middleware = [each for each in routed.user_middleware if each.cls is not Shortcut]
    async with direct.router.lifespan_context(direct):
        routed.state.service = direct.state.service
        for number in range(ROUNDS + 1):
            # The two use different words, so that neither warms the CPU's cache for the other.
            times = [
                (
                    await search_seconds(direct, word % WORDS),
                    await search_seconds(routed, (word + WORDS // 2) % WORDS),
                )
                for word in range(SEARCHES)
            ]
            with_it, without = 1e3 * np.median(times, axis=0)
            if number:  # The first round warms up.
                print(f"{with_it:.3f} ms with, {without:.3f} ms without: {with_it / without:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="ssmh-benchmark-") as folder:
        own = Settings(model_store=Path(folder, "models"), data_dir=Path(folder, "data"))
        fill(own)
        asyncio.run(compare(own))
