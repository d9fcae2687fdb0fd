"""Turn the class scores of whichever sources an item has into calibrated probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_softmax

from ssmh.arrays import Mask
from ssmh.hashing.arrays import TINY, Floats

MAX_CELLS = 200_000
"""The fit sees about this many pairs of an item and a class at most, which bounds its time."""
MIN_SHARE = 0.01
"""Added to every source's share, so that an item that has only a useless source can be scored."""
SLOPE_DEVIATION, OFFSET_DEVIATIONS = 6.0, (0.5, 1.0)
"""The standard deviations of the Gaussian prior in `_fit_logits`. Tuned."""


@dataclass(frozen=True)
class Fusion:
    """Mixes the sources' class scores by their `shares`, and turns them into probabilities.

    A score is a regression's prediction less the class's `prior`. The logit is slope * score *
    `gains` + offset, under a softmax if the classes are `exclusive` and a sigmoid if not. `slopes`
    and `offsets` have a row for each source alone, and a last one for all together. An item with
    only some of the sources gets a blend of these rows.
    """

    exclusive: bool
    prior: Floats
    gains: Floats
    shares: Floats
    slopes: Floats
    offsets: Floats

    def weights(self, has: Mask) -> Floats:
        """Each source's part in each item's score. `has` is (items, sources)."""
        weights = has * self.shares
        return weights / (weights.sum(axis=1, keepdims=True) + TINY)

    def probabilities(self, scores: Floats, has: Mask) -> Floats:
        """The probabilities for mixed `scores`, (items, classes). `has` is (items, sources)."""
        counts = has.sum(axis=1, keepdims=True, dtype=np.float32)
        together = np.maximum(counts - 1, 0) / max(len(self.shares) - 1, 1)
        blend = np.hstack([self.weights(has) * (1 - together), together])
        probabilities = self._link(scores * (blend @ self.slopes)[:, None], blend @ self.offsets)
        return np.where(counts > 0, probabilities, self.prior)

    def probabilities_from(self, source: int, scores: Floats) -> Floats:
        """The same, more quickly, for items that have just this source."""
        return self._link(scores * self.slopes[source], self.offsets[source])

    def _link(self, logits: Floats, offsets: Floats) -> Floats:
        if not self.exclusive:
            return expit((logits * self.gains + offsets).clip(-20, 20))
        logits += offsets
        logits -= logits.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(logits, -30))
        return odds / odds.sum(axis=1, keepdims=True)


def fit_fusion(
    scores: list[Floats], has: Mask, truth: Mask, prior: Floats, *, exclusive: bool
) -> Fusion:
    """The fusion that makes `truth`, (items, classes), likeliest.

    `scores` holds a matrix of that shape for each source, predicted without the items' own labels.
    `has` is (items, sources).
    """
    step = 1 + truth.size // MAX_CELLS
    has, truth = has[::step], truth[::step]
    rates = prior.clip(1e-4, 1 - 1e-4)
    base = np.log(rates if exclusive else rates / (1 - rates))
    gains = np.ones_like(prior) if exclusive else label_gains(rates)
    inputs = np.stack([s[::step] * gains * has[:, [i]] for i, s in enumerate(scores)])
    alone = [
        _fit_logits(inputs[[source]][:, rows], base, truth[rows], exclusive)
        for source, rows in enumerate(has.T)
    ]
    several = has.sum(axis=1) > 1
    slopes, offsets = _fit_logits(inputs[:, several], base, truth[several], exclusive)
    shares = slopes / (slopes.sum() + TINY) + MIN_SHARE
    return Fusion(
        exclusive,
        prior,
        gains,
        (shares / shares.sum()).astype(np.float32),
        np.array([slope[0] for slope, _ in alone] + [slopes.sum()], np.float32),
        np.array([offset for _, offset in alone] + [offsets], np.float32),
    )


def label_gains(rates: Floats) -> Floats:
    """A factor on each label's scores. A rare label's vary little, so each step must mean more."""
    return 0.5 / np.sqrt(rates * (1 - rates) + 0.01)


def _fit_logits(
    inputs: Floats, base: Floats, truth: Mask, exclusive: bool
) -> tuple[Floats, Floats]:
    """A slope for each of the (sources, items, classes) `inputs`, and each class's offset.

    The offsets are a line in `base`, the prior's logits. A Gaussian prior on all these numbers
    decides them where the labels are too few.
    """
    sources = len(inputs)
    usual_slope = 3 + np.log(max(len(base), 1)) if exclusive else 5.0
    usual = np.array([usual_slope / np.sqrt(sources)] * sources + [1.0, 0.0])
    deviations = np.array([*[SLOPE_DEVIATION] * sources, *OFFSET_DEVIATIONS])
    line = np.stack([base, np.ones_like(base)])
    terms = np.concatenate([inputs, np.broadcast_to(line[:, None], (2, *truth.shape))])
    terms = terms.reshape(sources + 2, truth.size)

    def loss(numbers: Floats) -> tuple[float, Floats]:
        logits = (numbers @ terms).reshape(truth.shape)
        if exclusive:
            logs = log_softmax(logits, axis=1)
            misfit, probabilities = -logs[truth].sum(), np.exp(logs)
        else:
            probabilities = expit(logits)
            misfit = -np.log(np.where(truth, probabilities, 1 - probabilities) + TINY).sum()
        z_scores = (numbers - usual) / deviations
        gradient = terms @ (probabilities - truth).ravel() + z_scores / deviations
        return misfit + z_scores @ z_scores / 2, gradient

    best = usual
    if truth.size:
        from scipy.optimize import minimize  # It would add a fifth to every command's start.

        terms = terms.astype(np.float64)
        bounds = [(0, None)] * sources + [(None, None)] * 2
        best = minimize(loss, usual, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).x
    return best[:sources], best[sources:] @ line
