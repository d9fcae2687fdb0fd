"""What is known of a word: from the model's training, and from the items that carry it now."""

from collections.abc import Collection
from functools import lru_cache, partial
from itertools import chain
from math import log
from typing import NamedTuple

import numpy as np

from ssmh.arrays import Floats
from ssmh.features.networks.known import Limits
from ssmh.features.words.carried import SEEN, is_alias
from ssmh.features.words.encoders import keywords
from ssmh.features.words.spelling import content_words
from ssmh.hashing.closed_form.appearance import unit_length
from ssmh.index import ItemIndex
from ssmh.index.clauses import Not
from ssmh.index.matching import Threshold
from ssmh.index.protocol import Codes
from ssmh.index.records import features_of
from ssmh.index.words import RANKED, Clause, term
from ssmh.models import Model
from ssmh.models.directions import Direction, mixed
from ssmh.service.searching import calibration
from ssmh.service.searching.calibration import LIKELY_REACH, LIKELY_SHARE, TRAINED_REACH, Evidence

# These were chosen on validation splits of Corel5k, Flickr8k and the demo collection.
EXAMPLES = 256  # A word is learned from at most this many of the items that carry it.
WELL_TRAINED = 50
"""A word that fewer items had in training is also learned from the items that carry it now."""
TRAINING_WORTH = 9  # An item that had the word in training counts as this many examples.
MEANING_WORTH = 1  # A picture-and-text model's own reading of a word counts as this many examples.
AGREEING_WORTH, MAX_AGREEING_WORTH = 2.5, 30
"""Or as this many for each example, if they agree with it. Else three tags would lower its MAP."""
LIKELY_CLASS = 0.4  # The probability from which a picture may be of a class.
FEW_FILES = 3  # A word of fewer files' names or labels makes no other picture a match.

KEYWORD_LENGTH = 2  # A text of more words is a sentence, which is ranked by its plain cosine.
SAMPLE, SAMPLE_STEP = 1000, 1.1
"""So many pictures stand for a collection. They are drawn again when its size changes by this."""
SAMPLED_FEATURES = 64  # With labels, and as many without.
CACHED_WORDS = 2048  # Each takes one embedding's memory. It was not tuned.


class KnownWord(NamedTuple):
    """A word, with the number of items that carry it and the last change to them."""

    key: str
    spelling: str
    items: int = 0
    changed: int = 0
    is_written: bool = True  # Whether any item has it as a tag or in a caption.


class Estimate(NamedTuple):
    """The direction that scores pictures for a word, or None if nothing is known of it.

    A picture shows the word if it passes all the `thresholds`, and there are any. For a tag to be
    suggested, it is enough to pass those that make it `likely`.
    """

    direction: Direction | None
    code: Codes | None = None  # The bitwise majority of its carriers' codes, if it is untrained.
    thresholds: tuple[Threshold, ...] = ()
    likely: tuple[Threshold, ...] = ()


class Sample(NamedTuple):
    """Embeddings that stand for a collection, and the limits of its picture-and-text model."""

    embeddings: Floats
    limits: Limits | None


