"""How likely a picture makes each word: by kernel ridge regression, or from a few examples.

Each probability is linear in an embedding's last parts, its appearance and its word scores. So a
word is a direction, and one that is new needs no item to be encoded again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, solve

from ssmh.arrays import Mask
from ssmh.hashing.arrays import (
    TINY,
    Floats,
    Rows,
    Views,
    blocks,
    capped_rows,
    count_items,
    first_by_rank,
    present,
    sample,
    take,
    unit_rows,
)
from ssmh.hashing.closed_form.appearance import (
    Appearance,
    Components,
    appearance_of,
    directions_of,
    leading_eigenvectors,
)
from ssmh.hashing.closed_form.kernels import Scaler, TfIdf
from ssmh.hashing.closed_form.modality import Modality
from ssmh.hashing.quality import WordTest
from ssmh.hashing.solution import WordMatrix

SHARPNESS = 2.0
"""The kernel is exp(SHARPNESS * (cos - 1)). On validation splits of Corel5k, Flickr8k and the demo,
3 and 4 do no better, nor does a mixture. Stored models depend on it."""
UNRELATED_DEVIATIONS = 2.0
"""A new word's probability is 0 this many standard deviations above a typical picture.
It changes no order among the pictures, and matters only beside other words."""
UNSEEN_PRIOR, UNSEEN_SLOPE = 0.05, 0.15
"""The probability of a word that only a picture-and-text model knows, for a typical picture and
for each standard deviation of its cosine. They matter only beside other words."""

# All of this group were tuned on validation splits of Corel5k, Flickr8k and the demo collection.
MAX_TAGGED_ROWS, MAX_ANCHORS = 10_000, 5_000
"""Rare words need nearly every picture as an anchor: half of them lose .01 to .02 of MAP."""
INPUT_WIDTH, SCORE_WIDTH = 256, 256
"""The principal components that go into the kernel, and the word scores that come out."""
STRENGTH = 0.3
"""The ridge penalty."""
RARITY = 0.25
"""A word's count, to minus this power, is its weight in the choice of axes. With equal weights,
the tags suggested for Corel5k's photos lose .006 of F1."""
UNTAGGED_ROWS, UNTAGGED_WEIGHT = 500, 0.05
"""Some pictures without words count as weak examples of no word, or where every tagged picture
has the same tag, that tag would be certain everywhere."""
SHRINKAGE = 3.0
"""Added to the covariance that new words are learned with, in units of its mean eigenvalue."""
ZERO_SHOT_SLOPE = 0.08
"""What a standard deviation of a picture-and-text model's cosine adds to a word's probability."""
PAIRED_UNTAGGED_WEIGHT = 0.001
"""Replaces UNTAGGED_WEIGHT under such a model, where that would lose .01 of MAP."""

STATISTICS_ROWS = 3000
"""The pictures that means and covariances are estimated on. It bounds the time."""
SCORE_LENGTH = 0.05
"""The longest word scores get this length in an embedding, too short to disturb a dot product."""


@dataclass(frozen=True)
class WordInput:
    """How one picture modality is scaled and reduced before the word kernel sees it."""

    name: str
    scaler: Scaler | TfIdf
    components: Components


@dataclass(frozen=True)
class WordKernel:
    """Kernel ridge regression from a picture to its word scores, the predictions' main axes."""

    inputs: list[WordInput]
    anchors: Floats  # (components, anchors), of unit length.
    weights: Floats  # (anchors, scores)

    def __call__(self, views: Views) -> Floats:
        if not any(each.name in views for each in self.inputs):
            return np.zeros((count_items(views), self.weights.shape[1]), np.float32)
        points = _kernel_points(self.inputs, views)
        scores = _similarities(points, self.anchors) @ self.weights
        return scores * points.any(axis=1, keepdims=True)


@dataclass(frozen=True)
class WordModel:
    """Word w has the probability `priors[w] + z @ directions[w]`; `counts[w]` items taught it.

    z is an item's appearance and word scores, and an embedding ends in z * `scales`. Over the
    training pictures z has the `mean` and the `covariance`, of which `precision` is a
    regularised inverse.
    """

    kernel: WordKernel
    directions: Floats
    priors: Floats
    counts: Rows
    mean: Floats
    precision: Floats
    covariance: Floats
    scales: Floats

    def known(self, columns: Rows | int) -> tuple[Floats, Floats]:
        """Trained words' directions in the end of an embedding, and their offsets."""
        return self.directions[columns] / self.scales, self.priors[columns]

    def probabilities(self, embedding: Floats) -> Floats:
        """Every trained word's probability, (words,), from one item's embedding."""
        return self.priors + self.directions @ (embedding[-len(self.scales) :] / self.scales)

    def zero_shot(self, direction: Floats) -> tuple[Floats, float]:
        """The direction and offset of a word that only a picture-and-text model knows.

        `direction` is where that model puts the word in the appearance.
        """
        whole = np.pad(direction, (0, len(self.mean) - len(direction)))
        [steep] = UNSEEN_SLOPE * _standardised(whole[None], self.covariance)
        return steep / self.scales, UNSEEN_PRIOR - float(steep @ self.mean)

    def learn(self, examples: Floats) -> tuple[Floats, float]:
        """The direction and offset of a word that these embeddings carry.

        This is a linear discriminant between them and all pictures. It gives 1 at their mean.
        """
        gap = examples[:, -len(self.scales) :].mean(axis=0) / self.scales - self.mean
        direction = self.precision @ gap
        height = max(float(direction @ gap), 1e-9)
        deviation = np.sqrt(max(float(direction @ self.covariance @ direction), 0))
        floor = min(UNRELATED_DEVIATIONS * deviation, height / 2)
        direction /= np.float32(height - floor)
        return direction / self.scales, float(-floor / (height - floor) - direction @ self.mean)


