"""Where a word's matches end, among the pictures that do not carry it.

Each rule sets a direction against a sample of the collection, and not against a search's hits. So
an item matches or not whatever the filter. The constants were chosen on Corel5k's training photos.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssmh.arrays import Floats
from ssmh.features.networks.known import Limits
from ssmh.features.words.encoders import USUAL_LIMITS, limits_of
from ssmh.hashing.predictability import MIN_EXAMPLES, gap_error, useless_odds
from ssmh.index.matching import Threshold
from ssmh.models import Model
from ssmh.models.directions import Direction
from ssmh.models.screening import CLASS_GAP

MEANT_REACH, TAUGHT_REACH = 0.63, 0.75
"""Matches end this far along the way from a usual picture to the best ones for a text, or to a
word's left-out examples."""
TRAINED_REACH, LIKELY_REACH = 0.25, 0.15
"""The same for a trained word's probability, on the way to 1; and for a tag to be suggested."""
LIKELY_SHARE = 0.7  # A taught tag is suggested from this share of what a match takes.
LEAST_DEVIATIONS = 2.5  # A match stands out from the usual pictures by at least so much.
USUAL_GAP = 7.0
"""Where a tag's examples usually lie, in deviations. It counts as one more example, since the first
cannot be left out."""
FOLDS = 4
PICTURES_PER_BEST, BEST = 170, 3
"""The best of every so many pictures show whether a text is there, so that chance does not grow
with the sample. Its matches are measured from up to three of them."""
QUALIFIER_SLACK = 0.3  # Beside an example, as "red" is, a text needs so much less of that way.


class Usual(NamedTuple):
    """Where most pictures lie along a direction. Those that show the word do not count much."""

    median: float
    deviation: float

    @classmethod
    def of(cls, values: Floats) -> "Usual":
        """Measure it on the lower half of some pictures' values."""
        low, median = np.quantile(values, [0.16, 0.5]).tolist()
        return cls(median, max(median - low, 1e-6))

    def above(self, deviations: float) -> float:
        """The value that lies so many deviations above the median."""
        return self.median + deviations * self.deviation


class Evidence(NamedTuple):
    """How many deviations a word's left-out examples lie above other pictures, and its error."""

    gap: float
    error: float
    examples: int

    @classmethod
    def of(
        cls, learn: Callable[[Floats], Direction], examples: Floats, others: Floats
    ) -> "Evidence":
        """Cross-validate a way to learn from examples. Both are embeddings, (items, width)."""
        count = len(examples)
        if count < 2 or len(others) < 2:
            return cls(USUAL_GAP, 1.0, count)
        folds, gaps = np.arange(count) % FOLDS, np.empty(count)
        for fold in range(min(count, FOLDS)):
            direction = learn(examples[folds != fold])
            usual = Usual.of(direction(others))
            gaps[folds == fold] = (
                direction(examples[folds == fold]) - usual.median
            ) / usual.deviation
        error = float(gap_error(np.array(count), count + len(others)))
        return cls(float(gaps.mean()), error, count)

    @property
    def is_useless(self) -> bool:
        """Whether the examples are enough to tell that they hardly look alike, as in an album."""
        odds = useless_odds(np.array(self.gap), np.array(self.error))
        is_weak = odds > 1 or self.gap + 2 * self.error < CLASS_GAP
        return self.examples >= MIN_EXAMPLES and bool(is_weak)


def taught(
    direction: Direction, evidence: Evidence, others: Floats, share: float = 1
) -> tuple[Threshold, ...]:
    """The threshold of a word that was learned from examples, if they stand out at all.

    With a `share` below 1, it lies only that part of the way out.
    """
    gap = evidence.gap + (USUAL_GAP - evidence.gap) / (evidence.examples + 1)
    if gap < LEAST_DEVIATIONS or evidence.is_useless or not len(others):
        return ()
    cut = Usual.of(direction(others)).above(share * max(TAUGHT_REACH * gap, LEAST_DEVIATIONS))
    return (at(direction, cut),)


def as_generous(direction: Direction, meant: Threshold, sample: Floats) -> tuple[Threshold, ...]:
    """The threshold that as many pictures pass as pass the one of the word's meaning, if any do."""
    count = int(np.count_nonzero(sample @ meant.direction >= meant.cut))
    return (at(direction, float(np.sort(direction(sample))[-count]) - 1e-6),) if count else ()


def stands_out(direction: Direction, examples: Floats, others: Floats) -> bool:
    """Whether a direction that was not learned from these examples tells them from the others."""
    return len(others) > 0 and bool(
        direction(examples).mean() > Usual.of(direction(others)).above(1)
    )


def trained(direction: Direction, others: Floats, reach: float) -> Threshold:
    """The threshold of a word whose probability was fitted in training."""
    usual = Usual.of(direction(others)) if len(others) else Usual(direction.prior, 0)
    base = min(usual.median, direction.prior)
    return at(direction, max(base + reach * (1 - base), usual.above(LEAST_DEVIATIONS)))


def meant(
    cosine: Direction, ranking: Direction, sample: Floats, limits: Limits | None
) -> Threshold:
    """The threshold of a text that only a picture-and-text model knows.

    `cosine` gives its plain cosine to a picture, which tells whether the collection shows it at
    all. `ranking` gives the cosine that orders the pictures.
    """
    best = 1 + len(sample) // PICTURES_PER_BEST
    if len(sample) and (not limits or np.sort(cosine(sample))[-best:].mean() >= limits.present):
        values = ranking(sample)
        median, top = float(np.median(values)), float(np.sort(values)[-min(best, BEST) :].mean())
        threshold = at(ranking, median + MEANT_REACH * (top - median))
        return replace(threshold, slack=QUALIFIER_SLACK * (top - median))
    # The limit is for the plain cosine, which may lie above the one that ranks.
    excess = float(np.median(cosine(sample) - ranking(sample))) if len(sample) else 0
    return at(ranking, limits.sure - max(excess, 0) if limits else np.inf)


def limits_for(model: Model, sample: Floats) -> Limits | None:
    """The limits of the model's text side: those known for it, or else by the everyday words."""
    assert model.text_side
    if known := limits_of(model.text_side.signature):
        return known
    if model.everyday is None or not model.everyday.any() or not len(sample):
        return None
    vectors, offsets = model.directions.cosines(model.everyday[model.everyday.any(axis=1)])
    cosines = sample @ vectors.T + offsets
    return Limits(*(float(cosines.mean() + each * cosines.std()) for each in USUAL_LIMITS))


def at(direction: Direction, probability: float) -> Threshold:
    """The threshold that the pictures with at least this probability pass."""
    return Threshold(direction.vector, probability - direction.offset)
