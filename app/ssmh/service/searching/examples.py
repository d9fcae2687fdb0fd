"""Requests for several examples and words together, and for the plain cosine of their features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, brief
from ssmh.hashing.closed_form.appearance import unit_length
from ssmh.index import Request
from ssmh.index.matching import Matching, Need, Way
from ssmh.index.protocol import Codes
from ssmh.index.records import features_of
from ssmh.models import Model
from ssmh.models.directions import Direction
from ssmh.service.searching import calibration, requests
from ssmh.service.searching.queries import QueryReader, Reading

# These were chosen on Corel5k's training photos.
UNLIKE = 0.5  # Rocchio's weight of the unwanted examples, beside 1 for the wanted ones.
BESIDE_WORDS = 3.0  # The weight of the examples' similarity, where the words' weights add up to 1.
ALIKE_BESIDE_WORDS = 0.5  # With words, a match needs this share of the usual similarity.
MOST_USUAL = 0.99  # Where all items are alike, they still match.
LEARNED = 0.1
"""Across modalities that share a space, what was learned varies this much beside the cosine's 1.
More finds more of a text's kind, but loses its own picture."""
RIDGE = 0.01  # A share of the learned parts' mean variance.


def by_examples(
    reader: QueryReader, like: Sequence[Reading], unlike: Sequence[Reading], target: str
) -> Request:
    """Make the request for the items that resemble some examples, and not others."""
    model, embedding, code = reader.model, (like or unlike)[0].embedding, (like or unlike)[0].code
    is_single = len(like) == 1 and not unlike
    if not is_single:
        embedding = _rocchio([each.embedding for each in like], [each.embedding for each in unlike])
        code = _majority([each.code for each in like] or [~each.code for each in unlike])
    if model.is_cosine:
        return _among_features(reader, like, unlike, code, target)
    if is_across(like, unlike, target):
        return requests.across(model, code, embedding)
    request = requests.alike(model, reader.profile, code, embedding, target)
    if is_single:
        return request
    matching = request.matching if like else Matching.from_similarity(-np.inf)
    return replace(request, picture=None, matching=matching)


def is_across(like: Sequence[Reading], unlike: Sequence[Reading], target: str) -> bool:
    """Whether some example lacks the modality that is searched."""
    return not all(target in each.item.inputs for each in (*like, *unlike))


def starts_from_cosine(
    model: Model, like: Sequence[Reading], unlike: Sequence[Reading], target: str
) -> bool:
    """Whether the plain cosine is the best that the model has, or the base of that."""
    if is_across(like, unlike, target):
        has_vectors = all(_vector(model, each, target) is not None for each in (*like, *unlike))
        return has_vectors and target in model.directions.whole
    return model.is_cosine and target in model.unworded


def with_words(examples: Request, words: Request) -> Request:
    """Join two requests. The carriers of the words no longer lead, since they may be unlike."""
    scale = 1 if examples.normalised else BESIDE_WORDS
    least = scale * ALIKE_BESIDE_WORDS * examples.matching.least
    by_carrying = Way(tuple(Need(word.loose, ()) for word in words.wanted))
    ways = [way._replace(needs=tuple(map(_eased, way.needs))) for way in words.matching.ways]
    return replace(
        examples,
        dots={part: scale * weight for part, weight in examples.dots.items()},
        cosines={part: scale * weight for part, weight in examples.cosines.items()},
        picture=None,
        words=words.words,
        matching=Matching((*ways, by_carrying), words.matching.denied, least),
        within=words.within,
        carriers_lead=False,
    )


def by_cosine(
    reader: QueryReader,
    like: Sequence[Reading],
    unlike: Sequence[Reading],
    target: str,
    *,
    learned: bool = False,
) -> Request:
    """Make the request that ranks by the cosine of the stored features, and what is `learned`."""
    model, knowledge, first = reader.model, reader.knowledge, (like or unlike)[0]
    features, stage, beside = _features(model, like, unlike, target), knowledge.stage(), None
    if is_across(like, unlike, target) and target in model.directions.whole:
        [vector], [offset] = model.directions.cosines(features[None], target)
        sample, limits = knowledge.sample(stage, target)
        if learned and (beside := _learned(model, like, unlike, sample, vector)) is not None:
            vector = vector + beside
        score = Direction(vector, float(offset), 0, 0)
        least = calibration.meant(score, score, sample, limits).cut + score.offset
        guide = requests.across(model, first.code, vector)
    else:
        least = _least_alike(reader, features, target)
        guide = by_examples(reader, like, unlike, target)
        if likeness := reader.profile.likeness.get(target):
            guide = replace(guide, dots={}, cosines={likeness.picture: 1.0}, normalised=False)
    matching = Matching.from_similarity(least)
    return replace(guide, picture=None, features=features, beside=beside, matching=matching)


