"""How well features predict each label or tag of items that were left out of the fit."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import TINY, Floats, Matrix, Views, blocks, dense, present, sample
from ssmh.hashing.closed_form.kernels import Scaler, TfIdf, fit_kernel
from ssmh.hashing.views import is_tags, read_views

MAX_MARKED_ROWS, MAX_OTHER_ROWS, SPREAD_ROWS, ANCHORS = 12_000, 4000, 2000, 512
"""These bound the time, to about a second for each modality."""
STRENGTH = 3.0  # The ridge penalty. It is strong, since most marks have few examples.
MIN_EXAMPLES = 5
"""A mark on fewer items is given the benefit of the doubt."""
USELESS_SPREAD, USEFUL_GAP, USEFUL_SPREAD = 0.1, 1.5, 1.0
"""The gaps of useless marks lie around 0, and those of useful ones around `USEFUL_GAP`."""
MAX_USELESS_SHARE, ROUNDS = 0.9, 30


class Predictability(NamedTuple):
    """A value for each mark, which is a label or a tag.

    `gaps` is how far a mark's items lie above the others in their left-out predictions, in the
    others' standard deviations, and `errors` is its standard error. `explained` is the part of the
    mark's variance over all items that those predictions explain, and `variances` is that
    variance.

    Items without any mark may deserve this one, which narrows the gap of a common class. So its
    `contrasts` is the gap to the items with other marks, where that is wider.
    """

    examples: Floats
    gaps: Floats
    errors: Floats
    contrasts: Floats
    explained: Floats
    variances: Floats

    def useless(self) -> Mask:
        """Which marks more likely say nothing of the features than something.

        Empirical Bayes: the share of useless marks is estimated from all of them. So a weak class
        among good ones stays, and a small album among many useless ones goes.
        """
        tested = self.examples >= MIN_EXAMPLES
        odds = useless_odds(self.gaps[tested], self.errors[tested])
        share = 0.5
        for _ in range(ROUNDS):
            posterior = share * odds / (share * odds + 1 - share)
            share = min((posterior.sum() + 1) / (len(odds) + 2), MAX_USELESS_SHARE)
        useless = np.zeros(len(tested), bool)
        useless[tested] = share * odds > 1 - share
        return useless | tested & (self.variances == 0)

    def surely_below(self, contrast: float) -> Mask:
        """Which marks' contrasts are at least two standard errors below this one."""
        return (self.examples >= MIN_EXAMPLES) & (self.contrasts + 2 * self.errors < contrast)

    def skill(self, kept: Mask) -> float:
        """The share of these marks' variance that is explained, from 0 to 1."""
        return float(self.explained[kept].sum() / (self.variances[kept].sum() + TINY))


def useless_odds(gaps: Floats, errors: Floats) -> Floats:
    """How much likelier each measured gap is for a useless mark than for a useful one."""
    gaps = gaps.clip(0, None)
    of_useless, of_useful = errors**2 + USELESS_SPREAD**2, errors**2 + USEFUL_SPREAD**2
    exponent = (gaps - USEFUL_GAP) ** 2 / of_useful - gaps**2 / of_useless
    return np.sqrt(of_useful / of_useless) * np.exp(exponent / 2)


def gap_error(examples: Floats, items: int) -> Floats:
    """A useless mark's standard error. Left-out predictions use each pair of items twice."""
    return np.sqrt(2 / np.maximum(examples, 1) + 2 / np.maximum(items - examples, 1))


def predictability(views: Views, marks: csr_array) -> Predictability:
    """Test `marks`, (items, marks), against each modality, and keep each one's best result."""
    marks = csr_array(marks > 0).astype(np.float32)
    shares = marks.sum(axis=0) / marks.shape[0]
    variances, rng = shares * (1 - shares), np.random.default_rng(0)
    best = np.zeros((4, marks.shape[1]))
    best[1], best[2] = -np.inf, 1
    for matrix in read_views(views).values() if views and marks.nnz else ():
        has, marked = present(matrix), present(marks)
        limits = ((has & marked, MAX_MARKED_ROWS), (has & ~marked, MAX_OTHER_ROWS))
        rows = np.concatenate([sample(np.flatnonzero(mask), most, rng) for mask, most in limits])
        for points in _scalings(matrix[rows]) if len(rows) > 2 else ():
            found = _left_out(_kernel_features(points, rng), marks[rows], rng)
            best = np.where((found[0] > 1) & (found[1] / found[2] > best[1] / best[2]), found, best)
    examples, gaps, errors = best[0], best[1].clip(0), best[2]
    # What chance alone would explain is taken off.
    between = (gaps**2 - errors**2).clip(0) * variances
    explained = variances * between / (1 + between)
    return Predictability(examples, gaps, errors, best[3], explained, variances)


def _left_out(features: Floats, marks: csr_array, rng: np.random.Generator) -> Floats:
    """Each mark's examples, gap, error and contrast, as (4, marks), by ridge regression."""
    count, gram = len(features), features.T @ features
    inverse = np.linalg.inv(gram + STRENGTH * np.eye(len(gram), dtype=np.float32))
    leverages = np.vecdot(features @ inverse, features)
    # Left out, an item is predicted (fitted - leverage * target) / (1 - leverage).
    stretch = 1 / np.maximum(1 - leverages, 1e-3)
    stretched, own_weight = features * stretch[:, None], leverages * stretch
    carried, some = csc_array(marks), sample(np.arange(count), SPREAD_ROWS, rng)
    examples, gaps = carried.sum(axis=0), np.zeros((2, marks.shape[1]))
    tested = np.flatnonzero((examples > 1) & (examples < count - 1))
    for columns in (tested[part] for part in blocks(len(tested))):
        own, shares = csr_array(carried[:, columns].T), examples[columns, None] / count
        weights = own @ features @ inverse
        totals = np.vecdot(own @ stretched, weights) - own @ own_weight * (1 - shares[:, 0])
        predicted = weights @ stretched[some].T + shares * own_weight[some]
        mean, are_others = totals / examples[columns], own[:, some].toarray() == 0
        for row, among in enumerate((are_others, are_others & present(marks)[some])):
            others = np.ma.array(predicted, mask=~among)
            lead = (mean - others.mean(axis=1)) / (others.std(axis=1) + 1e-6)
            gaps[row, columns] = np.ma.filled(lead, 0) * (among.sum(axis=1) > 1)
    return np.array([examples, gaps[0], gap_error(examples, count), gaps.max(axis=0)])


def _scalings(rows: Matrix) -> list[Matrix]:
    """The rows at unit length. Only some features gain from standardising, so both are tried."""
    if is_tags(rows):
        tags = csr_array(rows)
        return [TfIdf.fit(tags)(tags)]
    values = dense(rows)
    scalers = (
        Scaler.fit(values[:MAX_OTHER_ROWS], root=False, standardise=s) for s in (False, True)
    )
    return [scaler(values) for scaler in scalers]


def _kernel_features(points: Matrix, rng: np.random.Generator) -> Floats:
    """Centred Nyström features, (items, anchors)."""
    kernel, whitener = fit_kernel(points, np.ones(points.shape[0], bool), ANCHORS, rng)
    features = kernel(points) @ whitener
    return features - features.mean(axis=0)
