"""Stages 1 and 2 of the closed-form solver: estimate the labels that were not given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ssmh.hashing.arrays import TINY, Floats, Mask, Rows, blocks, dense, sample
from ssmh.hashing.content import Content
from ssmh.hashing.fusion import Fusion, fit_fusion
from ssmh.hashing.labels import Labels
from ssmh.hashing.lift import Scaler
from ssmh.hashing.modality import Modality, lift_dense
from ssmh.hashing.quality import MAX_ITEMS, estimate_quality

NEIGHBOURS = 20
MAX_GRAPH_ROWS = 5000
SPREAD_ROUNDS = 10
SPREAD = 0.5
SHARED_ANCHORS = 512


@dataclass(frozen=True)
class Estimates:
    """Every item's class probabilities, each modality's unscaled share in them, and the quality."""

    labels: Floats
    shares: Floats
    quality: dict[str, Any] | None


@dataclass(frozen=True)
class Teacher:
    """The given labels, and the probe rows on which predictions of them are judged."""

    labels: Labels
    probe: Rows
    judges: Mask

    @classmethod
    def of(cls, labels: Labels, probe: Rows) -> "Teacher":
        # Left out, a class's only example is always missed, which says nothing about the model.
        repeated = labels.matrix.sum(axis=0) > 1
        return cls(labels, probe, labels.matrix[probe][:, repeated].any(axis=1))

    def calibrate(self, modalities: list[Modality], probed: list[Floats], prior: Floats) -> Fusion:
        """Fit the fusion to each modality's leave-one-out predictions for the probe rows."""
        rows = self.probe[self.judges]
        return fit_fusion(
            [predictions[self.judges] - prior for predictions in probed],
            presence(modalities)[rows],
            self.labels.matrix[rows],
            prior,
            exclusive=self.labels.exclusive,
        )


def presence(modalities: list[Modality]) -> Mask:
    """Which items have which modalities, as (items, modalities)."""
    return np.stack([modality.has for modality in modalities], axis=1)


def class_prior(estimates: Floats, rows: Mask) -> Floats:
    return rows.astype(np.float32) @ estimates / max(int(rows.sum()), 1)


def modality_share(scores: Floats, weights: Floats) -> Floats:
    """A modality's part in each item's estimate: its weight, times how much it has to say."""
    return weights * (np.linalg.norm(scores, axis=1) + 1e-6)


def estimate_labels(
    modalities: list[Modality], shared: Content, teacher: Teacher, rng: np.random.Generator
) -> Estimates:
    known, estimates = teacher.labels.known, teacher.labels.matrix.astype(np.float32)
    if not known.any():
        return Estimates(estimates, presence(modalities).astype(np.float32), None)
    prior = class_prior(estimates, known)
    sources = list(modalities)
    if not known.all() and shared.target.any():
        # Learned from all the pairs, the shared directions need fewer labels than any modality.
        scaler = Scaler.fit(shared.target[shared.has], root=False, standardise=False)
        sources.append(lift_dense("", shared.target, scaler, SHARED_ANCHORS, teacher.probe, rng))
    fits = [source.ridge(known).fit(estimates, teacher.judges) for source in sources]
    probed = [fit.probed for fit in fits]
    fusion = teacher.calibrate(sources, probed, prior)
    has = presence(sources)
    shares = np.empty((len(known), len(modalities)), np.float32)
    for part in blocks(len(known)):
        scores = [
            s.ridge(known).predict(f, part) - prior for s, f in zip(sources, fits, strict=True)
        ]
        weights = fusion.weights(has[part])
        for source in range(len(modalities)):
            shares[part, source] = modality_share(scores[source], weights[:, source])
        fused = fusion.probabilities(np.einsum("sic,is->ic", scores, weights), has[part])
        estimates[part] = np.where(known[part, None], estimates[part], fused)
    if teacher.labels.exclusive and not known.all():
        _spread(estimates, known, modalities, fusion.shares, rng)
    return Estimates(estimates, shares, _left_out_quality(modalities, probed, fusion, teacher, rng))


def _left_out_quality(
    modalities: list[Modality],
    probed: list[Floats],
    fusion: Fusion,
    teacher: Teacher,
    rng: np.random.Generator,
) -> dict[str, Any] | None:
    """Judge stage 1, since the later stages have seen every label through the estimates."""
    judged = sample(np.flatnonzero(teacher.judges), MAX_ITEMS, rng)
    rows = teacher.probe[judged]
    return estimate_quality(
        [
            fusion.probabilities_from(source, probed[source][judged] - fusion.prior)
            for source in range(len(modalities))
        ],
        [modality.has[rows] for modality in modalities],
        teacher.labels.matrix[rows],
        "leave-one-out on the labelled items",
        rng,
    )


def _spread(
    estimates: Floats,
    known: Mask,
    modalities: list[Modality],
    shares: Floats,
    rng: np.random.Generator,
) -> None:
    """Let each estimate lean on its neighbours', in place. Random groups keep the time linear."""
    order = rng.permutation(np.flatnonzero(presence(modalities).any(axis=1)))
    for group in np.array_split(order, 1 + len(order) // MAX_GRAPH_ROWS):
        # A neighbourhood must be much smaller than a class, or it only blurs the classes.
        neighbours = min(NEIGHBOURS, len(group) // (4 * estimates.shape[1]))
        if neighbours < 2:
            continue
        graph = _neighbour_graph(group, modalities, shares, neighbours)
        lean = (SPREAD * ~known[group, None]).astype(np.float32)
        start = spread = estimates[group]
        for _ in range(SPREAD_ROUNDS):
            spread = (1 - lean) * start + lean * (graph @ spread)
        estimates[group] = spread


def _neighbour_graph(
    group: Rows, modalities: list[Modality], shares: Floats, neighbours: int
) -> csr_array:
    """The symmetric nearest-neighbour graph over all modalities, with rows that sum to 1."""
    rows = [modality.rows[group] * modality.has[group, None] for modality in modalities]
    rows = [part if isinstance(part, np.ndarray) else csr_array(part) for part in rows]
    nearest = np.empty((len(group), neighbours), np.intp)
    for part in blocks(len(group), 512):
        similar = np.zeros((part.stop - part.start, len(group)), np.float32)
        for values, share in zip(rows, shares, strict=False):
            similar += dense((values[part] * share) @ values.T)
        np.fill_diagonal(similar[:, part], -np.inf)
        nearest[part] = np.argpartition(similar, -neighbours, axis=1)[:, -neighbours:]
    starts = np.arange(len(group) + 1) * neighbours
    links = csr_array(
        (np.ones(nearest.size, np.float32), nearest.ravel(), starts), shape=(len(group),) * 2
    )
    links = links + links.T
    return csr_array(links / (links.sum(axis=1)[:, None] + TINY))
