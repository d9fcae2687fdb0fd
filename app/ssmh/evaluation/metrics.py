"""How good a ranking is, whatever order its ties are in.

Short codes tie often, so the order of the rows would leak into a plain ranking. Every figure here
is the expected value over all orders of each tie (McSherry and Najork, 2008).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

BLOCK_PAIRS = 1 << 21
CURVE_POINTS = 48


@dataclass(frozen=True)
class Accuracy:
    """Means over the queries. `precision` and `recall` are taken at each of `depths`."""

    map: float
    chance: float  # The MAP of a random order.
    precision_at_k: float
    depths: Rows
    precision: Floats
    recall: Floats


def accuracy(
    queries: NDArray[Any],
    searched: NDArray[Any],
    query_labels: NDArray[Any],
    searched_labels: NDArray[Any],
    *,
    own_rows: Rows | None = None,
    k: int = 10,
) -> Accuracy:
    """Rank all of `searched` for each query, in blocks, and measure the rankings.

    Rows of uint8 are packed codes, ranked by Hamming distance; other rows are ranked by their dot
    product. Labels are multi-hot, and a hit is relevant if it shares a label with the query. A
    query with no relevant item scores 0. `own_rows` gives, for each query, the searched row that
    is the query's own item and so is no hit, or -1.
    """
    size = len(searched)
    harmonic = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, size + 1))])
    depths = np.unique(np.r_[np.geomspace(1, size, CURVE_POINTS).round(), min(k, size)])
    average_precision = chance = 0.0
    precision, recall = np.zeros(len(depths)), np.zeros(len(depths))

    for scores, relevant in _rankings(queries, searched, query_labels, searched_labels, own_rows):
        if not (wanted := int(np.count_nonzero(relevant))):
            continue
        ahead, tied, found = _ties(scores, relevant)
        average_precision += _precision_sum(ahead, tied, found, harmonic) / wanted
        chance += _chance(len(scores), wanted, harmonic)
        hits = _hits_within(depths, ahead, tied, found)
        precision += hits / np.minimum(depths, len(scores))
        recall += hits / wanted

    count = len(queries)
    return Accuracy(
        map=average_precision / count,
        chance=chance / count,
        precision_at_k=float(precision[depths == min(k, size)][0] / count),
        depths=depths.astype(np.intp),
        precision=precision / count,
        recall=recall / count,
    )


def _rankings(
    queries: NDArray[Any],
    searched: NDArray[Any],
    query_labels: NDArray[Any],
    searched_labels: NDArray[Any],
    own_rows: Rows | None,
) -> Iterator[tuple[NDArray[Any], NDArray[np.bool_]]]:
    """Yield each query's scores, and which of the searched items are relevant to it."""
    members = np.ascontiguousarray(searched_labels.T > 0)
    for query, scores in enumerate(_scores(queries, searched)):
        relevant = members[query_labels[query] > 0].any(axis=0)
        if own_rows is not None and (own := own_rows[query]) >= 0:
            yield np.delete(scores, own), np.delete(relevant, own)
        else:
            yield scores, relevant


def _scores(queries: NDArray[Any], searched: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Yield a row of scores per query; the higher, the better."""
    if searched.dtype == np.uint8:
        words = np.ascontiguousarray(_words(searched).T)
        for code in _words(queries):
            yield -np.bitwise_count(words ^ code[:, None]).sum(axis=0, dtype=np.int32)
        return
    # BLAS sums equal rows in different orders. Rounding from double precision keeps them tied.
    columns = searched.astype(np.float64).T
    step = max(1, BLOCK_PAIRS // len(searched))
    for start in range(0, len(queries), step):
        yield from (queries[start : start + step] @ columns).astype(np.float32)


def _words(codes: NDArray[np.uint8]) -> NDArray[np.uint64]:
    padded = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 8)))
    return np.ascontiguousarray(padded).view(np.uint64)


def _ties(scores: NDArray[Any], relevant: NDArray[np.bool_]) -> tuple[Rows, Rows, Rows]:
    """For each tie with a relevant item, best first: items ahead, items in it, relevant in it."""
    ranked = np.sort(-scores)
    levels, found = np.unique(-scores[relevant], return_counts=True)
    ahead = ranked.searchsorted(levels, "left")
    return ahead, ranked.searchsorted(levels, "right") - ahead, found


def _precision_sum(ahead: Rows, tied: Rows, found: Rows, harmonic: Floats) -> float:
    """The expected sum of the precisions at the relevant items.

    A relevant item at place j of its tie has, on average, `density * (j - 1)` of the tie's other
    relevant items before it. The mean over j then comes down to harmonic numbers.
    """
    density = (found - 1) / np.maximum(tied - 1, 1)
    found_ahead = found.cumsum() - found
    mean_inverse_rank = (harmonic[ahead + tied] - harmonic[ahead]) / tied
    return float(found @ (density + (found_ahead + 1 - density * (ahead + 1)) * mean_inverse_rank))


def _chance(size: int, wanted: int, harmonic: Floats) -> float:
    """The average precision when everything ties."""
    density = (wanted - 1) / max(size - 1, 1)
    return float(density + (1 - density) * harmonic[size] / size)


def _hits_within(depths: Floats, ahead: Rows, tied: Rows, found: Rows) -> Floats:
    """The expected number of relevant items down to each depth, which is linear inside a tie."""
    last = np.maximum(ahead.searchsorted(depths) - 1, 0)
    unreached = 1 - np.clip((depths - ahead[last]) / tied[last], 0, 1)
    return found.cumsum()[last] - found[last] * unreached