def _learned(
    model: Model, like: Sequence[Reading], unlike: Sequence[Reading], sample: Floats, cosine: Floats
) -> Floats | None:
    """The direction, among the classes and the content, that adds to the direction `cosine`.

    If no training item had the query's modality, it is that in which the sample's cosines rise.
    """
    layout = model.directions.layout
    if not layout or not (end := layout.content.stop) or len(sample) < 2:
        return None
    learned, cosines = sample[:, :end] - sample[:, :end].mean(axis=0, dtype=float), sample @ cosine
    if all(model.directions.taught & each.item.inputs.keys() for each in (*like, *unlike)):
        along = _rocchio([e.embedding for e in like], [e.embedding for e in unlike])[:end]
    else:
        gram = learned.T @ learned
        ridge = (RIDGE * gram.diagonal().mean() + 1e-9) * np.eye(end)
        along = np.linalg.solve(gram + ridge, learned.T @ cosines)
    if (spread := (learned @ along).std()) < 1e-6:
        return None
    return np.pad(along * LEARNED * cosines.std() / spread, (0, len(cosine) - end)).astype("f4")


def _among_features(
    reader: QueryReader,
    like: Sequence[Reading],
    unlike: Sequence[Reading],
    code: Codes,
    target: str,
) -> Request:
    """With nothing learned, modalities in separate spaces meet only in items that have both."""
    model = reader.model
    had = (m for m in (target, *model.unworded) if m in model.unworded)
    compared = next(
        (m for m in had if all(_vector(model, e, m) is not None for e in (*like, *unlike))), None
    )
    features = _features(model, like, unlike, compared := compared or target)
    [vector], _ = model.directions.cosines(features[None], compared)
    matching = Matching.from_similarity(_least_alike(reader, features, compared))
    cosines = {model.unworded.index(compared): 1.0}
    return Request(code, vector, model.parts, cosines=cosines, matching=matching)


def _eased(need: Need) -> Need:
    eased = (replace(each, cut=each.cut - each.slack) for each in need.thresholds)
    return need._replace(thresholds=tuple(eased))


def _features(
    model: Model, like: Sequence[Reading], unlike: Sequence[Reading], target: str
) -> Floats:
    """The examples as one vector of unit length, among the features of this modality."""
    found = [values for e in (*like, *unlike) if (values := _vector(model, e, target)) is not None]
    if len(found) < len(like) + len(unlike):
        raise InvalidInput(
            "invalid_option",
            f"The cosine needs features that compare with those of {brief(target)}, and the query "
            "has none. Set target to the query's own modality, or leave metric out.",
        )
    rows = list(unit_length(np.array(found, np.float32)))
    return unit_length(_rocchio(rows[: len(like)], rows[len(like) :])[None])[0]


def _vector(model: Model, reading: Reading, target: str) -> Floats | None:
    """An example's features of this modality, or of one in its space, or its words' place there."""
    shared = model.unworded if model.options.same_space and target in model.unworded else ()
    for modality in (target, *shared):
        if (values := features_of(reading.item, modality)) is not None:
            return values
    if reading.typed and model.text_side and target == model.directions.paired:
        return model.text_side.encode(reading.typed)
    return None


def _least_alike(reader: QueryReader, features: Floats, target: str) -> float:
    others = reader.knowledge.features(reader.knowledge.stage(), target)
    usual = min(float(np.median(others @ features)), MOST_USUAL) if len(others) else 0.0
    return usual + requests.ALIKE * (1 - usual)


def _rocchio(like: Sequence[Floats], unlike: Sequence[Floats]) -> Floats:
    wanted, unwanted = (np.mean(rows, axis=0) if rows else 0 for rows in (like, unlike))
    return np.asarray(wanted - UNLIKE * unwanted, np.float32)


def _majority(codes: Sequence[Codes]) -> Codes:
    return np.packbits(np.unpackbits(np.array(codes), axis=1).mean(axis=0) >= 0.5)
