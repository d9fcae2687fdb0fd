"""What a vector index looks for, given that it knows only dot products and a score is none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmh.arrays import Floats
from ssmh.index.matching import Reals
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request, Word

USUAL_COSINE, USUAL_PROBABILITY = 0.7, 0.3  # A good hit's, until some have been scored.
LOW_COSINE = 0.55
STEP = 0.05  # The slope of a word's logarithm is taken over this much probability either way.
LEADING_SHARE = 0.7  # If a word has so much of the wanted weight, the gradient stands for all.
MOST_WORDS, MOST_THRESHOLDS = 6, 8  # More must share a direction, as each costs another scan.
MATCH_BONUS = 100.0  # More than the logarithms of scores differ by.
FAR_MISS, NEAR_MISS, SAFE = -5.0, -1.0, 1.0
"""In errors, the estimated margins from which an item can match, may well, and nearly surely does.
The best scores often lie right at a threshold, so those are sought from the first."""


class Aim(NamedTuple):
    """How to find good items among `Embeddings.points`.

    Their dot product with the `gradient` is large. An index that can do better takes those with all
    the `directions`, and makes an `estimate` of each row of them, given how far each may be off. It
    rises with every direction. Items whose estimate is below the `floor` may be missed, and any
    above the `ceiling` will do.
    """

    gradient: Floats
    directions: Floats
    estimate: Callable[[Floats, Floats], Reals] = lambda products, _: products[:, 0]
    floor: float = -np.inf
    ceiling: float = np.inf


def for_scores(
    request: Request,
    best: Embeddings | None = None,
    carried: Word | None = None,
    *,
    thorough: bool = False,
) -> Aim:
    """Aim at items like the `best` so far. A word that they have `carried` is left out."""
    points = None if best is None else best.points()
    similarity, words = _similarity_gradient(request, points)[0], request.words or ()
    gradients = _word_gradients(request, points) * [[word is not carried] for word in words or [1]]
    gradient = (similarity + gradients.sum(axis=0)).astype(np.float32)
    shown = [n for n, word in enumerate(words) if word is not carried and word.direction.any()]
    wanted = [words[n].weight for n in shown if words[n].weight > 0]
    is_led = not thorough and max(wanted, default=0) >= LEADING_SHARE * sum(wanted)
    if is_led or len(shown) < 2:
        return Aim(gradient, gradient[None])

    # One direction cannot tell an item that shows each word a little from one that shows only one.
    own = sorted(shown, key=lambda number: -abs(words[number].weight))[:MOST_WORDS]
    offsets, _, weights = (each[own].astype(np.float32) for each in request.word_arrays)
    signs, rest = np.sign(weights), similarity + np.delete(gradients, own, axis=0).sum(axis=0)
    of_words = _as_points([words[number].direction for number in own], request) * signs[:, None]
    matches = for_matches(request, best, carried)
    judged = matches.directions if matches.floor == NEAR_MISS else of_words[:0]
    directions = np.vstack([of_words, judged, rest], dtype=np.float32)
    distinct = {row.tobytes(): row for row in directions}  # Most thresholds lie along their words.
    places = np.array([list(distinct).index(row.tobytes()) for row in directions])
    shown_at, judged_at = places[: len(own)], places[len(own) : -1]

    def estimate(products: Floats, errors: Floats) -> Reals:
        logarithms = request.log_probabilities(products[:, shown_at] * signs + offsets, own)
        estimates = logarithms @ np.abs(weights) + products[:, places[-1]]
        if len(judged):
            margins = matches.estimate(products[:, judged_at], errors[judged_at])
            estimates += MATCH_BONUS * (margins >= FAR_MISS)
        return estimates

    return Aim(gradient, np.array(list(distinct.values())), estimate)


def for_matches(
    request: Request, best: Embeddings | None = None, carried: Word | None = None
) -> Aim:
    """Aim at the items that match by the widest margin, whatever they score."""
    matching = request.matching
    denied = {each for need in matching.denied for each in need.thresholds}
    signs = np.array([-1 if each in denied else 1 for each in matching.thresholds], np.float32)
    directions = _as_points([each.direction for each in matching.thresholds], request)
    directions, cuts = directions * signs[:, None], request.cuts * signs
    if has_least := matching.least > -np.inf:
        similarity, offset = _similarity_gradient(request, None if best is None else best.points())
        directions = np.vstack([directions, similarity])
        cuts = np.append(cuts, matching.least - offset)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    gradient = (directions / np.maximum(lengths, 1e-30)).sum(axis=0)
    if not 0 < len(directions) <= MOST_THRESHOLDS:
        return Aim(gradient, gradient[None])

    def estimate(products: Floats, errors: Floats) -> Reals:
        beyond = (products - cuts.astype(np.float32)) / np.maximum(errors, 1e-20)
        margins = matching.margins(
            beyond[:, : len(signs)] * signs,
            lambda clause: np.bool_(carried is not None and clause == carried.loose),
        )
        return np.minimum(margins, beyond[:, -1]) if has_least else margins

    return Aim(gradient, directions, estimate, NEAR_MISS, SAFE)


def is_off(request: Request, scores: Reals) -> bool:
    """Whether the best `scores` show that an aim at items of the usual cosine has missed some.

    With a low cosine, an item's length counts far less against it.
    """
    weight = 1.0 if request.normalised else sum(request.cosines.values())
    is_cosine = request.words is None and request.features is None and weight > 0
    return is_cosine and bool(scores.sum() < LOW_COSINE * weight * len(scores))


def _as_points(directions: list[Floats], request: Request) -> Floats:
    """Pad directions among the embeddings with zeros, for the lengths that points end in."""
    width = len(request.embedding)
    padded = np.zeros((len(directions), width + len(request.parts) + 1), np.float32)
    padded[:, :width] = np.reshape(directions, (-1, width))
    return padded


def _similarity_gradient(request: Request, points: Floats | None) -> tuple[Floats, float]:
    """Return the gradient and the offset of the plane that touches the similarity at `points`."""
    width, parts = len(request.embedding), request.parts
    gradient, offset = np.zeros(width + len(parts) + 1, np.float32), 0.0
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
            offset += weight * cosine
    return gradient, offset


def _word_gradients(request: Request, points: Floats | None) -> Floats:
    """Return a row for each word, or one of zeros if there is none."""
    words = request.words or ()
    gradients = _as_points([word.direction for word in words] or [0 * request.embedding], request)
    if words:
        offsets, _, weights = request.word_arrays
        predicted = np.where(weights > 0, USUAL_PROBABILITY, 0.0)[None]
        if points is not None:
            predicted = points @ gradients.T + offsets
        above, below = (request.log_probabilities(predicted + step) for step in (STEP, -STEP))
        gradients *= ((above - below).mean(axis=0) / (2 * STEP) * np.abs(weights))[:, None]
    return gradients
