"""What a vector index looks for, given that it knows only dot products and a score is none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.index.records import Embeddings
from ssmh.index.scoring import Floats, Reals, Request, Word

USUAL_COSINE, USUAL_PROBABILITY = 0.7, 0.3  # A good hit's, until some have been scored.
STEP = 0.05  # The slope of a word's logarithm is taken over this much probability either way.
LEADING_SHARE = 0.7  # If a word has so much of the wanted weight, the gradient stands for all.
MOST_WORDS = 6  # Of more, the lighter ones share a direction. Each costs another scan.
MATCH_BONUS = 100.0  # More than the logarithms of scores differ by.


class Aim(NamedTuple):
    """How to find good items among `Embeddings.points`.

    Their dot product with the `gradient` is close to their score. An index that can do better
    takes those with all the `directions`, and makes an `estimate` of each row of them, given how
    far each may be off. That rises with a direction whose entry in `signs` is 1.
    """

    gradient: Floats
    directions: Floats
    signs: NDArray[Any]
    estimate: Callable[[Floats, Floats], Reals]


def aim_of(request: Request, best: Embeddings | None = None, carried: Word | None = None) -> Aim:
    """Aim at items like the `best` so far. A word that they have `carried` is left out."""
    points = None if best is None else best.points()
    similarity, words = _similarity_gradient(request, points), request.words or ()
    gradients = _word_gradients(request, points) * [[word is not carried] for word in words or [1]]
    gradient = (similarity + gradients.sum(axis=0)).astype(np.float32)
    shown = [n for n, word in enumerate(words) if word is not carried and word.direction.any()]
    wanted = [words[n].weight for n in shown if words[n].weight > 0]
    if max(wanted, default=0) >= LEADING_SHARE * sum(wanted):
        return Aim(gradient, gradient[None], np.ones(1), lambda products, _: products[:, 0])

    # One direction cannot tell an item that shows each word a little from one that shows only one.
    own = sorted(shown, key=lambda number: -abs(words[number].weight))[:MOST_WORDS]
    rest = similarity + np.delete(gradients, own, axis=0).sum(axis=0)
    distinct, places = request.columns
    used = list(dict.fromkeys(places[number] for number in own))
    if len(own) == len(shown):  # Then the matches, which lead, can be told too.
        used = list(dict.fromkeys(used + places[len(words) :]))
    directions = np.zeros((len(used) + 1, len(rest)), np.float32)
    directions[:-1, : len(request.embedding)], directions[-1] = [distinct[n] for n in used], rest
    unwanted = [places[number] for number in own if words[number].weight < 0]
    signs = np.array([*(-1 if column in unwanted else 1 for column in used), 1])
    offsets, _, weights = (each[own].astype(np.float32) for each in request.word_arrays)
    of_words = [used.index(places[number]) for number in own]
    judged = [used.index(column) for column in places[len(words) :] if len(own) == len(shown)]

    def estimate(products: Floats, errors: Floats) -> Reals:
        logarithms = request.log_probabilities(products[:, of_words] + offsets, own)
        estimates = logarithms @ np.abs(weights) + products[:, -1]
        if not judged:
            return estimates
        matches = request.matching.matches(
            np.full(len(products), np.inf),
            products[:, judged] >= request.cuts - (errors * signs)[judged],
            lambda clause: np.full(len(products), bool(carried and clause == carried.loose)),
        )
        return estimates + MATCH_BONUS * matches

    return Aim(gradient, directions, signs, estimate)


def _similarity_gradient(request: Request, points: Floats | None) -> Floats:
    width, parts = len(request.embedding), request.parts
    gradient = np.zeros(width + len(parts) + 1, np.float32)
    cosines = [(parts[number], width + number, each) for number, each in request.cosines.items()]
    if request.normalised:
        cosines = [(slice(0, width), -1, 1.0)]
    else:
        for number, weight in request.dots.items():
            gradient[parts[number]] = weight * request.embedding[parts[number]]
    for part, length_at, weight in cosines:
        if length := float(np.linalg.norm(request.embedding[part])):
            own, cosine = request.embedding[part] / length, USUAL_COSINE
            if points is not None and (lengths := points[:, length_at]).any():
                length, cosine = lengths.mean(), (points[:, part] @ own).sum() / lengths.sum()
            gradient[part] += weight / length * own
            gradient[length_at] -= weight / length * cosine
    return gradient


def _word_gradients(request: Request, points: Floats | None) -> Floats:
    """Return a row for each word, or one of zeros if there is none."""
    width, words = len(request.embedding), request.words or ()
    gradients = np.zeros((max(len(words), 1), width + len(request.parts) + 1), np.float32)
    if words:
        offsets, _, weights = request.word_arrays
        gradients[:, :width] = [word.direction for word in words]
        predicted = np.where(weights > 0, USUAL_PROBABILITY, 0.0)[None]
        if points is not None:
            predicted = points @ gradients.T + offsets
        above, below = (request.log_probabilities(predicted + step) for step in (STEP, -STEP))
        gradients *= ((above - below).mean(axis=0) / (2 * STEP) * np.abs(weights))[:, None]
    return gradients
