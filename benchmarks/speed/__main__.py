"""Print the tables of docs/performance.md. Run it on an idle Linux machine."""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.markdown import DOCS, publish
from benchmarks.speed import report
from benchmarks.speed.engine import engine
from benchmarks.speed.peers import PEERS
from benchmarks.speed.service import scale, service
from benchmarks.speed.training import training

PHOTOS = ("siglip", "dinov2")
FOLDERS = {name: name for name in PHOTOS} | {"service": "wiki", "scale": "wiki"}
PARTS = (*FOLDERS, "training")
REDONE = {"results": ["results"], "stores": ["results", "stores"]}


def measure(part: str, flags: argparse.Namespace, work: Path) -> dict[str, str]:
    """One part's tables, by the names of their blocks in the docs."""
    sizes = sorted(set(flags.sizes))
    if part == "training":
        return {part: training()}
    if part == "service":
        return service(sizes[-1], work / "wiki")
    if part == "scale":
        return {part: scale(sizes[-1], flags.largest, work / "wiki")}
    results = engine(part, sizes, flags.peers, flags.queries, work)
    report.draw(results, work / part / "recall.png")
    if flags.write and part == PHOTOS[0]:
        shutil.copy(work / part / "recall.png", DOCS / "images")
    return {f"{part}-{name}": text for name, text in report.tables(results).items()}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    option = parser.add_argument
    option("--parts", nargs="+", choices=PARTS, default=PARTS)
    option("--sizes", nargs="+", type=int, default=[10**4, 10**5, 10**6], help="service: the last")
    option("--largest", type=int, default=10**7, help="items, for scale")
    option("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    option("--queries", type=int, default=12, help="of each kind; a quarter under each filter")
    option("--work", type=Path, help="a folder that keeps models, stores, peers and results")
    option("--redo", choices=REDONE, help="measure again, or load and measure again; peers stay")
    option("--write", action="store_true", help="update the docs' tables and chart too")
    flags = parser.parse_args()
    for data in {FOLDERS[part] for part in flags.parts if part in FOLDERS and flags.work}:
        for name in REDONE.get(flags.redo, ()):
            shutil.rmtree(flags.work / data / name, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix="ssmh-benchmark-") as scratch:
        for part in flags.parts:
            started = time.perf_counter()
            for name, text in measure(part, flags, flags.work or Path(scratch)).items():
                publish(name, text, write=flags.write)
            print(f"{part} took {time.perf_counter() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
