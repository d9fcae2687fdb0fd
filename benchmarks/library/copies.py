"""How well copies are found among Corel5k's photos, and how the time grows with a collection."""

import csv
import io
import random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations, islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageEnhance

from benchmarks.library.folders import corel_photos, settings_in
from benchmarks.markdown import table
from benchmarks.quality.data import locate
from ssmh.features.pictures.decoding import thumbnail
from ssmh.index import Encoded, Space
from ssmh.items import Item, Vector
from ssmh.library import copies
from ssmh.progress import silent
from ssmh.service import Catalog

SIZES = (10_000, 100_000)


def _cropped(image: Image.Image, *shares: float) -> Image.Image:
    left, top, right, bottom = np.multiply(shares, 2 * image.size)
    return image.crop((left, top, image.width - right, image.height - bottom))


def _brighter(image: Image.Image) -> Image.Image:
    return ImageEnhance.Brightness(image).enhance(1.3)


CHANGES: dict[str, tuple[Callable[[Image.Image], Image.Image], int]] = {  # With a JPEG quality.
    "halved in size": (lambda image: image.reduce(2), 75),
    "saved at quality 30": (Image.Image.copy, 30),
    "brighter by 30%": (_brighter, 85),
    "5% cut off each side": (lambda image: _cropped(image, 0.05, 0.05, 0.05, 0.05), 85),
    "10% cut off each side": (lambda image: _cropped(image, 0.1, 0.1, 0.1, 0.1), 85),
    "12% cut off one side": (lambda image: _cropped(image, 0.12, 0, 0, 0), 85),
    "cropped, brighter and halved": (
        lambda image: _brighter(_cropped(image, 0.02, 0.06, 0.06, 0.02)).reduce(2),
        75,
    ),
}


def measure(folder: Path) -> str:
    """Copy each test photo in one way, and seek the copies among all the photos."""
    with locate("corel5k/items.csv").open() as file:
        tests = [Path(row["file"]).name for row in csv.DictReader(file) if row["split"] == "test"]
    photos = {path.name: Image.open(path).convert("RGB") for path in corel_photos()}
    planted = {name: list(CHANGES)[n % len(CHANGES)] for n, name in enumerate(tests)}
    for name, kind in planted.items():
        change, quality = CHANGES[kind]
        change(photos[name]).save(jpeg := io.BytesIO(), "JPEG", quality=quality)
        photos[f"{name} copy"] = Image.open(jpeg)
    with _holding(folder, photos.items()) as catalog:
        groups = copies.duplicates(catalog)["groups"]
    pairs = {pair for group in groups for pair in combinations(sorted(group), 2)}
    found = [kind for name, kind in planted.items() if (name, f"{name} copy") in pairs]
    others = sorted(pair for pair in pairs if pair[1] != f"{pair[0]} copy")
    rows = [[kind, f"{found.count(kind)} of {[*planted.values()].count(kind)}"] for kind in CHANGES]
    rows.append(["all", f"{len(found)} of {len(planted)}"])
    rows.append(["other pairs", "; ".join(map(" and ".join, others)) or "none"])
    return table(["copy", "found"], rows)


def measure_time(folder: Path) -> str:
    rows = []
    for size in SIZES:
        with _holding(folder / str(size), islice(_mosaics(), size)) as catalog:
            whole, idle = _seconds(catalog), min(_seconds(catalog) for _ in range(2))
            _store(catalog, [("new", Image.open(corel_photos()[0]))])
            times = whole, _seconds(catalog), idle
            groups = len(copies.duplicates(catalog)["groups"])
        rows.append([f"{size:,}", f"{groups:,}", *(f"{seconds:.3g}" for seconds in times)])
    return table(["items", "groups", "CPU s for all", "for one more", "for none"], rows)


def _mosaics() -> Iterator[tuple[str, Image.Image]]:
    """Pictures made of four photos each. One in twenty is followed by a copy."""
    tiles = [Image.open(path).convert("RGB").resize((96, 64)) for path in corel_photos()]
    chance = random.Random(0)
    for number in range(max(SIZES)):
        image = Image.new("RGB", (192, 128))
        for corner in ((0, 0), (96, 0), (0, 64), (96, 64)):
            image.paste(chance.choice(tiles), corner)
        yield str(number), image
        if number % 20 == 0:
            yield f"{number} copy", chance.choice(list(CHANGES.values()))[0](image)


def _seconds(catalog: Catalog) -> float:
    started = time.process_time()
    list(copies.steps(catalog))
    return time.process_time() - started


@contextmanager
def _holding(folder: Path, pictures: Iterable[tuple[str, Image.Image]]) -> Iterator[Catalog]:
    """A collection of thumbnails. The pass reads no features, so none are worked out."""
    with Catalog(settings_in(folder)) as catalog:
        catalog.index.switch(Space("none", 8, 1, ("image",)), _encoded, silent)
        rest = iter(pictures)
        while batch := list(islice(rest, 2000)):
            _store(catalog, batch)
        yield catalog


def _store(catalog: Catalog, pictures: list[tuple[str, Image.Image]]) -> None:
    one = np.ones(1, np.float32)
    items = [Item(name, {"image": Vector(one, "", thumbnail(image))}) for name, image in pictures]
    catalog.index.upsert("none", items, _encoded(items))


def _encoded(items: Sequence[Item]) -> Encoded:
    count = len(items)
    return Encoded(np.ones((count, 1), np.uint8), np.ones((count, 1), "f4"), np.ones(count, bool))
