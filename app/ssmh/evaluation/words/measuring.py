"""How well each query of words finds pictures that were encoded without their words."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from ssmh.evaluation.protocols import Cell, EncodedItems, FittedModel, encode_items
from ssmh.evaluation.words.queries import CAPTION, WordSearch
from ssmh.evaluation.words.served import request_scores
from ssmh.hashing.arrays import Floats, present
from ssmh.hashing.metrics import Accuracy, ranking_accuracy, score_rows
from ssmh.index import Request

RECALL_DEPTHS = (1, 10)  # The depths at which caption retrieval is usually reported.


def run_words(
    model: FittedModel,
    test: WordSearch,
    rankings: Collection[str],
    requests: Sequence[Request | None] | None = None,
) -> dict[Cell, Accuracy]:
    """Measure word search with the service's `requests` or, without them, with plain features."""
    pictures = encode_items(model, test.pictures, [test.target])
    cells: dict[Cell, Accuracy] = {}
    for ranking in rankings:
        if requests is None:
            scores = _plain_scores(model, test, pictures, ranking)
        else:
            scores = request_scores(requests, pictures, ranking)
        cells |= measure_scores(test, scores, ranking)
    return cells


def measure_scores(
    test: WordSearch, scores: Iterable[Floats], ranking: str
) -> dict[Cell, Accuracy]:
    """Measure a row of picture scores for each of `test.inputs`.

    Each kind of query gets a cell, and the kind takes the place of the protocol.
    """
    rows = iter(scores)
    return {
        Cell(kind, test.source, test.target, ranking): ranking_accuracy(
            zip(islice(rows, len(relevant)), relevant, strict=True),
            len(test.pictures),
            max(RECALL_DEPTHS),
        )
        for kind, _, relevant in test.query_sets
    }


def measures(kind: str, measured: Accuracy) -> dict[str, tuple[float, float]]:
    """For a kind of query, each measure's name with its value and its chance level."""
    if kind != CAPTION:
        return {"MAP": (measured.map, measured.chance)}
    return {
        f"recall@{depth}": (
            float(np.interp(depth, measured.depths, measured.recall)),
            min(depth / int(measured.depths[-1]), 1.0),
        )
        for depth in RECALL_DEPTHS
    }


def _plain_scores(
    model: FittedModel, test: WordSearch, pictures: EncodedItems, ranking: str
) -> Iterator[Floats]:
    queries = EncodedItems(*model.represent({test.source: test.features}))
    scores = score_rows(queries.by(ranking), pictures.by(ranking))
    # A query of unknown words has no features, and leaves all pictures tied.
    return (row * known for row, known in zip(scores, present(test.features), strict=True))
