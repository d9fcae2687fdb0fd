"""The closed-form solver: kernel ridge regression to labels and tags."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssmh.hashing.arrays import Floats, Views, count_items, dense, present, sample, take, unit_rows
from ssmh.hashing.labels import Labels
from ssmh.hashing.quality import MAX_ITEMS, estimate_quality
from ssmh.hashing.solution import Options, Solution
from ssmh.progress import Progress


def _unit(matrix: Any) -> Floats:
    return unit_rows(dense(matrix).astype(np.float64)).astype(np.float32)


def _lift(matrix: Any, anchors: Floats, sharpness: float) -> Floats:
    rows = _unit(matrix)
    return np.exp(sharpness * (rows @ anchors.T - 1)) if sharpness else rows


@dataclass(frozen=True)
class Branch:
    name: str
    anchors: Floats
    sharpness: float
    weights: Floats
    bias: Floats

    def __call__(self, matrix: Any) -> Floats:
        lifted = _lift(matrix, self.anchors, self.sharpness)
        return (lifted @ self.weights + self.bias) * present(matrix)[:, None]


@dataclass(frozen=True)
class KernelEncoder:
    branches: list[Branch]
    prior: Floats
    rotation: Floats

    def _project(self, views: Views) -> Floats:
        return np.mean([b(views[b.name]) for b in self.branches if b.name in views], axis=0)

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        total = self._project(views)
        if labels is not None:
            total[labels.known, : len(self.prior)] = labels.matrix[labels.known] - self.prior
        total = unit_rows(total)
        return total @ self.rotation, total

    def predict_labels(self, views: Views) -> Floats:
        return np.clip(self._project(views)[:, : len(self.prior)] + self.prior, 0, 1)


STORED_KINDS = (KernelEncoder, Branch)


def _regress(name: str, matrix: Any, target: Floats, rng: np.random.Generator) -> Branch:
    has = np.flatnonzero(present(matrix))
    anchors, sharpness = np.zeros((0, 0), np.float32), 0.0
    if isinstance(matrix, np.ndarray) and len(has):
        anchors = _unit(matrix[sample(has, 1000, rng)])
        sharpness = 1 / max(1 - float((anchors @ anchors.T).mean()), 1e-3)
    lifted = _lift(matrix[has], anchors, sharpness).astype(np.float64)
    mean = lifted.sum(axis=0) / max(len(has), 1)
    lifted -= mean
    weights = np.linalg.solve(lifted.T @ lifted + 0.3 * np.eye(len(mean)), lifted.T @ target[has])
    bias = -mean @ weights
    return Branch(name, anchors, sharpness, weights.astype(np.float32), bias.astype(np.float32))


def solve(
    views: Views, labels: Labels, options: Options, rng: np.random.Generator, progress: Progress
) -> Solution:
    count, known = count_items(views), np.flatnonzero(labels.known)
    prior = (labels.matrix.sum(axis=0) / max(len(known), 1)).astype(np.float32)
    target = labels.matrix - prior

    def teach(rows: Any) -> list[Branch]:
        return [_regress(name, matrix[rows], target[rows], rng) for name, matrix in views.items()]

    held = sample(known, min(len(known) // 3, MAX_ITEMS), rng)
    unseen = take(views, held)
    quality = estimate_quality(
        [unit_rows(branch(unseen[branch.name])) for branch in teach(np.setdiff1d(known, held))],
        [present(matrix) for matrix in unseen.values()],
        labels.matrix[held],
        "held-out labelled items",
        rng,
    )
    progress("Learning codes", 1, 2)
    guesses = np.mean([branch(views[branch.name]) for branch in teach(known)], axis=0)
    target[~labels.known] = guesses[~labels.known] * options.fuzzy_labels
    tags = [m for m in views.values() if not isinstance(m, np.ndarray) and m.nnz]
    content = _unit((tags or list(views.values()))[0])
    content -= content.mean(axis=0)
    content = content @ np.linalg.eigh(content.T @ content)[1][:, -64:]
    both = np.hstack([target, (options.tag_weight if len(known) else 1) * content])
    branches = [_regress(name, matrix, both, rng) for name, matrix in views.items()]
    rotation = rng.standard_normal((both.shape[1], options.bits)).astype(np.float32)
    progress("Learning codes", 2, 2)
    shares = np.full((count, len(views)), 1 / len(views))
    estimates = np.clip(target + prior, 0, 1)
    return Solution(KernelEncoder(branches, prior, rotation), estimates, shares, quality)
