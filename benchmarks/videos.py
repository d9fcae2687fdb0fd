"""Measure how well words find scenes, and what a video costs by its length."""

import argparse
import csv
import os
import shutil
import tempfile
from pathlib import Path

import av
import numpy as np
from PIL import Image

from benchmarks.library.folders import corel_photos, sync
from benchmarks.markdown import figure, publish, table
from benchmarks.quality.data import locate
from benchmarks.words.tags import mean_average_precision
from ssmh.datasets import read_dataset
from ssmh.features import FeatureOptions
from ssmh.features.pictures import media
from ssmh.items import MAX_FRAMES, VIDEO, Item, Text, Vector
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from ssmh.service.searching.search import SearchOptions, search
from ssmh.settings import Settings
from tests.library.films import film

SLIDES, SECONDS, SIZE, LEAST_CARRIERS = 10, 2, (640, 360), 4


def quality(folder: Path, count: int, features: str) -> str:
    """Train on the photos and on slide shows of them, and rank each for every common word."""
    with locate("corel5k/items.csv").open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["split"] == "test"]
    rows = [rows[n] for n in np.random.default_rng(0).permutation(len(rows))[:count]]
    paths = [locate("corel5k") / row["file"] for row in rows]
    tags = [set(row["tags"].split(";")) for row in rows]
    words = sorted(w for w in set.union(*tags) if sum(w in own for own in tags) >= LEAST_CARRIERS)
    truth = np.array([[word in own for own in tags] for word in words])
    (photos := folder / "photos").mkdir()
    for number, path in enumerate(paths):
        shutil.copy(path, photos / f"{number}.jpg")
    for start in range(0, len(paths), SLIDES):
        slides = [(Image.open(path), SECONDS) for path in paths[start : start + SLIDES]]
        film(folder / f"shows/{start}.mp4", slides, size=SIZE, preset="veryfast")

    settings = Settings()
    options = TrainOptions(features=FeatureOptions(image_features=features))
    places = {
        name: settings.model_copy(update={"data_dir": folder / name, "model_store": folder / store})
        for name, store in (("a", "of photos"), ("b", "of shows"), ("c", "of shows"))
    }
    for place, library in ((places["a"], photos), (places["b"], folder / "shows")):
        ModelStore(place).save(train(read_dataset(library), options, place)[0])
        sync(place, library)

    def ranked(catalog: Catalog) -> list[list[dict]]:
        asked = SearchOptions(len(rows), target="image")
        return [search(catalog, "text", Text(word), asked)["hits"] for word in words]

    def slide(name: str, at: float = 0) -> int:
        return int(Path(name).stem) + int(at // SECONDS)

    def mean_precision(catalog: Catalog) -> str:
        found = [[slide(hit["id"]) for hit in hits] for hits in ranked(catalog)]
        orders = [list(dict.fromkeys([*own, *range(len(rows))])) for own in found]
        return figure(mean_average_precision(orders, truth))

    with Catalog(places["a"]) as alone, Catalog(places["b"]) as shows, Catalog(places["c"]) as cut:
        # A video is one hit, so its scenes are ranked as items of their own.
        scenes = {
            slide(item.id, at): Vector(values, item.picture()[1].origin)
            for item in shows.index.scan()
            for at, values in zip(*item.video()[1], strict=True)
        }
        indexing.upsert(cut, [Item(f"{n}.jpg", {"image": v}) for n, v in scenes.items()])
        firsts = [[slide(h[0]["id"], h[0].get("at", 0)) for h in ranked(c)] for c in (alone, shows)]
        right = [figure(truth[range(len(words)), own].mean()) for own in firsts]
        return table(
            [f"{len(words)} words", "pictures read", "MAP", "first hit shows the word"],
            [
                ["photos", str(len(rows)), mean_precision(alone), right[0]],
                ["scenes of slide shows", str(len(scenes)), mean_precision(cut), right[1]],
            ],
        )


def cost(folder: Path) -> str:
    """Find the same ten scenes in ever longer videos, which have a key frame every two seconds."""
    parts = [
        film(folder / f"{n}.mp4", [(Image.open(path), 2)], size=SIZE, rate=30, preset="veryfast")
        for n, path in enumerate(corel_photos()[::100][:SLIDES])
    ]
    rows = []
    for minutes in (1, 10, 60):
        path = _joined(folder / "long.mp4", [part for part in parts for _ in range(3 * minutes)])
        before = sum(os.times()[:4])
        media.digest_of(path)
        with path.open("rb") as file:
            frames = len(media.read(file, VIDEO, path.name, 256, MAX_FRAMES).jpegs)
        rows.append([str(minutes), str(frames), f"{sum(os.times()[:4]) - before:.1f}"])
    return table(["minutes", "frames kept", "processor seconds to find them"], rows)


def _joined(path: Path, parts: list[Path]) -> Path:
    """Put videos of two seconds end to end, without encoding them again."""
    with av.open(str(path), "w") as whole:
        for number, part in enumerate(parts):
            with av.open(str(part)) as video:
                if not number:
                    stream = whole.add_stream_from_template(video.streams.video[0])
                for packet in video.demux():
                    if packet.dts is not None:
                        shift = int(2 * number / packet.time_base)
                        packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
                        packet.stream = stream
                        whole.mux(packet)
    return path


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.videos", description=__doc__)
    parser.add_argument("--photos", type=int, default=499, help="0 leaves out the quality.")
    parser.add_argument("--features", default="siglip2")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        publish("video cost", cost(folder), write=False)
        if flags.photos:
            publish("video quality", quality(folder, flags.photos, flags.features), write=False)


if __name__ == "__main__":
    main()
