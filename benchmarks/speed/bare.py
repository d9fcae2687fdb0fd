"""The peer of a whole search: a route that projects, scans flat codes, and stores nothing."""

import sys

import faiss
import numpy as np
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel


class Query(BaseModel):
    features: list[float]
    k: int = 10


def serve(size: int, width: int, port: int) -> None:
    rng, index = np.random.default_rng(0), faiss.IndexBinaryFlat(128)
    index.add(rng.integers(256, size=(size, 16), dtype=np.uint8))  # Any codes take the same time.
    projection = rng.normal(size=(width, 128)).astype(np.float32)
    app = FastAPI()

    @app.post("/v1/search/text")
    async def search(query: Query) -> dict[str, list[int]]:
        values = np.float32(query.features) @ projection
        code = np.packbits(values[None] >= 0, axis=1)
        distances, ids = index.search(code, query.k)
        return {"ids": ids[0].tolist(), "distances": distances[0].tolist()}

    faiss.omp_set_num_threads(1)
    uvicorn.run(app, port=port, log_level="warning", access_log=False, timeout_keep_alive=600)


if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))
