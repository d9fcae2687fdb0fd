"""An item's score for a request, the same in every back end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats, Mask
from ssmh.index.matching import Matching, Reals
from ssmh.index.records import Embeddings
from ssmh.index.words import Clause

Scores = NDArray[np.float64]
Order = Literal["score", "newest", "oldest"]

NEAREST_PICTURES, NEAREST_PLACE = 3, 7
"""The three nearest pictures score at least as well as the seventh hit, which puts them among the
first ten. Features are stored only roughly, and on Corel5k the truly nearest picture is among these
three 98 times in 100."""
COPY_DISTANCE, COPY_RATIO = 2.0, 0.6
"""A picture counts as a copy if it is nearer than this, or than this share of the distance to the
seventh nearest, as in Lowe's ratio test. Two unrelated pictures are about 32 apart."""
MATCHING_COSINE, MATCHING_LENGTH = 0.7, 0.4
"""A plain request's matches have this cosine, or reach this far in its direction. An embedding is
at most 1 long, so an unsure query or item does not."""
_EXACT_SUMS = 2**24 / 128
"""A float32 is exact for integers up to 2**24, and an int8 is at most 128."""
_MAX_PROBABILITY = 0.99  # Below 1, so that an unwanted word never gives the logarithm of 0.


@dataclass(frozen=True, eq=False)
class Word:
    """A word of a query. A picture gives it the probability `offset + direction @ embedding`."""

    spelling: str
    weight: float  # Negative if it is unwanted.
    exact: Clause  # Holds if an item carries it as it was spelled.
    loose: Clause  # Holds if an item carries it in any form, such as its plural.
    carriers: int
    direction: Floats
    offset: float
    floor: float  # Probabilities below about this are not told apart much.
    is_hint: bool = False  # A hint counts in the score, but no item needs to carry it.


class _Part(NamedTuple):
    """The columns that one part of an item's embedding is multiplied by, as `levels` times `steps`.

    There is a column for each word and threshold if `has_words`, and a last one for the query's own
    embedding if that part is compared.
    """

    number: int
    has_words: bool
    levels: Floats
    steps: Scores


