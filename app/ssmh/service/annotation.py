"""What a model says about an input: its code, its likely labels and tags; and its vocabulary."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssmh.features import Vocabulary
from ssmh.features.words.carried import word_key
from ssmh.items import Input, Item, Tags
from ssmh.models import Model
from ssmh.service.catalog import Catalog
from ssmh.service.words import WELL_TRAINED, KnownWord

CANDIDATE_TAGS = 5000
TEMPERATURE = 0.025  # The best precision@5 on a validation split of Corel5k.
RARITY = 0.25
"""A suggestion's probability is divided by its count to this power. On validation splits of
Corel5k and the demo, that suggests far more of the rare tags and loses no precision."""
RECENT_TAGS, LEARNED_TAGS = 2000, 200
"""Of the tags that changed last, so many that training does not account for are suggested too."""


def encode(catalog: Catalog, modality: str, given: Input) -> dict[str, Any]:
    def work(model: Model) -> dict[str, Any]:
        reading = catalog.reader(model).read(modality, given)
        code = reading.code.tobytes().hex()
        return {"code": code, "model": model.version, "unknown_tags": reading.unknown}

    return catalog.with_model(work)


def annotate(catalog: Catalog, modality: str, given: Input, k: int) -> dict[str, Any]:
    def work(model: Model) -> dict[str, Any]:
        reading = catalog.reader(model).read(modality, given)
        [probabilities] = model.predict_labels([reading.item])
        return {
            "labels": likely_labels(model, probabilities, k),
            "tags": likely_tags(catalog, model, reading.embedding, k),
            "model": model.version,
            "unknown_tags": reading.unknown,
        }

    return catalog.with_model(work)


def complete_tags(catalog: Catalog, prefix: str, limit: int) -> dict[str, Any]:
    """The most used tags with this prefix or, failing any, near spellings of it.

    A tag is counted in the collection or, if no item has it, in the model's training data.
    """
    model, index = catalog.model(), catalog.index
    trained = {word_key(tag): count for tag, count in _vocabulary(model)[1].complete(prefix, limit)}
    stored = [*index.complete(word_key(prefix), limit), *index.words(trained).values()]
    counts = trained | {word.key: word.written for word in stored if word.written}
    spellings = {word.key: word.spelling for word in stored}
    found = [
        {"tag": model.spellings.get(key) or spellings[key], "count": counts[key]}
        for key in sorted(counts, key=lambda key: (-counts[key], key))[:limit]
    ]
    return {"tags": found, "near": [] if found else catalog.reader(model).near(prefix)}


def likely_labels(model: Model, probabilities: NDArray[np.float32], k: int) -> list[dict[str, Any]]:
    return _best("label", model.classes, probabilities, k)


def likely_tags(
    catalog: Catalog, model: Model, embedding: NDArray[np.float32], k: int
) -> list[dict[str, Any]]:
    """The tags that a picture most likely deserves, be they trained or new."""
    seen = model.directions.for_picture(embedding)
    if seen is None:
        return _nearest_tags(model, embedding, k)
    probabilities, counts = seen
    trained = model.lexicon.tags or model.lexicon.caption_words
    scores = dict(zip(trained, probabilities * np.maximum(counts, 1) ** -RARITY, strict=False))
    knowledge = catalog.reader(model).knowledge
    for word in islice(_undertrained_tags(catalog, model, counts[: len(trained)]), LEARNED_TAGS):
        if direction := knowledge.estimate(word).direction:
            probability = direction.offset + direction.vector @ embedding
            scores[word.spelling] = probability * word.items**-RARITY
    best = _best("tag", list(scores), np.array(list(scores.values())), k)
    return [each | {"score": min(max(each["score"], 0.0), 1.0)} for each in best]


def _undertrained_tags(
    catalog: Catalog, model: Model, counts: NDArray[np.intp]
) -> Iterator[KnownWord]:
    """The recent tags that are new, or rare in training and on more items now."""
    for word in catalog.index.recent_tags(RECENT_TAGS):
        column = model.lexicon.columns.get(word.key, len(counts))
        if column >= len(counts):
            yield KnownWord(word.key, word.spelling, word.items, word.changed)
        elif counts[column] < min(WELL_TRAINED, word.items):
            yield KnownWord(word.key, model.lexicon.spellings[column], word.items, word.changed)


def _nearest_tags(model: Model, embedding: NDArray[np.float32], k: int) -> list[dict[str, Any]]:
    """For an input that is no picture, or a model that has no direction for words.

    By Bayes' rule: how near a tag lies is its likelihood, and how often it is used its prior.
    """
    tags, embeddings, log_counts = _tag_embeddings(model)
    if not tags:
        return []
    logits = embeddings @ embedding / TEMPERATURE + log_counts
    shares = np.exp(logits - logits.max())
    return _best("tag", tags, shares / shares.sum(), k)


def _best(key: str, names: list[str], scores: NDArray[Any], k: int) -> list[dict[str, Any]]:
    order = np.argsort(-scores, kind="stable")[:k]
    return [{key: names[column], "score": round(float(scores[column]), 4)} for column in order]


def _vocabulary(model: Model) -> tuple[str, Vocabulary]:
    """The first modality with tags, and those tags."""
    for modality, featurizer in model.featurizers.items():
        if featurizer.vocabulary:
            return modality, featurizer.vocabulary
    return "", Vocabulary()


@lru_cache(maxsize=1)
def _tag_embeddings(model: Model) -> tuple[list[str], NDArray[np.float32], NDArray[Any]]:
    modality, vocabulary = _vocabulary(model)
    common = dict(vocabulary.complete("", CANDIDATE_TAGS))
    queries = [Item(tag, {modality: Tags({tag: 1.0})}) for tag in common]
    embeddings = model.represent(queries)[1] if queries else np.empty((0, 0), np.float32)
    return list(common), embeddings, np.log(list(common.values()))