class _Ridge:
    """Weighted kernel ridge regression, confined to the first points as anchors (Nyström)."""

    def __init__(self, points: Floats, weights: Floats) -> None:
        self.anchors = np.ascontiguousarray(points[:MAX_ANCHORS].T)
        self.weights = weights[:, None]
        self.kernel = _similarities(points, self.anchors)
        size = self.anchors.shape[1]
        # In float64, since these equations square the kernel's condition number.
        gram = self.kernel[:size].T.astype(np.float64, order="F")
        gram[np.diag_indices(size)] += 1e-3
        gram *= STRENGTH
        for part in blocks(len(points)):
            rows = self.kernel[part] * np.sqrt(self.weights[part], dtype=np.float64)
            gram = blas.dsyrk(1, rows.T, 1, gram, overwrite_c=True)
        self._factor = cholesky(gram, overwrite_a=True, check_finite=False), False

    def coefficients(self, target: Floats) -> Floats:
        return self._solve(self.kernel.T @ (self.weights * target))

    def fitted(self, target: Floats) -> Floats:
        return self.kernel @ self.coefficients(target)

    def left_out(self, target: Floats, rows: Rows) -> Floats:
        """What a fit without each of these rows would predict for it."""
        kernel, wanted = self.kernel[rows], target[rows]
        leverages = np.vecdot(kernel, self._solve(kernel.T).T)[:, None] * self.weights[rows]
        return wanted - (wanted - kernel @ self.coefficients(target)) / (1 - leverages).clip(1e-3)

    def _solve(self, right: Floats) -> Floats:
        return cho_solve(self._factor, right, check_finite=False).astype(np.float32)


