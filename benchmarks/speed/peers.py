"""Other indexes over the same features, each behind a route that stores and encodes nothing."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from benchmarks.speed.drawing import BLOCK, Floats

Search = Callable[..., tuple[list[int], list[float]]]
"""From a vector, k, the breadth and the number of candidates to re-score, to ids and scores."""

SCANNED_WIDTH = 384
HNSW_LINKS, HNSW_CONSTRUCTION = 16, 48


class Peer(NamedTuple):
    title: str
    build: Callable[[Floats, Path], None]  # From rows of unit length.
    open: Callable[[Path], Search]
    efforts: Sequence[Sequence[tuple[int, int]]]  # Series of ever greater (breadth, re-scored).


def _cells(rows: Floats) -> int:
    return 2 ** round(np.log2(len(rows)) / 2)


def _build_fastscan(rows: Floats, folder: Path) -> None:
    """PCA, a random rotation, 4 bits for two values, and re-scoring from 16-bit floats."""
    rng, width = np.random.default_rng(0), min(SCANNED_WIDTH, rows.shape[1])
    # Only the items are centred. FAISS's own PCA would shift the query too, and so the ranking.
    mean = rows.mean(axis=0, dtype=np.float64).astype(np.float32)
    sample = rows[rng.permutation(len(rows))[: 50 * _cells(rows)]] - mean
    axes = np.linalg.eigh(sample.T @ sample)[1][:, -width:]
    rotated = axes @ np.linalg.qr(rng.standard_normal((width, width), np.float32))[0]
    reduction = faiss.LinearTransform(rows.shape[1], width, False)
    faiss.copy_array_to_vector(rotated.T.ravel(), reduction.A)
    reduction.is_trained = True
    layout = f"IVF{_cells(rows)},PQ{width // 2}x4fsr"
    cells = faiss.index_factory(width, layout, faiss.METRIC_INNER_PRODUCT)
    _write_refined(faiss.IndexPreTransform(reduction, cells), sample, rows, mean, folder)


def _build_hnsw(rows: Floats, folder: Path) -> None:
    graph = faiss.index_factory(rows.shape[1], f"HNSW{HNSW_LINKS},SQ8", faiss.METRIC_INNER_PRODUCT)
    graph.hnsw.efConstruction = HNSW_CONSTRUCTION
    _write_refined(graph, rows[:: max(len(rows) // 50_000, 1)], rows, np.float32(0), folder)


def _write_refined(base: Any, sample: Floats, rows: Floats, mean: Floats, folder: Path) -> None:
    halves = faiss.index_factory(base.d, "SQfp16", faiss.METRIC_INNER_PRODUCT)
    index = faiss.IndexRefine(base, halves)
    index.train(sample)
    for start in range(0, len(rows), 10 * BLOCK):
        index.add(rows[start : start + 10 * BLOCK] - mean)
    faiss.write_index(index, str(folder / "index.faiss"))


def _open_faiss(folder: Path) -> Search:
    index = faiss.read_index(str(folder / "index.faiss"))
    cells = faiss.try_extract_index_ivf(index.base_index)
    knob = (cells, "nprobe") if cells else (faiss.downcast_index(index.base_index).hnsw, "efSearch")

    def search(vector: Floats, k: int, breadth: int, rescored: int) -> tuple[list, list]:
        setattr(*knob, breadth)
        index.k_factor = rescored / k
        scores, ids = index.search(vector[None], k)
        return ids[0].tolist(), scores[0].tolist()

    return search


def _build_lancedb(rows: Floats, folder: Path) -> None:
    import lancedb
    import pyarrow as pa

    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    data = pa.table({"id": np.arange(len(rows)), "vector": vectors})
    table = lancedb.connect(folder).create_table("items", data, mode="overwrite")
    table.create_index(
        "cosine", _cells(rows), index_type="IVF_SQ", sample_rate=50, max_iterations=10
    )


def _open_lancedb(folder: Path) -> Search:
    import lancedb

    table = lancedb.connect(folder).open_table("items")

    def search(vector: Floats, k: int, breadth: int, rescored: int) -> tuple[list, list]:
        query = table.search(vector).distance_type("cosine").nprobes(breadth).limit(k)
        query = query.refine_factor(rescored // k) if rescored else query
        found = query.select(["id", "_distance"]).to_arrow()
        return found["id"].to_pylist(), found["_distance"].to_pylist()

    return search


def _efforts(least: int, most: int, *rescored: int) -> list[list[tuple[int, int]]]:
    breadths = sorted({round(2 ** (step / 2)) for step in range(2 * least, 2 * most + 1)})
    return [[(breadth, number) for breadth in breadths] for number in rescored]


PEERS = {
    "fastscan": Peer(
        "FAISS IVF FastScan", _build_fastscan, _open_faiss, _efforts(2, 10, 30, 100, 300, 1000)
    ),
    "hnsw": Peer("FAISS HNSW", _build_hnsw, _open_faiss, _efforts(5, 14, 20)),
    "lancedb": Peer("LanceDB", _build_lancedb, _open_lancedb, _efforts(2, 10, 0, 30)),
}


class Query(BaseModel):
    text: str
    k: int = 10
    effort: tuple[int, int]


def serve(name: str, folder: str, vectors_file: str, port: str) -> None:
    search, vectors = PEERS[name].open(Path(folder)), dict(np.load(vectors_file))
    app = FastAPI()

    @app.post("/v1/search/text")
    async def by_text(query: Query) -> dict[str, list]:
        ids, scores = search(vectors[query.text], query.k, *query.effort)
        return {"ids": ids, "scores": scores}

    faiss.omp_set_num_threads(1)
    uvicorn.run(app, port=int(port), log_level="warning", access_log=False, timeout_keep_alive=600)


if __name__ == "__main__":
    serve(*sys.argv[1:])
