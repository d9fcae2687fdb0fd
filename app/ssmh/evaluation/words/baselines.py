"""The baselines for word search: a few lines of NumPy, with no codes and no index."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.preprocessing import normalize

from ssmh.evaluation.words.queries import CAPTION, WordSearch, tag_incidence
from ssmh.features.words.carried import word_key
from ssmh.features.words.encoders import TextEncoder
from ssmh.hashing.arrays import Floats, Matrix, dense
from ssmh.hashing.metrics import score_rows
from ssmh.items import Worded, captions_of, tags_of

STRENGTH = 0.3  # The ridge penalty. It is the same for all data, and is not searched for.
MAX_TERMS = 10_000  # Bounds the dense (pictures, terms) matrix of predictions.


def kernel_ridge(train: Matrix, target: Any, test: Matrix) -> Floats:
    """Exact kernel ridge regression on centred unit features, with the kernel exp(2 (cos - 1)).

    It learns `target`, (train, outputs), dense or sparse, from the rows of `train`, and predicts
    (test, outputs). Sparse features are not centred.
    """
    if isinstance(train, np.ndarray):
        train, test = train - train.mean(axis=0), test - train.mean(axis=0)
    gram = np.exp(2 * (cosine_similarity(train) - 1))
    gram[np.diag_indices_from(gram)] += STRENGTH
    shares = solve(gram, np.exp(2 * (cosine_similarity(train, test) - 1)), assume_a="pos").T
    return shares @ target + np.outer(1 - shares.sum(axis=1), target.mean(axis=0))


def product_of(predicted: Floats) -> Floats:
    """The product of some tags' predictions, (pictures, tags), with the negative ones near 0."""
    return np.maximum(predicted, 1e-4 * predicted + 1e-3).prod(axis=1, dtype=np.float64)


def ridge_onto_words(train: Matrix, texts: list[str], test: Matrix, queries: list[str]) -> Floats:
    """(queries, test): the cosine of a query's TF-IDF and that predicted for a picture."""
    words = TfidfVectorizer(
        stop_words="english", sublinear_tf=True, max_features=MAX_TERMS, dtype=np.float32
    )
    if not any(map(words.build_analyzer(), texts)):
        return np.zeros((len(queries), test.shape[0]))
    predicted = kernel_ridge(train, words.fit_transform(texts), test)
    return words.transform(queries) @ normalize(predicted).T


def ridge_scores(test: WordSearch) -> Iterator[Floats]:
    """For each query, the pictures' scores by kernel ridge. A tag that it never saw scores 0."""
    pictures, examples = test.pictures.views[test.target], test.examples
    carried, names = tag_incidence(test.example_words)
    asked = {word_key(tag) for given in test.inputs for tag in tags_of(given)}
    kept = {key: place for place, key in enumerate(map(word_key, names)) if key in asked}
    predicted = {}
    if kept:
        columns = kernel_ridge(examples, carried[:, list(kept.values())], pictures).T
        predicted = dict(zip(kept, columns, strict=True))
    nothing = np.zeros(len(test.pictures))
    for kind, inputs, _ in test.query_sets:
        if kind == CAPTION:
            yield from ridge_onto_words(
                examples, _texts(test.example_words), pictures, _texts(inputs)
            )
        else:
            for given in inputs:
                found = [predicted.get(word_key(tag), nothing) for tag in tags_of(given)]
                yield product_of(np.column_stack(found))


def backbone_scores(test: WordSearch, side: TextEncoder) -> Iterator[Floats]:
    """For each query, its cosine to each picture under a picture-and-text model alone."""
    queries = np.array(list(map(side.encode, _texts(test.inputs))))
    return score_rows(queries, normalize(dense(test.pictures.views[test.target])))


def _texts(inputs: Sequence[Worded]) -> list[str]:
    return [" ".join([*tags_of(given), *captions_of(given)]) for given in inputs]
