"""The index's shortlist beside FAISS's flat scan of the same codes."""

import os
import time
from pathlib import Path
from typing import NamedTuple

import faiss
import numpy as np

from benchmarks.markdown import table
from benchmarks.quality.data import DINO
from benchmarks.speed.mixing import source
from benchmarks.speed.timing import medians
from ssmh.index import Space
from ssmh.index.local import segment
from ssmh.index.local.gathering import Gatherer
from ssmh.index.local.postings import NO_POSTINGS
from ssmh.index.local.shard import Shard
from ssmh.index.local.tables import VectorBlock
from ssmh.index.protocol import Codes
from ssmh.index.words import RANKED
from ssmh.settings import load_settings

SIZES = (10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000)
TIMED_QUERIES = 200
NEAREST = 200


class Point(NamedTuple):
    size: int
    kind: str
    build_seconds: float
    flat_ms: float
    own_ms: float
    recall: float


def shortlist(largest: int, folder: Path, plot: Path | None) -> str:
    data = source(DINO)
    codes = data.codes(largest)
    queries, _ = data.encoded_queries()
    points = [_measure(codes[:size], queries, folder) for size in SIZES if size <= largest]
    if plot:
        _draw(points, plot)
    return table(
        ["items", "index", "build", "`IndexBinaryFlat`", "ssmh", "ratio", "recall@10"],
        (
            [
                f"{point.size:,}",
                point.kind,
                f"{point.build_seconds:.1f} s",
                f"{point.flat_ms:.3f} ms",
                f"{point.own_ms:.3f} ms",
                f"{point.flat_ms / point.own_ms:.1f}x",
                f"{point.recall:.4f}",
            ]
            for point in points
        ),
    )


def _measure(codes: Codes, queries: Codes, folder: Path) -> Point:
    space = Space("benchmark", 128, 1, ("image",))
    vectors = np.hstack([codes, np.zeros((len(codes), space.packed_bytes), np.uint8)])
    rows, none = (
        [VectorBlock(np.arange(1, len(codes) + 1), vectors, NO_POSTINGS)],
        np.empty(0, np.int64),
    )
    faiss.omp_set_num_threads(os.cpu_count())
    started = time.perf_counter()
    empty, threshold = segment.Segment(space), load_settings().ivf_threshold
    manifest = segment.write(folder, space, empty, none, rows, (), len(codes), threshold)
    took = time.perf_counter() - started
    shard = Shard.of(space, "image", segment.load(folder, space, manifest))
    flat = faiss.IndexBinaryFlat(128)
    flat.add(codes)
    tenth = flat.search(queries, 10)[0][:, -1:]

    def nearest(number: int) -> np.ndarray:
        return Gatherer(shard, shard.live).nearest(queries[number], NEAREST, RANKED, exact=False)

    rows = np.array([nearest(number)[:10] for number in range(len(queries))])
    found = np.bitwise_count(codes[rows] ^ queries[:, None]).sum(axis=2)
    times = medians(
        {
            "flat": lambda n: flat.search(queries[n : n + 1], NEAREST),
            "own": nearest,
        },
        TIMED_QUERIES,
    )
    inverted = shard.segment.inverted
    kind = (
        f"IVF{inverted.index.nlist}, {inverted.fit.probes} probes" if shard.approximate else "flat"
    )
    return Point(
        len(codes), kind, took, times["flat"], times["own"], float(np.mean(found <= tenth))
    )


def _draw(points: list[Point], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    sizes = [point.size for point in points]
    axes.loglog(
        sizes, [p.flat_ms for p in points], "o-", color="0.55", label="FAISS IndexBinaryFlat"
    )
    axes.loglog(sizes, [p.own_ms for p in points], "o-", color="tab:blue", label="ssmh")
    axes.set(xlabel="items", ylabel="shortlist of 200, median ms")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
