"""How good a ranking is, whatever order its ties are in.

Short codes tie often, so the order of the rows would leak into a plain ranking. Every figure here
is the expected value over all orders of each tie (McSherry and Najork, 2008).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

from ssmh.arrays import Mask
from ssmh.errors import InvalidInput
from ssmh.hashing.arrays import Floats, Rows, blocks, dense
from ssmh.hashing.labels import read_labels

BLOCK_PAIRS = 1 << 21  # Scores that are held at a time: 16 MiB as float64.
CURVE_POINTS = 48  # Depths at which a precision-recall curve is read, on a log scale.


@dataclass(frozen=True)
class Accuracy:
    """Means over the queries. `precision` and `recall` are taken at each of `depths`."""

    map: float
    chance: float  # The MAP of a random order.
    precision_at_k: float
    depths: Rows
    precision: Floats
    recall: Floats
    map_at_k: float = float("nan")  # Over the relevant items among the first k, as in most papers.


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
    members = np.ascontiguousarray(searched_labels.T > 0)

    def rankings() -> Iterator[tuple[NDArray[Any], Mask]]:
        for query, scores in enumerate(score_rows(queries, searched)):
            relevant = members[query_labels[query] > 0].any(axis=0)
            if own_rows is not None and (own := own_rows[query]) >= 0:
                yield np.delete(scores, own), np.delete(relevant, own)
            else:
                yield scores, relevant

    return ranking_accuracy(rankings(), len(searched), k)


def mean_average_precision(
    query_codes: ArrayLike, item_codes: ArrayLike, query_labels: ArrayLike, item_labels: ArrayLike
) -> float:
    """The MAP of ranking all the items for each query by Hamming distance, as `accuracy` gives it.

    Codes have a row for each item: bits as 0 and 1, signs, or bytes from `np.packbits`. Of real
    values the signs are taken. Labels are a class for each item, or a matrix of 0 and 1.
    """
    try:
        asked, wanted = (dense(each) for each in (query_codes, query_labels))
        codes = np.concatenate([asked, dense(item_codes)])
        marks = np.concatenate([wanted, dense(item_labels)])
        if codes.ndim != 2 or not 0 < len(asked) == len(wanted) < len(codes):
            raise ValueError("their shapes do not fit")
        if not np.isfinite(codes).all():
            raise ValueError("a code is not finite")
    except (ValueError, TypeError) as error:
        raise InvalidInput(
            "wrong_dimension",
            f"The codes and labels cannot be compared ({error}). Pass codes of one length as "
            "(items, bits), and a row of labels for each.",
        ) from None
    # Bytes that are all 0 or 1 are as far apart whether they are read as bits or as bytes.
    if codes.dtype != np.uint8:
        codes = np.packbits(codes > 0 if codes.min() >= 0 else codes >= 0, axis=1)
    labels, count = read_labels(marks, None, len(codes))[0].matrix, len(asked)
    return accuracy(codes[:count], codes[count:], labels[:count], labels[count:]).map


def ranking_accuracy(
    rankings: Iterable[tuple[NDArray[Any], Mask]], size: int, k: int = 10
) -> Accuracy:
    """Measure rankings that are given as (scores, relevant), each (items,), for every query.

    `size` is the most items that any query ranks.
    """
    log_factorials = gammaln(np.arange(1, size + 2))
    harmonic = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, size + 1))])
    depths = np.unique(np.r_[np.geomspace(1, size, CURVE_POINTS).round(), min(k, size)])
    average_precision = at_k = chance = 0.0
    count = 0
    precision, recall = np.zeros(len(depths)), np.zeros(len(depths))

    for scores, relevant in rankings:
        count += 1
        if not (wanted := int(np.count_nonzero(relevant))):
            continue
        ahead, tied, found = _ties(scores, relevant)
        sums = _precision_sums(ahead, tied, found, found.cumsum() - found, harmonic)
        average_precision += float(sums.sum()) / wanted
        at_k += _average_precision_at(k, ahead, tied, found, sums, harmonic, log_factorials)
        chance += _chance(len(scores), wanted, harmonic)
        hits = _hits_within(depths, ahead, tied, found)
        precision += hits / np.minimum(depths, len(scores))
        recall += hits / wanted

    return Accuracy(
        map=average_precision / count,
        chance=chance / count,
        precision_at_k=float(precision[depths == min(k, size)][0] / count),
        depths=depths.astype(np.intp),
        precision=precision / count,
        recall=recall / count,
        map_at_k=at_k / count,
    )


def score_rows(queries: NDArray[Any], searched: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Yield a row of scores per query, for rows as `accuracy` takes them. Higher is better."""
    if searched.dtype == np.uint8:
        words = np.ascontiguousarray(_as_uint64(searched).T)
        for code in _as_uint64(queries):
            yield -np.bitwise_count(words ^ code[:, None]).sum(axis=0, dtype=np.int32)
        return
    # BLAS sums equal rows in different orders. Rounding from double precision keeps them tied.
    columns = searched.astype(np.float64).T
    for part in blocks(len(queries), max(1, BLOCK_PAIRS // len(searched))):
        yield from (queries[part] @ columns).astype(np.float32)


def _as_uint64(codes: NDArray[np.uint8]) -> NDArray[np.uint64]:
    padded = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 8)))
    return np.ascontiguousarray(padded).view(np.uint64)


