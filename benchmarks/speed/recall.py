"""How much of the answer of `exact=true` a default search finds."""

import numpy as np
import orjson

from benchmarks.markdown import figure
from benchmarks.speed.processes import Connection
from benchmarks.speed.stores import Json

DEPTHS = (10, 100)


def recall(connection: Connection, path: str, query: Json) -> tuple[list[float], list[Json]]:
    """The recall at each depth, and the exact hits."""

    def hits(**options: object) -> list[Json]:
        return orjson.loads(connection.post(path, orjson.dumps(query | options)))["hits"]

    def share(k: int) -> float:
        if not (best := exact[:k]):
            return 1.0
        return len({hit["id"] for hit in best} & {hit["id"] for hit in hits(k=k)}) / len(best)

    exact = hits(k=DEPTHS[-1], exact=True)
    return list(map(share, DEPTHS)), exact


def shown(recalls: list[list[float]]) -> str:
    """The mean of some queries' recalls, at each depth."""
    return " / ".join(map(figure, np.mean(recalls, axis=0)))
