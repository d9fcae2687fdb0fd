"""Measure how a folder is followed, for docs/performance.md and docs/quality.md."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.library import copies, following, killing, likeness, scanning
from benchmarks.markdown import publish

PARTS = {
    "scanning": scanning.measure,
    "following": following.measure,
    "killing": killing.measure,
    "likeness": likeness.measure,
    "copies": copies.measure,
    "copies-time": copies.measure_time,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.library", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    flags = parser.parse_args()
    for name in flags.parts:
        with tempfile.TemporaryDirectory() as folder:
            publish(name, PARTS[name](Path(folder).resolve()), write=False)


if __name__ == "__main__":
    main()
