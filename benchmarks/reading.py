"""Time and memory of reading a collection of COCO's size, beside the plainest reader of its format.

Each reader runs once, in a process of its own. The plain reader only gathers each picture's
captions: it finds no picture, checks nothing, and makes no items.
"""

import argparse
import csv
import io
import json
import os
import random
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import pyarrow
import pyarrow.parquet

from benchmarks.markdown import publish, table
from ssmh.datasets import read_dataset
from ssmh.items import captions_of

PICTURES, CAPTIONS_EACH, WORDS_EACH, SHARD = 120_000, 5, 10, 10_000
PICTURE_BYTES = 500


def name(number: int) -> str:
    return f"{number:012}.jpg"


def rows(pictures: int) -> Iterator[tuple[int, str]]:
    generator = random.Random(0)
    words = ["".join(generator.choices("etaoinshrdlu", k=4)) for _ in range(5000)]
    for number in range(pictures):
        for _ in range(CAPTIONS_EACH):
            yield number, " ".join(generator.choices(words, k=WORDS_EACH)) + "."


def write_coco(path: Path, pictures: int) -> None:
    images = ({"id": n, "file_name": name(n), "height": 480, "width": 640} for n in range(pictures))
    notes = ({"image_id": n, "id": at, "caption": c} for at, (n, c) in enumerate(rows(pictures)))
    with path.open("w") as file:
        for start, records in (('{"images": [', images), ('], "annotations": [', notes)):
            file.write(start)
            file.writelines("," * bool(at) + json.dumps(each) for at, each in enumerate(records))
        file.write("]}")


def write_csv(path: Path, pictures: int) -> None:
    with path.open("w", newline="") as file:
        file.write("image,caption\n")
        csv.writer(file).writerows((name(n), caption) for n, caption in rows(pictures))


def write_parquet(path: Path, pictures: int) -> None:
    schema, waiting = pyarrow.schema({"image": "string", "caption": "string"}), rows(pictures)
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        while batch := [{"image": name(n), "caption": c} for n, c in islice(waiting, 100_000)]:
            writer.write_table(pyarrow.Table.from_pylist(batch, schema))


def write_shards(folder: Path, pictures: int) -> None:
    folder.mkdir()
    waiting = rows(pictures)
    for first in range(0, pictures, SHARD):
        with tarfile.open(folder / f"{first // SHARD:05}.tar", "w") as archive:
            for number in range(first, first + SHARD):
                text = "\n".join(caption for _, caption in islice(waiting, CAPTIONS_EACH))
                for suffix, content in (("jpg", bytes(PICTURE_BYTES)), ("txt", text.encode())):
                    member = tarfile.TarInfo(f"{number:09}.{suffix}")
                    member.size = len(content)
                    archive.addfile(member, io.BytesIO(content))


def plain_coco(path: Path) -> Iterator[tuple[object, str]]:
    return ((n["image_id"], n["caption"]) for n in json.loads(path.read_text())["annotations"])


def plain_csv(path: Path) -> Iterator[tuple[object, str]]:
    with path.open(newline="") as file:
        yield from ((row["image"], row["caption"]) for row in csv.DictReader(file))


def plain_parquet(path: Path) -> Iterator[tuple[object, str]]:
    return zip(*pyarrow.parquet.read_table(path).to_pydict().values(), strict=True)


def plain_shards(folder: Path) -> Iterator[tuple[object, str]]:
    for path in folder.iterdir():
        with tarfile.open(path) as archive:
            for member in archive:
                if member.name.endswith(".txt") and (file := archive.extractfile(member)):
                    yield from ((member.name, line) for line in file.read().decode().splitlines())


Format = tuple[
    str, Callable[[Path, int], None], str, Callable[[Path], Iterator[tuple[object, str]]]
]
FORMATS: dict[str, Format] = {
    "COCO": ("captions.json", write_coco, "`json.loads`", plain_coco),
    "CSV": ("captions.csv", write_csv, "`csv.DictReader`", plain_csv),
    "Parquet": ("captions.parquet", write_parquet, "pyarrow's `read_table`", plain_parquet),
    "WebDataset": ("shards", write_shards, "`tarfile`", plain_shards),
}


def read(reader: str, path: Path) -> None:
    """Print the captions read, the seconds of processor time and the peak of memory in MiB."""
    started = time.process_time()
    if reader == "ssmh":
        dataset = read_dataset(path)
        seconds = time.process_time() - started
        count = sum(len(captions_of(given)) for given in dataset.columns["text"])
    else:
        captions = defaultdict(list)
        for key, caption in FORMATS[reader][3](path):
            captions[key].append(caption)
        seconds, count = time.process_time() - started, sum(map(len, captions.values()))
    print(count, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def measure(folder: Path, kind: str, pictures: int) -> list[str]:
    file, write, peer, _ = FORMATS[kind]
    if not (path := folder / file).exists():
        write(path, pictures)
    results = []
    for reader in ("ssmh", kind):
        command = [sys.executable, "-m", "benchmarks.reading", "--read", reader, str(path)]
        count, seconds, peak = map(float, subprocess.check_output(command).split())
        if count != pictures * CAPTIONS_EACH:
            sys.exit(f"{reader} read {count:,.0f} captions of {path}.")
        results.append((seconds, peak))
    (seconds, peak), (plain_seconds, plain_peak) = results
    own = [f"{seconds:.1f} s", f"{peak:,.0f} MiB"]
    return [
        kind,
        f"{pictures:,}",
        *own,
        peer,
        f"{seconds / plain_seconds:.1f}",
        f"{peak / plain_peak:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.reading", description=__doc__)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    parser.add_argument("--scales", nargs="+", type=int, default=[1], help="times COCO's size")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the files for another run")
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.read:
        read(flags.read[0], Path(flags.read[1]))
        return
    lines = []
    with tempfile.TemporaryDirectory() as scratch:
        for pictures in (scale * PICTURES for scale in flags.scales):
            folder = (flags.keep or Path(scratch)) / str(pictures)
            if not (images := folder / "images").exists():
                images.mkdir(parents=True)
                for number in range(pictures):  # Reading decodes no picture, so they can be empty.
                    os.close(os.open(images / name(number), os.O_CREAT))
            lines += (measure(folder, kind, pictures) for kind in flags.formats)
    header = [
        "Layout",
        "Pictures",
        "CPU time",
        "Peak memory",
        "Plain reader",
        "Time ratio",
        "Memory ratio",
    ]
    publish("reading", table(header, lines), write=flags.write)


if __name__ == "__main__":
    main()
