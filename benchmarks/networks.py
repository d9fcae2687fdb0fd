"""The networks in ONNX Runtime beside transformers in float32: speed, agreement, memory and size.

It needs Linux, the `photos` and `vision` extras, and Corel5k's photos in SSMH_TEST_DATA. Both sides
use every core that the process may, so choose them with `taskset`.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pillow_heif
import torch
import transformers
from PIL import Image

from benchmarks.markdown import figure, publish, table
from benchmarks.quality.data import DINO, locate
from benchmarks.speed.processes import Running, running
from benchmarks.speed.timing import medians
from benchmarks.words.any_word import LEAST_CARRIERS, photo_files
from benchmarks.words.baselines import unit
from benchmarks.words.photos import corel
from benchmarks.words.tags import mean_average_precision, tag_matrix
from ssmh import Client
from ssmh.arrays import Floats
from ssmh.errors import SSMHError
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.features.networks.known import NETWORKS
from ssmh.features.networks.loading import cores
from ssmh.items import Picture
from ssmh.library.first_model import BEST_FIRST
from ssmh.settings import Settings, to_environment

BATCH, LARGE, SERVED = 8, 6, 24
FEWER = 4  # Networks other than the default read only one photo in so many, which gives no MAP.
WORDS = ("sunset", "horses", "harbour", "glacier", "tiger", "temple")
Row = Sequence[str]


class Ours:
    def __init__(self, name: str) -> None:
        options = FeatureOptions(image_features=name)
        self._featurizer = choose_featurizer("image", [Picture(b"")], options, Settings())

    def pictures(self, files: list[bytes]) -> Floats:
        """Thumbnails are made too. Bytes skip the cache."""
        return self._featurizer.transform(self._featurizer.prepare(list(map(Picture, files))))

    def texts(self, texts: list[str]) -> Floats:
        assert self._featurizer.text_side
        return self._featurizer.text_side.encode_many(texts)


class Theirs:
    """Pillow, and transformers' own processor and model."""

    def __init__(self, name: str) -> None:
        torch.set_num_threads(cores())
        pillow_heif.register_heif_opener()
        network = NETWORKS[name]
        whole = {"size": {"height": network.side, "width": network.side}, "do_center_crop": False}
        self._options = whole if network.side else {}
        self._processor = transformers.AutoProcessor.from_pretrained(network.repository)
        self._model = transformers.AutoModel.from_pretrained(network.repository)

    def pictures(self, files: list[bytes]) -> Floats:
        images = [Image.open(io.BytesIO(file)).convert("RGB") for file in files]
        tower = getattr(self._model, "get_image_features", self._model)
        return self._run(tower, images=images, **self._options)

    def texts(self, texts: list[str]) -> Floats:
        padded = {"padding": "max_length", "max_length": 64}
        return self._run(self._model.get_text_features, text=texts, **padded)

    def _run(self, tower: Callable[..., Any], **given: Any) -> Floats:
        with torch.inference_mode():
            return tower(**self._processor(**given, return_tensors="pt")).pooler_output.numpy()


def reading(names: list[str]) -> str:
    header = ["", "ssmh", "transformers", "times as fast", "mean cosine"]
    return table(header, (row for name in names for row in _reading(name)))


def _reading(name: str) -> Iterator[Row]:
    sides, test = (Ours(name), Theirs(name)), corel(DINO, validation=False)[1]
    is_default = name == BEST_FIRST[0]
    photos = photo_files()[-len(test.ids) :: 1 if is_default else FEWER]
    files = [Path(str(each.source)).read_bytes() for each in photos]
    tags = sorted({tag for own in test.tags for tag in own})
    truth = tag_matrix(test, tags).T
    common = np.flatnonzero(truth.sum(axis=1) >= LEAST_CARRIERS)

    def race(work: str, kind: str, inputs: list[Any], size: int) -> tuple[Row, list[Floats]]:
        """The sides take turns, a batch at a time."""
        batches = [inputs[start : start + size] for start in range(0, len(inputs), size)]
        made: list[dict[int, Floats]] = [{}, {}]

        def run(side: int, number: int) -> None:
            made[side][number] = unit(getattr(sides[side], kind)(batches[number]))

        rivals = {str(side): partial(run, side) for side in (0, 1)}
        own, other = (ms / size for ms in medians(rivals, len(batches), turn=1).values())
        found = [np.concatenate(list(each.values())) for each in made]
        cells = f"{own:,.0f} ms", f"{other:,.0f} ms", f"{other / own:.2f}"
        return (f"`{name}`: {work}", *cells, figure(np.vecdot(*found).mean())), found

    small, pictures = race("a Corel5k photo", "pictures", files, BATCH)
    yield small
    if name.startswith("dinov2"):
        return
    query, words = race("a new query", "texts", [tags[row] for row in common], 1)
    yield query
    if not is_default:
        return
    for work, large in _large_files(files).items():
        yield race(work, "pictures", large, 1)[0]
    orders = (np.argsort(-each @ found.T) for each, found in zip(words, pictures, strict=True))
    maps = (figure(mean_average_precision(order, truth[common])) for order in orders)
    yield f"`{name}`: MAP of a word's cosines", *maps, "", ""


