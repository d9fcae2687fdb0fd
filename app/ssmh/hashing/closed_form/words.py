"""How likely a picture makes each word: as a fitted model, and for a word from a few examples.

Each probability is linear in an embedding's last parts, its appearance and its word scores. So a
word is a direction, and one that is new needs no item to be encoded again.
"""

from dataclasses import dataclass

import numpy as np

from ssmh.hashing.arrays import TINY, Floats, Rows, Views, count_items, present, unit_rows
from ssmh.hashing.closed_form.appearance import Components
from ssmh.hashing.closed_form.kernels import Scaler, TfIdf

SHARPNESS = 2.0
"""The kernel is exp(SHARPNESS * (cos - 1)). On validation splits of Corel5k, Flickr8k and the demo,
3 and 4 do no better, nor does a mixture. Stored models depend on it."""
UNRELATED_DEVIATIONS = 2.0
"""A new word's probability is 0 this many standard deviations above a typical picture.
It changes no order among the pictures, and matters only beside other words."""
UNSEEN_PRIOR, UNSEEN_SLOPE = 0.05, 0.15
"""The probability of a word that only a picture-and-text model knows, for a typical picture and
for each standard deviation of its cosine. They matter only beside other words."""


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
        points = kernel_points(self.inputs, views)
        return similarities(points, self.anchors) @ self.weights * points.any(axis=1, keepdims=True)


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
        [steep] = UNSEEN_SLOPE * standardised(whole[None], self.covariance)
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


def standardised(directions: Floats, covariance: Floats) -> Floats:
    """Each row scaled so that the pictures, of this covariance, have a variance of 1 along it."""
    # A few pictures do not vary every way, but later ones will.
    least = 0.01 / len(covariance) * np.vecdot(directions, directions) + TINY
    return directions / np.sqrt(np.vecdot(directions @ covariance, directions) + least)[:, None]


def kernel_points(inputs: list[WordInput], views: Views) -> Floats:
    """The picture modalities' components side by side, at unit length; zeros where none is had."""
    parts = [
        each.components(each.scaler(views[each.name])) * present(views[each.name])[:, None]
        if each.name in views
        else np.zeros((count_items(views), len(each.components.offset)), np.float32)
        for each in inputs
    ]
    return unit_rows(np.hstack(parts))


def similarities(points: Floats, anchors: Floats) -> Floats:
    """A Gaussian kernel between unit rows and unit columns."""
    exponents = (points * np.float32(SHARPNESS)) @ anchors
    exponents -= SHARPNESS
    return np.exp(exponents, out=exponents)