def _ties(scores: NDArray[Any], relevant: Mask) -> tuple[Rows, Rows, Rows]:
    """For each tie with a relevant item, best first: items ahead, items in it, relevant in it."""
    ranked = np.sort(-scores)
    levels, found = np.unique(-scores[relevant], return_counts=True)
    ahead = ranked.searchsorted(levels, "left")
    return ahead, ranked.searchsorted(levels, "right") - ahead, found


def _precision_sums(
    ahead: Rows, tied: Rows | int, found: Rows, found_ahead: Rows, harmonic: Floats
) -> Floats:
    """For each tie, the expected sum of the precisions at its relevant items.

    A relevant item at place j of its tie has, on average, `density * (j - 1)` of the tie's other
    relevant items before it. The mean over j then comes down to harmonic numbers.
    """
    density = (found - 1) / np.maximum(tied - 1, 1)
    mean_inverse_rank = (harmonic[ahead + tied] - harmonic[ahead]) / tied
    return found * (density + (found_ahead + 1 - density * (ahead + 1)) * mean_inverse_rank)


def _average_precision_at(
    k: int,
    ahead: Rows,
    tied: Rows,
    found: Rows,
    sums: Floats,
    harmonic: Floats,
    log_factorials: Floats,
) -> float:
    """The expected mean of the precisions at the relevant items among the first k; 0 for none.

    If the cut falls inside a tie, the number of its relevant items above it is hypergeometric.
    """
    whole = int((ahead + tied).searchsorted(k, "right"))
    total, hits = sums[:whole].sum(), found[:whole].sum()
    if whole == len(ahead) or ahead[whole] >= k:
        return float(total / max(hits, 1))
    shown, right, wrong = k - ahead[whole], found[whole], tied[whole] - found[whole]
    drawn = np.arange(max(shown - wrong, 0), min(shown, right) + 1)
    places = [drawn, right - drawn, shown - drawn, wrong - shown + drawn]
    logs = -log_factorials[places].sum(axis=0)
    weights = np.exp(logs - logs.max())
    totals = total + _precision_sums(ahead[whole], shown, drawn, hits, harmonic)
    return float(weights @ (totals / np.maximum(hits + drawn, 1)) / weights.sum())


def _chance(size: int, wanted: int, harmonic: Floats) -> float:
    """The average precision when everything ties."""
    density = (wanted - 1) / max(size - 1, 1)
    return float(density + (1 - density) * harmonic[size] / size)


def _hits_within(depths: Floats, ahead: Rows, tied: Rows, found: Rows) -> Floats:
    """The expected number of relevant items down to each depth, which is linear inside a tie."""
    last = np.maximum(ahead.searchsorted(depths) - 1, 0)
    unreached = 1 - np.clip((depths - ahead[last]) / tied[last], 0, 1)
    return found.cumsum()[last] - found[last] * unreached