def _large_files(photos: list[bytes]) -> dict[str, list[bytes]]:
    """Photos that are scaled up to 12 megapixels, with a sensor's grain."""
    rng, files = np.random.default_rng(0), {}
    kinds = {
        "a 12 MP JPEG": {"format": "JPEG", "quality": 90},
        "a 12 MP HEIC": {"format": "HEIF", "quality": 40, "enc_params": {"preset": "ultrafast"}},
    }
    for photo in photos[:: len(photos) // LARGE][:LARGE]:
        image = Image.open(io.BytesIO(photo)).convert("RGB")
        large = np.asarray(
            image.resize((4032, 3024) if image.width > image.height else (3024, 4032))
        )
        grainy = (large + rng.integers(-4, 5, large.shape, np.int16)).clip(0, 255).astype(np.uint8)
        for kind, options in kinds.items():
            Image.fromarray(grainy).save(file := io.BytesIO(), **options)
            files.setdefault(kind, []).append(file.getvalue())
    return files


def serving(names: list[str]) -> str:
    """The peer is `siglip` in PyTorch, as ssmh runs it where ONNX Runtime is missing."""
    runs = [*((name, "ONNX Runtime") for name in names if "siglip" in name), ("siglip", "PyTorch")]
    rows, searches = {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        for number, (name, runtime) in enumerate(runs):
            (home := Path(scratch, str(number))).mkdir()
            places = {key: home / key for key in ("model_store", "data_dir", "cache_dir")}
            title, settings = f"`{name}` in {runtime}", Settings(**places)
            with _without_onnx_runtime(home) if runtime == "PyTorch" else nullcontext():
                rows[title] = _serve(name, home / "photos", settings)
                searches[title] = partial(_search, os.environ | to_environment(settings))
        times = medians(searches, len(WORDS), turn=1)
    *_, peer = times.values()
    header = ["", "to the first search", "idle memory", "after a search by picture"]
    return table(
        [*header, "`ssmh search`", "times as fast"],
        (
            [title, *rows[title], f"{ms / 1000:.1f} s", f"{peer / ms:.2f}"]
            for title, ms in times.items()
        ),
    )


def _serve(name: str, folder: Path, settings: Settings) -> Row:
    """A first start, with the weights on disk and an empty cache."""
    folder.mkdir()
    for photo in sorted(locate("corel5k/images").iterdir())[::200][:SERVED]:
        shutil.copy(photo, folder)
    started = time.perf_counter()
    arguments = folder, "--no-browser", "--image-features", name, "--port"
    with (
        running("ssmh", "serve", *arguments, settings=settings) as server,
        Client(f"http://127.0.0.1:{server.port}") as client,
    ):
        while not _finds(client):
            time.sleep(0.5)
        first = time.perf_counter() - started
        while client.library()["stage"]:
            time.sleep(0.5)
        idle = _idle_memory(server)
        client.search(next(folder.iterdir()), target="image")
        return f"{first:.0f} s", idle, _idle_memory(server)


def _search(environment: dict[str, str], number: int) -> None:
    command = [sys.executable, "-m", "ssmh", "search", "--text", WORDS[number]]
    subprocess.run(command, env=environment, check=True, capture_output=True)


@contextmanager
def _without_onnx_runtime(folder: Path) -> Iterator[None]:
    """Hide it from new processes, which then fall back on PyTorch."""
    (folder / "sitecustomize.py").write_text("import sys\nsys.modules['onnxruntime'] = None\n")
    paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(paths)):
        yield


def _finds(client: Client) -> bool:
    with suppress(SSMHError):
        return bool(client.search("water")["hits"])
    return False


def _idle_memory(server: Running) -> str:
    """The sum over its processes, in which shared libraries count once for each."""
    time.sleep(8)
    return f"{sum(Running(pid, 0, 0).memory() for pid in _family(server.pid)) / 1e6:,.0f} MB"


def _family(pid: int) -> Iterator[int]:
    yield pid
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in children.read_text().split():
            yield from _family(int(child))


def installing(_: list[str]) -> str:
    """The README's first command, up to where it starts ssmh."""
    with tempfile.TemporaryDirectory() as venv:
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        wanted = f"{Path(__file__).parents[1]}[photos]"
        environment = os.environ | {"PYTHONPATH": ""}
        subprocess.run([f"{venv}/bin/pip", "install", "-q", wanted], check=True, env=environment)
        size = sum(path.lstat().st_blocks * 512 for path in Path(venv).rglob("*"))
    return f"The environment takes {size / 1e6:,.0f} MB of disk."


def main() -> None:
    parts = {f"networks-{part.__name__}": part for part in (reading, serving, installing)}
    parser = argparse.ArgumentParser("python -m benchmarks.networks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--names", nargs="+", default=["siglip2", "siglip", "dinov2", "dinov2-int8"]
    )
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()
    for name in flags.parts:
        publish(name, parts[name](flags.names), write=flags.write)


if __name__ == "__main__":
    main()
