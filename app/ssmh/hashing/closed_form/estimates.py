"""Stages 1 and 2 of the closed-form solver: estimate the labels that were not given."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import TINY, Floats, Rows, blocks, dense
from ssmh.hashing.closed_form.branches import Content
from ssmh.hashing.closed_form.fusion import Fusion, fit_fusion
from ssmh.hashing.closed_form.kernels import Scaler
from ssmh.hashing.closed_form.modality import Modality, presence
from ssmh.hashing.closed_form.ridge import Regression
from ssmh.hashing.labels import Labels

SHARED_ANCHORS = 512
"""The anchors of the kernel on the shared directions. Those are few, so fewer anchors serve."""
FOLDS, ENOUGH_VALIDATION_ROWS = 6, 400
"""Cross-validation hides a sixth of the labels at a time, and stops early to bound its time."""
NEIGHBOURS, NEIGHBOUR_SHARE = 20, 0.5
"""An estimate is mixed with the mean of so many neighbours', which gets this share. Tuned."""
MAX_GROUP_ROWS = 5000
"""Neighbours are sought within random groups of at most this size, so the time stays linear."""


@dataclass(frozen=True)
class Supervision:
    """The given labels. `validation` marks the leave-one-out rows that test their predictions."""

    labels: Labels
    loo_rows: Rows
    validation: Mask

    @classmethod
    def of(cls, labels: Labels, loo_rows: Rows) -> "Supervision":
        """Validate on the labelled leave-one-out rows, except the sole example of a class."""
        # Left out, a class's only example is always missed, which says nothing about the model.
        repeated = labels.matrix.sum(axis=0) > 1
        return cls(labels, loo_rows, Labels(labels.matrix[loo_rows][:, repeated]).known)

    def calibrate(self, sources: list[Modality], held_out: list[Floats], prior: Floats) -> Fusion:
        """Fit the fusion to each source's predictions for the leave-one-out rows."""
        rows = self.loo_rows[self.validation]
        return fit_fusion(
            [predictions[self.validation] - prior for predictions in held_out],
            presence(sources)[rows],
            self.labels.matrix[rows],
            prior,
            exclusive=self.labels.exclusive,
        )


