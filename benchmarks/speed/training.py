"""How training's time and memory grow with the number of items."""

import tracemalloc

import numpy as np
from scipy import sparse

from benchmarks.markdown import table
from benchmarks.quality.data import DINO, FILES, locate
from benchmarks.speed.drawing import around
from benchmarks.speed.timing import seconds
from ssmh import SSMH

SIZES = (20_000, 200_000)
LABELLED = 0.1


def training() -> str:
    rows, first = [], 0.0
    real = np.load(locate(FILES[DINO]))
    for size in SIZES:
        blocks = around(real["I_tr"].astype(np.float32), size, seed=0)
        images, own = map(np.concatenate, zip(*blocks, strict=True))
        tags = sparse.csr_array(real["T_tr"], dtype="f4")[own]
        classes = real["L_tr"].argmax(axis=1)[own]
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