class WordKnowledge:
    """Estimates the directions of words, for one model and one collection.

    Estimates are cached by the last change to a word's carriers and by the collection's `stage`, so
    every process sees a write at once.
    """

    def __init__(self, model: Model, index: ItemIndex) -> None:
        self.model = model
        self._index = index
        self.estimate = lru_cache(CACHED_WORDS)(self._estimate)
        self.meant = lru_cache(CACHED_WORDS)(self._meant)
        self._sample = lru_cache(len(model.featurizers))(self._draw)
        self.features = lru_cache(len(model.featurizers))(self._features)

    def look_up(self, keys: Collection[str]) -> dict[str, KnownWord]:
        """Return those of the words that the model or the collection knows."""
        usual = self.model.spellings
        found = {key: KnownWord(key, usual[key]) for key in keys if key in usual}
        for key, word in self._index.words(keys).items():
            found[key] = KnownWord(
                key, usual.get(key, word.spelling), word.items, word.changed, word.written > 0
            )
        return found

    def stage(self) -> int:
        """A number that changes when the collection has grown or shrunk enough to sample anew."""
        size = self._index.size()
        return size if size <= SAMPLE else SAMPLE + 1 + int(log(size / SAMPLE, SAMPLE_STEP))

    def sample(self, stage: int, modality: str | None = None) -> Sample:
        """Some embeddings that stand for all with this modality, or with a picture."""
        return self._sample(stage, modality or self.model.pictures)

    def _meant(self, text: str, stage: int, *, is_name: bool = False) -> Estimate:
        """What a picture-and-text model makes of the text, with no examples."""
        assert self.model.text_side
        meaning = ranked = self.model.text_side.encode(text)
        if self.model.everyday is not None and len(content_words(text)) <= KEYWORD_LENGTH:
            [ranked] = keywords(meaning[None], self.model.everyday)
        directions = self.model.directions
        if " " not in text and any(map(str.isdigit, text)):  # No picture looks like a number.
            return Estimate(directions.meant(ranked))
        cosines = zip(*directions.cosines(np.array([meaning, ranked])), strict=True)
        plain, ranking = (Direction(vector, float(offset), 0, 0) for vector, offset in cosines)
        sample, limits = self.sample(stage)
        limits = limits.doubting() if limits and is_name else limits
        thresholds = (calibration.meant(plain, ranking, sample, limits),)
        return Estimate(directions.meant(ranked), None, thresholds, thresholds)

    def _estimate(self, word: KnownWord, stage: int) -> Estimate:
        model, directions = self.model, self.model.directions
        if model.text_side and word.key.startswith(SEEN):  # A printed "dog" looks like no dog.
            return self.meant(word.spelling, stage)
        trained, of_class = directions.trained(word.key), directions.of_class(word.key)
        if trained and not of_class and trained.examples >= WELL_TRAINED:
            return self._with_trained(trained, self.sample(stage).embeddings)
        codes, examples = self._examples(word.key if word.items else None)
        others = self._examples(Not(term(word.key)))[1] if len(codes) else self.sample(stage)[0]
        evidence = Evidence.of(partial(directions.learned, others=others), examples, others)
        learned = directions.learned(examples, others) if len(codes) else None
        # Nobody chose the pictures that share part of a name, or the number of a file.
        is_chance = is_alias(word.key) or not (
            word.is_written or word.key in model.spellings or word.items >= FEW_FILES
        )
        if trained:  # Training began from the word's meaning.
            found = [(trained, TRAINING_WORTH * trained.examples)]
            found += [(learned, len(codes))] if learned and not evidence.is_useless else []
            estimate = self._with_trained(_mix(found), others)
        elif model.text_side and (not learned or evidence.is_useless or is_chance):
            estimate = self.meant(word.spelling, stage)
            assert estimate.direction
            if learned and not calibration.stands_out(estimate.direction, examples, others):
                estimate = self.meant(word.spelling, stage, is_name=True)
        elif learned:
            direction, more = self._with_meaning(word, learned, examples, others, stage)
            shown, likely = (
                _lowest(*calibration.taught(direction, evidence, others, share), *more)
                for share in (1, LIKELY_SHARE)
            )
            code = np.packbits(np.unpackbits(codes, axis=1).mean(axis=0) > 0.5)
            estimate = Estimate(direction, code, *(((), ()) if is_chance else (shown, likely)))
        else:
            estimate = Estimate(None)
        if of_class:
            return self._with_class(of_class, estimate, len(codes))
        if directions.layout is None and word.key in model.spellings:
            # Without directions, the query's embedding stands for the words that it knows.
            return estimate._replace(direction=None, code=None)
        return estimate

    def _with_meaning(
        self, word: KnownWord, learned: Direction, examples: Floats, others: Floats, stage: int
    ) -> tuple[Direction, tuple[Threshold, ...]]:
        """Mix in what the network takes a word for, as far as the examples bear that out.

        Tagging a word that it already sees must not take matches away, so this gives a threshold
        that keeps their number.
        """
        if not self.model.text_side:
            return learned, ()
        meant, _, thresholds, _ = self.meant(word.spelling, stage)
        assert meant
        if not thresholds or not calibration.stands_out(meant, examples, others):
            return _mix([(learned, len(examples)), (meant, MEANING_WORTH)]), ()
        worth = min(AGREEING_WORTH * len(examples), MAX_AGREEING_WORTH)
        direction = _mix([(learned, len(examples)), (meant, worth)])
        return direction, calibration.as_generous(direction, thresholds[0], self.sample(stage)[0])

    def _with_trained(self, direction: Direction, others: Floats) -> Estimate:
        shown, likely = (
            calibration.trained(direction, others, r) for r in (TRAINED_REACH, LIKELY_REACH)
        )
        return Estimate(direction, None, (shown,), (likely,))

    def _with_class(self, of_class: Direction, as_word: Estimate, examples: int) -> Estimate:
        """A class is learned from the unlabelled items too, so its examples add little.

        But its probability is only that among the classes, so a match must also resemble them. And
        where labels are no alternatives, an item's own labels say nothing against it.
        """
        directions, thresholds = self.model.directions, as_word.thresholds
        if directions.exclusive or not examples:
            thresholds = (*thresholds, calibration.at(of_class, LIKELY_CLASS))
        found = [(of_class, TRAINING_WORTH * of_class.examples)]
        if (other := as_word.direction) and (directions.paired or not directions.exclusive):
            found.append(
                (other, examples + TRAINING_WORTH * MEANING_WORTH * bool(directions.paired))
            )
        return Estimate(_mix(found), None, thresholds, as_word.likely)

    def _examples(self, key: str | Clause | None) -> tuple[Codes, Floats]:
        model = self.model
        if key is None:
            return np.empty((0, 0), np.uint8), np.empty((0, model.width), np.float32)
        return self._index.examples(model.version, model.pictures, key, EXAMPLES)

    def _draw(self, stage: int, modality: str) -> Sample:
        _, embeddings = self._index.examples(self.model.version, modality, RANKED, SAMPLE)
        limits = calibration.limits_for(self.model, embeddings) if self.model.text_side else None
        return Sample(embeddings, limits)

    def _features(self, stage: int, modality: str) -> Floats:
        """Some items' features at unit length, which show the cosine of unrelated ones."""
        drawn = (self._index.sample(SAMPLED_FEATURES, labelled=has) for has in (False, True))
        found = (features_of(each.item, modality) for each in chain(*drawn))
        width = self.model.featurizers[modality].width
        rows = [row for row in found if row is not None and len(row) == width]
        return unit_length(np.array(rows, np.float32).reshape(-1, width))


def _lowest(*thresholds: Threshold) -> tuple[Threshold, ...]:
    return tuple(sorted(thresholds, key=lambda each: each.cut)[:1])


def _mix(found: list[tuple[Direction, float]]) -> Direction:
    """Mix directions by their weights. The first one's prior stays."""
    directions, weights = zip(*found, strict=True)
    return mixed(directions, weights)._replace(prior=directions[0].prior)
