"""What a few lines of NumPy do, with no index and no limit of time."""

import re

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer

from ssmh.arrays import Floats


def unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-9)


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