class WordFit:
    """The regression of the carried words on the picture modalities.

    A picture-and-text model makes a zero-shot prediction of its own, and then only that one's error
    is regressed. So it holds for pictures unlike the tagged ones, and is corrected near those.
    """

    def __init__(
        self,
        views: Views,
        modalities: list[Modality],
        appearances: list[Appearance],
        words: WordMatrix,
        ranks: Rows,
        rng: np.random.Generator,
    ) -> None:
        carried = words.carried
        pictured: Mask = np.any([present(matrix) for matrix in views.values()], axis=0)
        tagged = first_by_rank(pictured & present(carried), MAX_TAGGED_ROWS, ranks)
        untagged = first_by_rank(pictured & ~present(carried), UNTAGGED_ROWS, ranks)
        self._views, self._appearances = views, appearances
        self.typical = take(views, first_by_rank(pictured, STATISTICS_ROWS, ranks))
        self._rows = np.concatenate([tagged, untagged])
        self._weights = np.array([1, UNTAGGED_WEIGHT], "f4").repeat([len(tagged), len(untagged)])
        self._carried = carried[self._rows]
        self._counts = np.bincount(self._carried.indices, minlength=carried.shape[1])
        self._priors = self._weights @ self._carried / self._weights.sum()
        self._kernel = WordKernel([], *np.zeros((2, 0, 0), np.float32))
        width = sum(appearance.width for appearance in appearances)
        self._directions = np.zeros((carried.shape[1], width), np.float32)
        # The zero-shot prediction is `_appearance @ _zero_shot.T`. Both may have no columns.
        self._appearance = np.zeros((len(self._rows), 0), np.float32)
        self._zero_shot = self._directions[:, :0]
        if words.meanings is not None and any(each.paired for each in appearances):
            self._start_from_text_side(directions_of(appearances, words.meanings))
            self._weights[len(tagged) :] = PAIRED_UNTAGGED_WEIGHT
        if len(tagged):
            self._regress(modalities, rng)
        self._directions[:, : self._zero_shot.shape[1]] += self._zero_shot

    def left_out(self, test: WordTest) -> Floats:
        """The test's probabilities, (words, items), each predicted without the item's words."""
        rows = np.arange(len(test.rows))
        zero_shot = self._appearance @ self._zero_shot[test.columns].T
        target = self._carried[:, test.columns].toarray() - self._priors[test.columns] - zero_shot
        return (zero_shot[rows] + self._ridge.left_out(target, rows)).T

    def model(self, appearance_length: float) -> WordModel:
        """The fitted model, for embeddings in which the appearance has this length."""
        values = self._values(self.typical)
        mean, covariance = values.mean(axis=0), np.atleast_2d(np.cov(values.T, bias=True))
        penalty = SHRINKAGE * covariance.diagonal().mean() + 1e-6
        scales = np.full(len(mean), max(appearance_length, TINY), np.float32)
        if width := self._kernel.weights.shape[1]:
            scales[-width:] = SCORE_LENGTH / max(self._longest, 1)
        return WordModel(
            self._kernel,
            self._directions,
            self._priors,
            self._counts,
            mean,
            np.linalg.inv(covariance + penalty * np.eye(len(mean))).astype(np.float32),
            covariance.astype(np.float32),
            scales,
        )

    def _start_from_text_side(self, directions: Floats) -> None:
        typical = self._values(self.typical)
        covariance = np.atleast_2d(np.cov(typical.T, bias=True)).astype(np.float32)
        self._zero_shot = ZERO_SHOT_SLOPE * _standardised(directions, covariance)
        self._appearance = self._values(take(self._views, self._rows))

    def _regress(self, modalities: list[Modality], rng: np.random.Generator) -> None:
        inputs, views = [], take(self._views, self._rows)
        for each in modalities:
            rows = each.rows[sample(np.flatnonzero(each.has), STATISTICS_ROWS, rng)]
            inputs.append(WordInput(each.name, each.scaler, Components.fit(rows, INPUT_WIDTH, rng)))
        self._ridge = ridge = _Ridge(_kernel_points(inputs, views), self._weights)
        rarity = np.maximum(self._counts, 1).astype(np.float32)[:, None] ** -RARITY

        def explained(axes: Floats) -> Floats:
            return rarity * self._against_words(ridge.fitted(self._along(rarity * axes)))

        axes = leading_eigenvectors(explained, len(self._counts), SCORE_WIDTH, rng)
        weights = ridge.coefficients(self._along(rarity * axes))
        lengths = np.linalg.norm(ridge.kernel @ weights, axis=1)
        usual = float(np.average(lengths, weights=self._weights))
        usual = usual if usual > 1e-4 else 1.0
        self._kernel = WordKernel(inputs, ridge.anchors, weights / np.float32(usual))
        self._longest = float(lengths.max()) / usual
        self._directions = np.hstack([self._directions, axes * usual / rarity])
        if len(self._counts) > SCORE_WIDTH:
            # The appearance can stand in for some of what the axes leave out. On a validation split
            # of Flickr8k, that adds .01 to a caption's recall at 10.
            values = self._values(views)
            gram = (values.T * self._weights) @ values
            missed = self._against_words(ridge.fitted(values)) - self._directions @ gram
            self._directions += solve(gram + STRENGTH * np.eye(len(gram), dtype="f4"), missed.T).T

    def _values(self, views: Views) -> Floats:
        appearance = capped_rows(appearance_of(self._appearances, views))
        return np.hstack([appearance, self._kernel(views)])

    def _along(self, axes: Floats) -> Floats:
        """The centred words of each item, less their zero-shot prediction, times `axes`."""
        zero_shot = self._appearance @ (self._zero_shot.T @ axes)
        return self._carried @ axes - self._priors @ axes - zero_shot

    def _against_words(self, values: Floats) -> Floats:
        """The same for each word, as a weighted sum of `values`, which has a row for each item."""
        weighted = values * self._weights[:, None]
        centred = self._carried.T @ weighted - np.outer(self._priors, weighted.sum(axis=0))
        return centred - self._zero_shot @ (self._appearance.T @ weighted)


def _standardised(directions: Floats, covariance: Floats) -> Floats:
    """Each row scaled so that the pictures, of this covariance, have a variance of 1 along it."""
    # A few pictures do not vary every way, but later ones will.
    least = 0.01 / len(covariance) * np.vecdot(directions, directions) + TINY
    return directions / np.sqrt(np.vecdot(directions @ covariance, directions) + least)[:, None]


def _kernel_points(inputs: list[WordInput], views: Views) -> Floats:
    """The picture modalities' components side by side, at unit length; zeros where none is had."""
    parts = [
        each.components(each.scaler(views[each.name])) * present(views[each.name])[:, None]
        if each.name in views
        else np.zeros((count_items(views), len(each.components.offset)), np.float32)
        for each in inputs
    ]
    return unit_rows(np.hstack(parts))


def _similarities(points: Floats, anchors: Floats) -> Floats:
    """A Gaussian kernel between unit rows and unit columns."""
    exponents = (points * np.float32(SHARPNESS)) @ anchors
    exponents -= SHARPNESS
    return np.exp(exponents, out=exponents)
