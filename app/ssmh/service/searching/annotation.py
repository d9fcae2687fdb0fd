"""What a model says about an input (its code, labels and tags), and tag completion."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, compress, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssmh.answers import Annotation, Code, Completions, CountedTag, ScoredLabel, ScoredTag
from ssmh.arrays import Floats
from ssmh.features import Vocabulary
from ssmh.features.words.carried import word_key
from ssmh.items import Input, Item, Tags
from ssmh.models import Model
from ssmh.models.seen import Saw
from ssmh.service.catalog import Catalog
from ssmh.service.searching.calibration import LIKELY_REACH
from ssmh.service.searching.words import WELL_TRAINED, KnownWord

CANDIDATE_TAGS = 5000  # Only the most used tags are compared, which bounds time and memory.
TEMPERATURE = 0.025  # The best precision@5 on a validation split of Corel5k.
LEAST_SHARE = 0.01  # The nearest tags end here. On that split, it drops mostly wrong ones.
RARITY = 0.25
"""A suggestion's probability is divided by its count to this power. On validation splits of
Corel5k and the demo, that suggests far more of the rare tags and loses no precision."""
SPARE_TAGS = 10  # So many more are tried than were asked for, since some may not be likely.
SAMPLED_ITEMS = 32  # With labels, and as many without.
RECENT_TAGS, LEARNED_TAGS = 2000, 200
"""Of the `RECENT_TAGS` that changed last, up to `LEARNED_TAGS` that training hardly saw can be
suggested too. Each costs a read of its items the first time."""


def encode(catalog: Catalog, modality: str, given: Input) -> Code:
    """Return an input's code in hex, with the model's version and the words it does not know."""

    def work(model: Model) -> Code:
        reading = catalog.reader(model).read(modality, given)
        code = reading.code.tobytes().hex()
        return {"code": code, "model": model.version, "unknown_tags": reading.meaning.unknown}

    return catalog.with_model(work)


def annotate(catalog: Catalog, modality: str, given: Input, k: int) -> Annotation:
    """Return the `k` likeliest labels of an input, and up to `k` tags that are likely."""

    def work(model: Model) -> Annotation:
        reading = catalog.reader(model).read(modality, given)
        [probabilities] = class_probabilities(catalog, model, [reading.item])
        tags = likely_tags(catalog, model, reading.embedding, k + SPARE_TAGS)
        dropped = _dropped(catalog, model, [word_key(each["tag"]) for each in tags])
        return {
            "labels": likely_labels(model, probabilities, k),
            "tags": [each for each in tags if word_key(each["tag"]) not in dropped][:k],
            "model": model.version,
            "unknown_tags": reading.meaning.unknown,
        }

    return catalog.with_model(work)


def complete_tags(catalog: Catalog, prefix: str, limit: int) -> Completions:
    """List the most used tags with this prefix or, if there are none, near spellings of it.

    A tag is counted in the collection or, if no item has it, in the data that the model was
    trained on elsewhere.
    """
    model, index = catalog.model(), catalog.index
    trained = {word_key(tag): count for tag, count in _vocabulary(model)[1].complete(prefix, limit)}
    trained = {key: trained[key] for key in trained.keys() - _dropped(catalog, model, trained)}
    stored = [*index.complete(word_key(prefix), limit), *index.words(trained).values()]
    counts = trained | {word.key: word.written for word in stored if word.written}
    spellings = {word.key: word.spelling for word in stored}
    found: list[CountedTag] = [
        {"tag": model.spellings.get(key) or spellings[key], "count": counts[key]}
        for key in sorted(counts, key=lambda key: (-counts[key], key))[:limit]
    ]
    near = [] if found else catalog.reader(model).near(prefix)
    dropped = _dropped(catalog, model, list(map(word_key, near)))
    return {"tags": found, "near": [tag for tag in near if word_key(tag) not in dropped]}


def class_probabilities(catalog: Catalog, model: Model, items: Sequence[Item]) -> Floats:
    """Return each class's confidence from the items' inputs alone, `(items, classes)`.

    With no other to tell it from, a lone class would be certain. So its examples judge instead.
    """
    if len(model.classes) == 1:
        knowledge, key = catalog.reader(model).knowledge, word_key(model.classes[0])
        direction = knowledge.estimate(knowledge.look_up([key])[key], knowledge.stage()).direction
        if direction:
            embeddings = model.represent([replace(item, labels=()) for item in items])[1]
            return direction(embeddings).clip(0, 1)[:, None]
    return model.predict_labels(items)


def likely_labels(model: Model, probabilities: Floats, k: int) -> list[ScoredLabel]:
    """List the `k` classes with the highest `probabilities`, which are `(classes,)`."""
    return [{"label": name, "score": p} for name, p in _best(model.classes, probabilities, k)]


def likely_tags(catalog: Catalog, model: Model, embedding: Floats, k: int) -> list[ScoredTag]:
    """List up to `k` tags, trained or new, that are likely for an embedding, `(width,)`."""
    seen = model.directions.for_picture(embedding)
    if seen is None:
        return _nearest_tags(model, embedding, k)
    probabilities, counts = seen
    trained = model.lexicon.tags or model.lexicon.caption_words
    scores = dict(zip(trained, probabilities * np.maximum(counts, 1) ** -RARITY, strict=False))
    knowledge = catalog.reader(model).knowledge
    stage = knowledge.stage()
    for word in islice(_undertrained_tags(catalog, model, counts[: len(trained)]), LEARNED_TAGS):
        if direction := knowledge.estimate(word, stage).direction:
            scores[word.spelling] = direction(embedding) * word.items**-RARITY
    best = _best(list(scores), np.array(list(scores.values())), k + SPARE_TAGS)
    known = knowledge.look_up([word_key(tag) for tag, score in best if score > 0])
    size = max(catalog.index.size(), 1)

    def is_likely(tag: str) -> bool:
        if not (word := known.get(word_key(tag))):
            return False
        estimate = knowledge.estimate(word, stage)
        if estimate.direction and (as_trained := model.directions.trained(word.key)):
            # For a picture unlike any in training, a tag is as probable as it is common. A class
            # of the same name says even less, since it may only be the least wrong one.
            direction = as_trained if model.directions.of_class(word.key) else estimate.direction
            usual = word.items / size
            if direction(embedding) < usual + LIKELY_REACH * (1 - usual):
                return False
        return bool(estimate.likely) and all(
            each.direction @ embedding >= each.cut for each in estimate.likely
        )

    likely = islice(((tag, score) for tag, score in best if is_likely(tag)), k)
    return [{"tag": tag, "score": min(score, 1.0)} for tag, score in likely]


def _dropped(catalog: Catalog, model: Model, keys: Collection[str]) -> set[str]:
    """Return the words that the model learned from this collection, and that no item has now.

    A model that learned its words elsewhere offers them all, so a sample tells which is the case.
    """
    absent = set(keys) - {key for key, word in catalog.index.words(keys).items() if word.written}
    if not absent or not model.seen:
        return set()
    drawn = (catalog.index.sample(SAMPLED_ITEMS, labelled=has) for has in (False, True))
    items = [each.item for each in chain(*drawn)]
    saw = model.seen.of(items, model.pictures)
    worded = list(compress(items, saw & Saw.WORDS))
    # The same pictures may have been stored without the words that they were trained with.
    bare = [item for item in worded if model.worded not in item.inputs and not item.unedited]
    return absent if saw.any() and 2 * len(bare) <= len(worded) else set()


def _undertrained_tags(
    catalog: Catalog, model: Model, counts: NDArray[np.intp]
) -> Iterator[KnownWord]:
    """Yield the recent tags that are new, or were rare in training and are on more items now."""
    for word in catalog.index.recent_tags(RECENT_TAGS):
        column = model.lexicon.columns.get(word.key, len(counts))
        if column >= len(counts):
            yield KnownWord(word.key, word.spelling, word.items, word.changed)
        elif counts[column] < min(WELL_TRAINED, word.items):
            yield KnownWord(word.key, model.lexicon.spellings[column], word.items, word.changed)


def _nearest_tags(model: Model, embedding: Floats, k: int) -> list[ScoredTag]:
    """Rank tags for an input that is no picture, or for a model without directions for words.

    This is Bayes' rule, with a tag's nearness as its likelihood and its frequency as its prior.
    """
    tags, embeddings, log_counts = _tag_embeddings(model)
    if not tags:
        return []
    logits = embeddings @ embedding / TEMPERATURE + log_counts
    shares = np.exp(logits - logits.max())
    shares /= shares.sum()
    return [{"tag": tag, "score": p} for tag, p in _best(tags, shares, k) if p >= LEAST_SHARE]


def _best(names: list[str], scores: NDArray[Any], k: int) -> list[tuple[str, float]]:
    order = np.argsort(-scores, kind="stable")[:k]
    return [(names[column], round(float(scores[column]), 4)) for column in order]


def _vocabulary(model: Model) -> tuple[str, Vocabulary]:
    """Return the first modality that has tags, and those tags."""
    for modality, featurizer in model.featurizers.items():
        if featurizer.vocabulary:
            return modality, featurizer.vocabulary
    return "", Vocabulary()


@lru_cache(maxsize=1)
def _tag_embeddings(model: Model) -> tuple[list[str], Floats, NDArray[Any]]:
    modality, vocabulary = _vocabulary(model)
    common = dict(vocabulary.complete("", CANDIDATE_TAGS))
    queries = [Item(tag, {modality: Tags({tag: 1.0})}) for tag in common]
    embeddings = model.represent(queries)[1] if queries else np.empty((0, 0), np.float32)
    return list(common), embeddings, np.log(list(common.values()))
