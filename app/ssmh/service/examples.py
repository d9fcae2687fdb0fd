"""Requests for several examples and words together, and for the plain cosine of their features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssmh.errors import InvalidInput, brief
from ssmh.hashing.arrays import unit_rows
from ssmh.index import ItemIndex, Request
from ssmh.index.matching import Matching, Need, Way
from ssmh.index.protocol import Codes, Floats
from ssmh.index.records import features_of
from ssmh.service import requests
from ssmh.service.queries import QueryReader, Reading

# These were chosen on Corel5k's training photos.
UNLIKE = 0.5  # Rocchio's weight of the unwanted examples, beside 1 for the wanted ones.
BESIDE_WORDS = 3.0  # The weight of the examples' similarity, where the words' weights add up to 1.
ALIKE_BESIDE_WORDS = 0.5  # With words, a match needs this share of the usual similarity.

SAMPLED_FEATURES = 64  # The items that show how large the cosine of unrelated ones is.


def by_examples(
    reader: QueryReader, like: Sequence[Reading], unlike: Sequence[Reading], target: str
) -> Request:
    """Make the request for the items that resemble some examples, and not others."""
    model, embedding, code = reader.model, (like or unlike)[0].embedding, (like or unlike)[0].code
    is_single = len(like) == 1 and not unlike
    if not is_single:
        embedding = _rocchio([each.embedding for each in like], [each.embedding for each in unlike])
        code = _majority([each.code for each in like] or [~each.code for each in unlike])
    if not all(target in each.item.inputs for each in (*like, *unlike)):
        return requests.across(model, code, embedding)
    request = requests.alike(model, reader.profile, code, embedding, target)
    if is_single:
        return request
    matching = request.matching if like else Matching.from_similarity(-np.inf)
    return replace(request, picture=None, matching=matching)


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
    index: ItemIndex,
    like: Sequence[Reading],
    unlike: Sequence[Reading],
    target: str,
) -> Request:
    """Make the request that ranks by the plain cosine of the stored features."""
    wanted, unwanted = ([_features(reader, e, target) for e in each] for each in (like, unlike))
    features, first = unit_rows(_rocchio(wanted, unwanted)[None])[0], (like or unlike)[0]
    if first.request:
        knowledge = reader.knowledge
        threshold = knowledge.by_cosine(features, features, knowledge.stage())
        [direction], [offset] = reader.model.directions.cosines(features[None])
        least = threshold.cut + float(offset)
        guide = requests.across(reader.model, first.code, direction)
    else:
        usual = _usual_cosine(index, features, target)
        least = usual + requests.ALIKE * (1 - usual)
        guide = by_examples(reader, like, unlike, target)
        if likeness := reader.profile.likeness.get(target):
            guide = replace(guide, dots={}, cosines={likeness.picture: 1.0}, normalised=False)
    return replace(guide, picture=None, features=features, matching=Matching.from_similarity(least))


def _eased(need: Need) -> Need:
    eased = (replace(each, cut=each.cut - each.slack) for each in need.thresholds)
    return need._replace(thresholds=tuple(eased))


def _features(reader: QueryReader, reading: Reading, target: str) -> Floats:
    """An example's features of this modality at unit length, or its words' place among them."""
    model, values = reader.model, features_of(reading.item, target)
    if values is None and reading.typed and model.text_side and target == model.directions.paired:
        values = model.text_side.encode(reading.typed)
    if values is None:
        raise InvalidInput(
            "invalid_option",
            f"metric is 'cosine', but the query has no features of the modality {brief(target)}. "
            "Set target to the query's own modality, or leave metric out.",
        )
    return unit_rows(values[None].astype(np.float64))[0].astype(np.float32)


def _usual_cosine(index: ItemIndex, features: Floats, target: str) -> float:
    sampled = [s for has in (False, True) for s in index.sample(SAMPLED_FEATURES, labelled=has)]
    rows = [row for each in sampled if (row := features_of(each.item, target)) is not None]
    rows = [row for row in rows if row.shape == features.shape]
    return float(np.median(unit_rows(np.array(rows, np.float64)) @ features)) if rows else 0.0


def _rocchio(like: Sequence[Floats], unlike: Sequence[Floats]) -> Floats:
    wanted, unwanted = (np.mean(rows, axis=0) if rows else 0 for rows in (like, unlike))
    return np.asarray(wanted - UNLIKE * unwanted, np.float32)


def _majority(codes: Sequence[Codes]) -> Codes:
    return np.packbits(np.unpackbits(np.array(codes), axis=1).mean(axis=0) >= 0.5)
