"""Print the tables of docs/performance.md. Run it on an idle Linux machine."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.markdown import DOCS, publish
from benchmarks.speed.hnsw import hnsw
from benchmarks.speed.service import scale, service
from benchmarks.speed.shortlist import shortlist
from benchmarks.speed.training import training
from benchmarks.speed.words import words


def main() -> None:
    parts = {
        "shortlist": lambda folder: shortlist(flags.largest, folder, plot),
        "service": lambda folder: service(flags.size, folder),
        "scale": lambda folder: scale(flags.size, flags.largest, folder),
        "words": lambda folder: words(flags.size, folder),
        "hnsw": lambda folder: hnsw(flags.size, folder),
        "training": lambda folder: training(),
    }
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--size", type=int, default=1_000_000, help="items")
    parser.add_argument("--stores", type=Path, help="a folder that keeps the filled collections")
    parser.add_argument("--largest", type=int, default=10_000_000, help="for shortlist and scale")
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()
    plot = DOCS / "images" / "latency.png" if flags.write else None
    for name in flags.parts:
        started = time.perf_counter()
        with tempfile.TemporaryDirectory(prefix="ssmh-benchmark-") as folder:
            kept = flags.stores if name in ("service", "scale", "words") else None
            publish(name, parts[name](kept or Path(folder)), write=flags.write)
        print(f"{name} took {time.perf_counter() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
