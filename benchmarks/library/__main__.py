"""Print the tables of docs/library.md."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.library import following, killing, likeness, scanning
from benchmarks.markdown import publish

PARTS = {
    "scanning": scanning.measure,
    "following": following.measure,
    "killing": killing.measure,
    "likeness": likeness.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.library", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--write", action="store_true", help="update docs/library.md too")
    flags = parser.parse_args()
    for name in flags.parts:
        with tempfile.TemporaryDirectory() as folder:
            publish("library.md", name, PARTS[name](Path(folder).resolve()), write=flags.write)


if __name__ == "__main__":
    main()
