"""Stages 1 and 2 of the closed-form solver: estimate the labels that were not given."""

from dataclasses import dataclass, replace

import numpy as np

from ssmh.hashing.arrays import TINY, Floats, Mask, Rows, blocks
from ssmh.hashing.content import Content
from ssmh.hashing.fusion import Fusion, fit_fusion
from ssmh.hashing.labels import Labels
from ssmh.hashing.lift import Scaler
from ssmh.hashing.modality import Modality, lift_dense, presence
from ssmh.hashing.neighbours import neighbour_graphs, spread
from ssmh.hashing.ridge import Regression

SHARED_ANCHORS = 512
FOLDS = 6
ENOUGH_JUDGES = 400


@dataclass(frozen=True)
class Teacher:
    """The given labels, and the `judges` among the probe rows, which test predictions of them."""

    labels: Labels
    probe: Rows
    judges: Mask

    @classmethod
    def of(cls, labels: Labels, probe: Rows) -> "Teacher":
        # Left out, a class's only example is always missed, which says nothing about the model.
        repeated = labels.matrix.sum(axis=0) > 1
        return cls(labels, probe, Labels(labels.matrix[probe][:, repeated]).known)

    def calibrate(self, sources: list[Modality], probed: list[Floats], prior: Floats) -> Fusion:
        """Fit the fusion to each source's predictions for the probe rows."""
        rows = self.probe[self.judges]
        return fit_fusion(
            [predictions[self.judges] - prior for predictions in probed],
            presence(sources)[rows],
            self.labels.matrix[rows],
            prior,
            exclusive=self.labels.exclusive,
        )


class LabelEstimates:
    """`chances` has every item's classes, given or estimated, and `shares` each modality's part."""

    def __init__(
        self,
        modalities: list[Modality],
        shared: Content,
        teacher: Teacher,
        rng: np.random.Generator,
    ) -> None:
        self.modalities, self.teacher, self.known = modalities, teacher, teacher.labels.known
        self.partial = bool(self.known.any() and not self.known.all())
        given = teacher.labels.matrix.astype(np.float32)
        self.balance = np.ones(given.shape[1], np.float32)
        if self.partial and teacher.labels.exclusive:
            self.balance = class_balance(given.sum(axis=0))
        given *= self.balance
        self.sources = list(modalities)
        if self.partial and shared.target.any():
            # Learned from all the pairs, the shared directions need fewer labels than a modality.
            scaler = Scaler.fit(shared.target[shared.has], root=False, standardise=False)
            self.sources += [
                lift_dense("", shared.target, scaler, SHARED_ANCHORS, teacher.probe, rng)
            ]
        self.fits = [source.ridge(self.known).fit(given, teacher.judges) for source in self.sources]
        probed = [fit.probed for fit in self.fits]
        self.fusion = teacher.calibrate(self.sources, probed, class_prior(given, self.known))
        self.graphs = []
        if self.partial and teacher.labels.exclusive:
            self.graphs = neighbour_graphs(modalities, self.fusion.shares, given.shape[1], rng)
        self.chances, self.shares = self._estimate(self.fits, self.known)

    def cross_validate(
        self, fits: list[Regression], rng: np.random.Generator
    ) -> tuple[Teacher, list[Floats]]:
        """Stage 3's predictions for some judges, made as if their labels had not been given.

        Leaving a row out of stage 3's `fits` is not enough, since its label lives on in the
        estimates for its neighbours. So hide a fold of labels, and run all three stages again.
        """
        judges = rng.permutation(np.flatnonzero(self.teacher.judges))
        probed, judged = [fit.probed.copy() for fit in fits], np.zeros_like(self.teacher.judges)
        size = int(np.clip(self.known.sum() // FOLDS, 1, ENOUGH_JUDGES))
        for part in blocks(min(len(judges), size * FOLDS, ENOUGH_JUDGES), size):
            fold = judges[part]
            chances = self._without(fold)
            for modality, fit, predictions in zip(self.modalities, fits, probed, strict=True):
                predictions[fold] = (
                    modality.ridge().fit(chances, strength=fit.strength).probed[fold]
                )
            judged[fold] = True
        return replace(self.teacher, judges=judged), probed

    def _without(self, fold: Rows) -> Floats:
        """The estimates with the labels of these probe rows hidden."""
        rows, known = self.teacher.probe[fold], self.known.copy()
        known[rows] = False
        target, fits = self.teacher.labels.matrix * self.balance, []
        for source, fit in zip(self.sources, self.fits, strict=True):
            # A row whose target is its own left-out prediction pulls on nothing, so this drops it
            # without a new decomposition: exactly for one row, and nearly for a fold.
            target[rows] = fit.probed[fold]
            fits.append(source.ridge(self.known).fit(target, strength=fit.strength))
        return self._estimate(fits, known)[0]

    def _estimate(self, fits: list[Regression], known: Mask) -> tuple[Floats, Floats]:
        chances, has = self.teacher.labels.matrix.astype(np.float32), presence(self.sources)
        shares = np.empty(has.shape, np.float32)
        ridges = [source.ridge(self.known) for source in self.sources]
        for part in blocks(len(known)):
            scores = np.stack([r.predict(fit, part) for r, fit in zip(ridges, fits, strict=True)])
            scores -= self.fusion.prior
            weights = self.fusion.weights(has[part])
            shares[part] = modality_share(scores, weights.T).T
            fused = self.fusion.probabilities(np.einsum("sic,is->ic", scores, weights), has[part])
            chances[part] = np.where(known[part, None], chances[part], fused)
        spread(chances, known, self.graphs)
        return chances.clip(0, 1, out=chances), shares[:, : len(self.modalities)]


def class_balance(counts: Floats) -> Floats:
    """A factor per class that undoes the luck of the draw in how often it was labelled.

    Empirical Bayes: the counts shrink to their mean by the part of their variance that chance
    alone explains. Classes that really differ in size keep their difference.
    """
    seen = counts[counts > 0]
    luck = min(seen.mean() / (seen.var() + TINY), 1.0)
    return (1 - luck + luck * seen.mean() / np.maximum(counts, 1)).astype(np.float32)


def class_prior(chances: Floats, rows: Mask) -> Floats:
    return rows.astype(np.float32) @ chances / max(int(rows.sum()), 1)


def modality_share(scores: Floats, weights: Floats) -> Floats:
    """A modality's part in each item's estimate: its weight, times how much it has to say."""
    return weights * (np.linalg.norm(scores, axis=-1) + 1e-6)
