"""What a few lines of NumPy do, with no index and no limit of time."""

import re

import numpy as np
from scipy.linalg import solve
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

from ssmh.index.protocol import Floats


def unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-9)


def kernel_ridge(taught: Floats, target: Floats, asked: Floats) -> Floats:
    """Full kernel ridge regression: centred unit features, exp(2 (cos - 1)), strength 0.3."""
    taught, asked = (unit(rows - taught.mean(axis=0)) for rows in (taught, asked))
    gram = np.exp(2 * (taught @ taught.T - 1)) + 0.3 * np.eye(len(taught), dtype=np.float32)
    weights = solve(gram, target - target.mean(axis=0), assume_a="pos")
    return np.exp(2 * (asked @ taught.T - 1)) @ weights + target.mean(axis=0)


def ridge_onto_words(taught: Floats, texts: list[str], asked: Floats, queries: list[str]) -> Floats:
    """(queries, asked): the cosine of a query's TF-IDF and that predicted for a picture."""
    words = TfidfVectorizer(stop_words="english", sublinear_tf=True, dtype=np.float32)
    predicted = kernel_ridge(taught, words.fit_transform(texts).toarray(), asked)
    return words.transform(queries) @ unit(predicted).T


def cca(pictures: Floats, texts: Floats, asked: Floats, queries: Floats) -> Floats:
    """(queries, asked): the cosine in regularised CCA's space, weighted by the correlations."""

    def whitened(rows: Floats, others: Floats) -> tuple[Floats, Floats]:
        mean = rows.mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(rows.T))
        axes /= np.sqrt(variances + variances.mean())  # The best of three strengths on validation.
        return (rows - mean) @ axes, (others - mean) @ axes

    (pictures, asked), (texts, queries) = (
        whitened(unit(pictures), unit(asked)),
        whitened(texts, queries),
    )
    left, correlations, right = np.linalg.svd(pictures.T @ texts, full_matrices=False)
    return unit(queries @ right.T * correlations) @ unit(asked @ left * correlations).T


def bm25(texts: list[str], queries: list[str]) -> Floats:
    """(queries, texts), with k1 = 1.2 and b = 0.75."""
    words = CountVectorizer(tokenizer=re.compile(r"\w+").findall, token_pattern=None)
    counts = words.fit_transform(texts).toarray().astype(np.float32)
    having, lengths = (counts > 0).sum(axis=0), counts.sum(axis=1, keepdims=True)
    rarity = np.log1p((len(texts) - having + 0.5) / (having + 0.5))
    weights = rarity * 2.2 * counts / (counts + 1.2 * (0.25 + 0.75 * lengths / lengths.mean()))
    return (words.transform(queries) > 0) @ weights.T
