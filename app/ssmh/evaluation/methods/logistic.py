"""The plain baseline: a classifier for each modality. The score is Σ p(class) q(class)."""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier

from ssmh.evaluation.methods.comparator import Encode, Method, Solve, Strengths
from ssmh.evaluation.protocols import Labels, Part
from ssmh.hashing.arrays import Floats, present

LEAST_PROBABILITY = 1e-9  # Keeps the logits finite.


def _classifier(
    x: Floats, labels: Labels, strength: float, *, exclusive: bool
) -> Callable[[Floats], Floats]:
    """What gives logits, (items, classes): for a softmax if `exclusive`, and else for a sigmoid."""
    seen = np.flatnonzero(labels.any(axis=0))
    model = LogisticRegression(C=1 / strength, max_iter=300)
    model = model if exclusive else OneVsRestClassifier(model)
    if len(seen) > 1:
        # It warns of slow convergence, of rare classes, and of a label that every item has.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model.fit(x, labels.argmax(axis=1) if exclusive else labels[:, seen])

    def logits(rows: Floats) -> Floats:
        p = np.zeros((len(rows), labels.shape[1]))
        p[:, seen] = model.predict_proba(rows) if len(seen) > 1 else 1
        p = p.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        return np.log(p if exclusive else p / (1 - p)) * present(rows)[:, None]

    return logits


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    exclusive = bool(items.labels.sum(axis=1).max() == 1)

    @cache
    def classifier(name: str, strength: float) -> Callable[[Floats], Floats]:
        has = present(x := items.views[name])
        return _classifier(x[has], items.labels[has], strength, exclusive=exclusive)

    def solve(strengths: Strengths) -> Encode:
        def encode(part: Part) -> Floats:
            logits = sum(classifier(name, strengths[name])(x) for name, x in part.views.items())
            probabilities = softmax(logits, axis=1) if exclusive else expit(logits)
            if (known := part.labelled).any():
                probabilities[known] = part.labels[known]
            return probabilities

        return encode

    return solve


METHOD = Method(
    "logistic",
    "A logistic classifier for each modality. It makes no codes, so it has a score alone, which is "
    "the same for all bits.",
    _prepare,
    strength=0.1,
    has_codes=False,
)