@dataclass(frozen=True, eq=False)
class Request:
    """One encoded query, with the way to score an item for it.

    Hamming distances are measured to `code`, `(bits / 8,)`.

    An item's similarity to `embedding`, `(width,)`, is a weighted sum over the embedding's parts.
    `dots` weighs their dot products and `cosines` their cosines, both by the part's number.
    `picture` is the number of the part that holds a picture's appearance, if look-alikes are
    wanted. With `features`, the similarity is instead their cosine to the item's stored features,
    plus the embedding's dot product with `beside`, and the rest only tells where to look.

    `matching` says which items match, beside the carriers of all words if those lead. Only items
    `within` a clause can.
    """

    code: NDArray[np.uint8]
    embedding: Floats
    parts: tuple[slice, ...]
    dots: dict[int, float] = field(default_factory=dict)
    cosines: dict[int, float] = field(default_factory=dict)
    normalised: bool = False  # Whether the sum is divided by the lengths of both embeddings.
    picture: int | None = None
    words: tuple[Word, ...] | None = None
    probes: tuple[NDArray[np.uint8], ...] = ()  # This and `breadth` are accepted, and not used.
    breadth: int = 1
    matching: Matching = field(default_factory=Matching)
    within: Clause | None = None
    carriers_lead: bool = True
    order: Order = "score"  # What stands in for the order by score, where there is no score.
    features: Floats | None = None
    beside: Floats | None = None

    @cached_property
    def wanted(self) -> list[Word]:
        """The words that an item should carry."""
        return [word for word in self.words or () if word.weight > 0 and not word.is_hint]

    @property
    def probe(self) -> NDArray[np.uint8]:
        """The first of the `probes`, or else the code."""
        return self.probes[0] if self.probes else self.code

    @classmethod
    def plain(
        cls, code: NDArray[np.uint8], embedding: Floats, parts: tuple[slice, ...], *, cosine: bool
    ) -> "Request":
        """Make a request that scores by the dot product of whole embeddings, or by their cosine."""
        every = dict.fromkeys(range(len(parts)), 1.0)
        least = MATCHING_COSINE if cosine else MATCHING_LENGTH * float(np.linalg.norm(embedding))
        matching = Matching.from_similarity(least)
        return cls(code, embedding, parts, every, normalised=cosine, matching=matching)

    def score(self, embeddings: Embeddings, carried: NDArray[np.bool_] | None = None) -> Scores:
        """Score each item, giving `(items,)`.

        Without words, the score is the similarity. With words, it lies between 0 and 1, and grows
        with the similarity and with the weighted geometric mean of the words' probabilities.
        `carried`, `(items, words)`, marks the words whose probability is 1.
        """
        return self._combined(*self._measure(embeddings), carried)

    def judge(
        self, embeddings: Embeddings, carries: Callable[[Clause], Mask], *, certain: bool
    ) -> tuple[Scores, Mask]:
        """Return each item's score, and whether it matches. `carries` marks the items of a clause.

        If `certain`, a wanted word that an item carries has the probability 1.
        """
        similarity, along = self._measure(embeddings)
        words, carried = self.words or (), None
        if certain and words:
            none = np.zeros(len(embeddings), bool)
            carried = np.stack([carries(w.loose) if w.weight > 0 else none for w in words], axis=1)
        passed = along[:, self.columns[1][len(words) :]] >= self.cuts
        scores = self._combined(similarity, along, carried)
        return scores, self.matching.matches(similarity, passed, carries)

    def _measure(self, embeddings: Embeddings) -> tuple[Scores, Scores]:
        """Return the items' similarities, and how far they lie along each of the `columns`."""
        count = len(self.columns[0])
        predicted, similarity = np.zeros((len(embeddings), count)), np.zeros(len(embeddings))
        for number, has_words, levels, steps in self._factors:
            values, scales = embeddings.part(number)
            products = values @ levels * steps
            if has_words:
                predicted += products[:, :count] * scales[:, None]
            if weight := self.dots.get(number):
                similarity += weight * products[:, -1] * scales
            if weight := self.cosines.get(number):
                own = self.embedding[self.parts[number]]
                lengths = np.sqrt(np.vecdot(values, values) * float(own @ own)) + 1e-30
                similarity += weight * (products[:, -1] / lengths).clip(-1, 1)
        if self.normalised:
            lengths = np.linalg.norm(embeddings.floats(), axis=1) * np.linalg.norm(self.embedding)
            similarity = (similarity / np.maximum(lengths, 1e-30)).clip(-1, 1)
        return similarity, predicted

    def _combined(self, similarity: Scores, along: Scores, carried: Mask | None) -> Scores:
        if self.words is None:
            return similarity
        logarithms = similarity - sum(self.dots.values()) - sum(self.cosines.values())
        if self.words:
            offsets, _, weights = self.word_arrays
            predicted = along[:, self.columns[1][: len(self.words)]] + offsets
            of_words = self.log_probabilities(predicted)
            if carried is not None:
                of_words[carried] = 0
            logarithms += (of_words * np.abs(weights)).sum(axis=1)
        return np.exp(np.minimum(logarithms, 0))

    def log_probabilities(self, predicted: Reals, words: list[int] | None = None) -> Reals:
        """How likely these `words`, or all, are as wanted, given `(items, words)` predictions."""
        floors, weights = (
            a[words or slice(None)].astype(predicted.dtype) for a in self.word_arrays[1:]
        )
        # A smooth max(p, 0), since a regression's prediction may be negative.
        probabilities = (predicted + np.sqrt(predicted**2 + 4 * floors**2)) / 2
        probabilities = _MAX_PROBABILITY * np.tanh(probabilities)
        probabilities[:, weights < 0] = 1 - probabilities[:, weights < 0]
        return np.log(np.maximum(probabilities, 1e-30))

    def distances_apart(self, embeddings: Embeddings) -> Scores:
        """Return each picture's squared distance from the query's picture, `(items,)`.

        It falls as the cosine of their features rises.
        """
        assert self.picture is not None
        values, own = embeddings.part(self.picture)[0], self.embedding[self.parts[self.picture]]
        constants, own = np.maximum(values[:, -1], 1e-3).astype(np.float64), own / own[-1]
        levels, step = _whole_numbers(own[:, None], np.abs(own).sum(keepdims=True, dtype=float))
        products = (values @ levels * step)[:, 0]
        return (np.vecdot(values, values) / constants - 2 * products) / constants + own @ own

    @cached_property
    def columns(self) -> tuple[list[Floats], list[int]]:
        """The distinct directions, and the place among them of each word's and threshold's."""
        used = [word.direction for word in self.words or ()]
        used += [threshold.direction for threshold in self.matching.thresholds]
        distinct = {id(direction): direction for direction in used}
        return list(distinct.values()), [list(distinct).index(id(each)) for each in used]

    @cached_property
    def cuts(self) -> Scores:
        """The cut of each of the matching's thresholds."""
        return np.array([threshold.cut for threshold in self.matching.thresholds])

    @cached_property
    def _factors(self) -> list[_Part]:
        directions = self.columns[0]
        columns, starts = np.array([*directions, self.embedding]).T, [p.start for p in self.parts]
        sums = np.add.reduceat(np.abs(columns), starts, dtype=np.float64)
        factors = []
        for number, (*of_words, of_query) in enumerate(sums.tolist()):
            compared, has_words = number in self.dots or number in self.cosines, any(of_words)
            if has_words or (compared and of_query):
                used = slice(0 if has_words else -1, None if compared else -1)
                whole = _whole_numbers(columns[self.parts[number], used], sums[number, used])
                factors.append(_Part(number, has_words, *whole))
        return factors

    @cached_property
    def word_arrays(self) -> tuple[Scores, Scores, Scores]:
        """The words' offsets, floors and weights. The weights' sizes add up to 1."""
        offsets, floors, weights = np.array(
            [(w.offset, w.floor, w.weight) for w in self.words or ()]
        ).T
        return offsets, floors, weights / np.abs(weights).sum()