class LabelEstimates:
    """Runs stages 1 and 2. A *source* is a modality, or the directions that they share.

    `probabilities` is (items, classes), with the given labels where there are any. `shares` is
    (items, modalities), and says how much each modality added to an item's estimate.
    """

    def __init__(
        self,
        modalities: list[Modality],
        shared: Content,
        supervision: Supervision,
        rng: np.random.Generator,
    ) -> None:
        self.modalities, self.supervision = modalities, supervision
        self.known = supervision.labels.known
        self.partial = bool(self.known.any() and not self.known.all())
        given = supervision.labels.matrix.astype(np.float32)
        self.balance = np.ones(given.shape[1], np.float32)
        if self.partial and supervision.labels.exclusive:
            self.balance = class_balance(given.sum(axis=0))
        given *= self.balance
        self.sources = list(modalities)
        if self.partial:
            self.sources += shared_source(shared, supervision.loo_rows, rng)
        self.fits = [
            source.ridge(self.known).fit(given, supervision.validation) for source in self.sources
        ]
        held_out = [fit.held_out for fit in self.fits]
        self.fusion = supervision.calibrate(self.sources, held_out, class_prior(given, self.known))
        self.graphs = []
        if self.partial and supervision.labels.exclusive:
            self.graphs = _neighbour_graphs(modalities, self.fusion.shares, given.shape[1], rng)
        self.probabilities, self.shares = self._estimate(self.fits, self.known)

    def cross_validate(self, fits: list[Regression]) -> tuple[Supervision, list[Floats]]:
        """Stage 3's predictions for validation rows, made as if their labels had not been given.

        Leaving a row out of stage 3's `fits` is not enough, since its label lives on in the
        estimates for its neighbours. So hide a fold of labels, and run all three stages again.
        This gains no MAP, but without it the confidences and the estimated quality are too high.
        """
        validation = np.flatnonzero(self.supervision.validation)
        held_out = [fit.held_out.copy() for fit in fits]
        validated = np.zeros_like(self.supervision.validation)
        size = int(np.clip(self.known.sum() // FOLDS, 1, ENOUGH_VALIDATION_ROWS))
        for part in blocks(min(len(validation), size * FOLDS, ENOUGH_VALIDATION_ROWS), size):
            fold = validation[part]
            probabilities = self._without(fold)
            for modality, fit, predictions in zip(self.modalities, fits, held_out, strict=True):
                predictions[fold] = (
                    modality.ridge().fit(probabilities, strength=fit.strength).held_out[fold]
                )
            validated[fold] = True
        return replace(self.supervision, validation=validated), held_out

    def _without(self, fold: Rows) -> Floats:
        """The estimates with the labels of these leave-one-out rows hidden."""
        rows, known = self.supervision.loo_rows[fold], self.known.copy()
        known[rows] = False
        target, fits = self.supervision.labels.matrix * self.balance, []
        for source, fit in zip(self.sources, self.fits, strict=True):
            # A row whose target is its own left-out prediction pulls on nothing, so this drops it
            # without a new decomposition: exactly for one row, and nearly for a fold.
            target[rows] = fit.held_out[fold]
            fits.append(source.ridge(self.known).fit(target, strength=fit.strength))
        return self._estimate(fits, known)[0]

    def _estimate(self, fits: list[Regression], known: Mask) -> tuple[Floats, Floats]:
        probabilities = self.supervision.labels.matrix.astype(np.float32)
        has = presence(self.sources)
        shares = np.empty(has.shape, np.float32)
        ridges = [source.ridge(self.known) for source in self.sources]
        for part in blocks(len(known)):
            scores = np.stack([r.predict(fit, part) for r, fit in zip(ridges, fits, strict=True)])
            scores -= self.fusion.prior
            weights = self.fusion.weights(has[part])
            shares[part] = modality_share(scores, weights.T).T
            fused = self.fusion.probabilities(np.einsum("sic,is->ic", scores, weights), has[part])
            probabilities[part] = np.where(known[part, None], probabilities[part], fused)
        for group, graph in self.graphs:  # Mix each estimate with its neighbours'.
            own = probabilities[group]
            probabilities[group] += NEIGHBOUR_SHARE * ~known[group, None] * (graph @ own - own)
        return probabilities.clip(0, 1, out=probabilities), shares[:, : len(self.modalities)]


def shared_source(shared: Content, loo_rows: Rows, rng: np.random.Generator) -> list[Modality]:
    """The directions that the modalities share, if any, as one more modality to predict from.

    They were learned from all the pairs, so they need fewer labels than a real modality does.
    """
    if not shared.target.any():
        return []
    scaler = Scaler.fit(shared.target[shared.has], root=False, standardise=False)
    return [Modality("", shared.target, scaler, SHARED_ANCHORS, loo_rows, rng)]


def class_balance(counts: Floats) -> Floats:
    """A factor per class that undoes the sampling noise in how often it was labelled.

    Empirical Bayes: the counts shrink to their mean by the part of their variance that chance
    alone explains. Classes that really differ in size keep their difference.
    """
    seen = counts[counts > 0]
    shrinkage = min(seen.mean() / (seen.var() + TINY), 1.0)
    return (1 - shrinkage + shrinkage * seen.mean() / np.maximum(counts, 1)).astype(np.float32)


def class_prior(probabilities: Floats, rows: Mask) -> Floats:
    """Each class's mean probability, (classes,), over the items in the mask `rows`."""
    return rows.astype(np.float32) @ probabilities / max(int(rows.sum()), 1)


def modality_share(scores: Floats, weights: Floats) -> Floats:
    """A modality's part in each item's estimate: its weight times the length of its scores."""
    return weights * (np.linalg.norm(scores, axis=-1) + 1e-6)


def _neighbour_graphs(
    modalities: list[Modality], shares: Floats, classes: int, rng: np.random.Generator
) -> list[tuple[Rows, csr_array]]:
    """Random groups of items, each with its graph. There are none if the classes are too small."""
    order = rng.permutation(np.flatnonzero(presence(modalities).any(axis=1)))
    groups = np.array_split(order, 1 + len(order) // MAX_GROUP_ROWS)
    # A neighbourhood must be much smaller than a class, or it only blurs the classes.
    neighbours = min(NEIGHBOURS, len(groups[-1]) // (4 * classes))
    if neighbours < 2:
        return []
    return [(group, _graph(group, modalities, shares, neighbours)) for group in groups]


def _graph(group: Rows, modalities: list[Modality], shares: Floats, neighbours: int) -> csr_array:
    """The symmetric graph by the modalities' weighted cosines, with rows that sum to 1."""
    views = [modality.rows[group] for modality in modalities]
    nearest = np.empty((len(group), neighbours), np.intp)
    for part in blocks(len(group), 512):
        similar = np.zeros((part.stop - part.start, len(group)), np.float32)
        for rows, share in zip(views, shares, strict=False):
            similar += dense((rows[part] * share) @ rows.T)
        np.fill_diagonal(similar[:, part], -np.inf)
        nearest[part] = np.argpartition(similar, -neighbours, axis=1)[:, -neighbours:]
    starts = np.arange(len(group) + 1) * neighbours
    links = csr_array(
        (np.ones(nearest.size, np.float32), nearest.ravel(), starts), (len(group),) * 2
    )
    links = links + links.T
    return csr_array(links / links.sum(axis=1)[:, None])
