"""How training's time and memory grow with the number of items."""

import tracemalloc

import numpy as np
from scipy import sparse

from benchmarks.markdown import table
from benchmarks.quality.data import DINO
from benchmarks.speed.mixing import LABELLED, source
from benchmarks.speed.timing import seconds
from ssmh import SSMH

SIZES = (20_000, 200_000)


def training() -> str:
    rows, first = [], 0.0
    for size in SIZES:
        images, classes = map(np.concatenate, zip(*source(DINO).mixed(size), strict=True))
        # The same seed mixes the same rows; a tag stays if it came from the main one.
        tags = sparse.vstack(
            [
                sparse.csr_array(block > 0.5, dtype="f4")
                for block, _ in source(DINO).mixed(size, "text")
            ]
        )
        arguments = (
            {"image": images, "text": tags},
            classes,
            np.random.default_rng(0).random(size) < LABELLED,
        )
        took = seconds(SSMH().fit, *arguments)
        first = first or took
        tracemalloc.start()
        SSMH().fit(*arguments)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        given = images.nbytes + tags.data.nbytes + tags.indices.nbytes
        rows.append(
            [
                f"{size:,}",
                f"{took:.1f} s",
                f"{took / first:.1f}x",
                f"{given / 1e6:.0f} MB",
                f"{peak / 1e6:.0f} MB",
            ]
        )
    return table(["items", "time", "ratio", "the input", "peak memory beside it"], rows)
