"""Text in pictures: how many words find their picture, and what the passes cost ordinary photos."""

import argparse
import csv
import json
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.markdown import table
from benchmarks.quality.data import locate
from ssmh.items import OCR, Text
from ssmh.library import Library, Sync
from ssmh.library.first_model import choose_features, train_first
from ssmh.library.text import steps
from ssmh.progress import silent
from ssmh.service import Catalog
from ssmh.service.searching.search import SearchOptions, search
from ssmh.settings import Settings, load_settings
from tests.library.screens import screenshot

FIRST_MODEL = 16  # Photos to train on.


def copy_photos(folder: Path, split: str, count: int) -> None:
    with locate("corel5k/items.csv").open() as file:
        names = [row["file"] for row in csv.DictReader(file) if row["split"] == split]
    folder.mkdir()
    for name in names[:: max(len(names) // count, 1)][:count]:
        shutil.copy(locate(f"corel5k/{name}"), folder)


@contextmanager
def empty_catalog(scratch: Path, features: str) -> Iterator[Catalog]:
    """A catalog with a model, and with networks but no features in its cache."""
    (cache := scratch / "cache").mkdir()
    for kept in load_settings().cache_dir.glob("*/"):
        (cache / kept.name).symlink_to(kept)
    settings = Settings(model_store=scratch / "models", data_dir=scratch / "data", cache_dir=cache)
    copy_photos(scratch / "first", "train", FIRST_MODEL)
    choice = choose_features(features, settings, silent)
    with Catalog(settings) as catalog:
        catalog.models.save(train_first(Library(scratch / "first"), choice, settings, silent))
        catalog.model().featurizers["image"].check()
        yield catalog


def read(catalog: Catalog, folder: Path) -> tuple[float, float]:
    """The processor seconds of a sync, and of reading the text after it."""
    start = time.process_time()
    Sync(catalog, Library(folder)).run()
    catalog.settle()
    synced = time.process_time()
    list(steps(catalog))
    catalog.settle()
    return synced - start, time.process_time() - synced


def found(catalog: Catalog, words: dict[str, list[str]], k: int) -> str:
    """How many of the words have their picture among the first `k` items that carry them."""
    asked = [(name, word) for name, own in words.items() for word in own]
    options, count = SearchOptions(k, carried="only", only_matches=True), 0
    for name, word in asked:
        count += name in [hit["id"] for hit in search(catalog, "text", Text(word), options)["hits"]]
    return f"{count} of {len(asked)}" if asked else ""


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.lettering", description=__doc__)
    parser.add_argument("--features", default="siglip2")
    parser.add_argument("--photos", type=int, default=499, help="of Corel5k's test photos")
    parser.add_argument("--screens", type=int, default=20)
    parser.add_argument("--only-photos", action="store_true")
    flags = parser.parse_args()

    with (
        tempfile.TemporaryDirectory() as name,
        empty_catalog(Path(name), flags.features) as catalog,
    ):
        copy_photos(photos := Path(name, "photos"), "test", flags.photos)
        (screens := Path(name, "screens")).mkdir()
        sets = {"photos": (photos, {})}
        if not flags.only_photos:
            on_screens = {}
            for seed in range(flags.screens):
                image, on_screens[f"s{seed}.png"] = screenshot(seed)
                image.save(screens / f"s{seed}.png")
            on_receipts = json.loads(locate("media/receipts.json").read_text())
            sets["receipts"] = locate("media/receipts"), on_receipts
            sets["screenshots"] = screens, on_screens
        rows = []
        for kind, (folder, words) in sets.items():
            (syncing, reading), count = read(catalog, folder), len(list(folder.iterdir()))
            items = catalog.index.find([path.name for path in folder.iterdir()]).values()
            cells = (
                f"{count} {kind}",
                str(sum(bool(item.derived[OCR]) for item in items)),
                *(found(catalog, words, k) for k in (10, 1)),
                f"{reading / count:.4f}",
                f"{(syncing + reading) / syncing:.2f}",
            )
            rows.append(cells)
    header = ["pictures", "with text", "found in ten", "found first", "s each", "times as long"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