def with_nearest_pictures(scores: Scores, distances: Scores) -> Scores:
    """Raise the scores of copies to the top, and those of the nearest pictures into the first ten.

    `scores`, `distances` and the result are all `(items,)`.
    """
    if len(scores) <= NEAREST_PLACE:
        return np.maximum(scores, np.minimum(1 - distances / COPY_DISTANCE, 1))
    usual = np.partition(distances, NEAREST_PLACE - 1)[NEAREST_PLACE - 1]
    likeness = np.minimum(1 - distances / max(COPY_DISTANCE, COPY_RATIO * usual), 1)
    # Copies lose no more of their own scores than leaves room to order them.
    best = scores.max(where=likeness <= 0, initial=np.clip(scores.max(), 0, 0.99))
    scores = np.where(likeness > 0, best + (1 - best) * likeness, scores)
    nearest = distances <= np.partition(distances, NEAREST_PICTURES - 1)[NEAREST_PICTURES - 1]
    least = np.partition(scores, -NEAREST_PLACE)[-NEAREST_PLACE]
    return np.where(nearest, np.maximum(scores, least), scores)


def _whole_numbers(columns: Floats, sums: Scores) -> tuple[Floats, Scores]:
    """Round columns to whole numbers, and return them with each column's step.

    `sums` are the sums of the columns' absolute values. The result's products with int8 values are
    exact in float32. Otherwise BLAS would round by a row's position, and equal items would not get
    equal scores.
    """
    steps = sums / (_EXACT_SUMS - len(columns)) + 1e-300
    return np.rint(columns / steps).astype(np.float32), steps
