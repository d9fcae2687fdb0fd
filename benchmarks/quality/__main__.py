"""Print the tables of docs/quality.md. Parts that are asked for together share their models."""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from benchmarks.markdown import publish
from benchmarks.quality import tables
from benchmarks.quality.data import DATA
from benchmarks.quality.mechanisms import mechanisms
from benchmarks.quality.speed import speed
from benchmarks.quality.trials import Trials

PARTS = {
    "methods": tables.methods,
    "ablations": tables.ablations,
    "mechanisms": mechanisms,
    "speed": lambda trials: speed(),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.quality", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--seeds", type=int, default=3, help="for the ablations and mechanisms")
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    parser.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()

    with ProcessPoolExecutor(flags.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        trials = Trials(pool, flags.data, flags.seeds)
        for name in flags.parts:
            started = time.perf_counter()
            publish(name, PARTS[name](trials), write=flags.write)
            print(f"{name} took {time.perf_counter() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
