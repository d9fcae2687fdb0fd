"""What is known of a word: from the model's training, and from the items that carry it now."""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssmh.index import ItemIndex
from ssmh.index.protocol import Codes
from ssmh.models import Model
from ssmh.models.directions import Direction, mixed

# These four were chosen on validation splits of Corel5k, Flickr8k and the demo collection.
EXAMPLES = 256  # A word is learned from at most this many of the items that carry it.
WELL_TRAINED = 50
"""A word that fewer items had in training is also learned from the items that carry it now."""
TRAINING_WORTH = 9  # An item that had the word in training counts as this many examples.
MEANING_WORTH = 1  # A picture-and-text model's own reading of a word counts as this many examples.

CACHED_WORDS = 2048  # Each takes one embedding's memory. It was not tuned.


class KnownWord(NamedTuple):
    """A word, with the number of items that carry it and the last change to them."""

    key: str
    spelling: str
    items: int = 0
    changed: int = 0


class Estimate(NamedTuple):
    """The direction that scores pictures for a word, or None if nothing is known of it."""

    direction: Direction | None
    code: Codes | None = None  # The bitwise majority of its carriers' codes, if it is untrained.


class WordKnowledge:
    """Estimates the directions of words, for one model and one collection.

    Estimates are cached by the last change to a word's carriers, so every process sees a write at
    once.
    """

    def __init__(self, model: Model, index: ItemIndex) -> None:
        self.model = model
        self._index = index
        self.estimate = lru_cache(CACHED_WORDS)(self._estimate)

    def look_up(self, keys: Collection[str]) -> dict[str, KnownWord]:
        """Return those of the words that the model or the collection knows."""
        usual = self.model.spellings
        found = {key: KnownWord(key, usual[key]) for key in keys if key in usual}
        for key, word in self._index.words(keys).items():
            found[key] = KnownWord(key, usual.get(key, word.spelling), word.items, word.changed)
        return found

    def meant(self, text: str) -> Direction:
        """Return the direction that a picture-and-text model gives the text, with no examples."""
        assert self.model.text_side
        return self.model.directions.meant(self.model.text_side.encode(text))

    def _estimate(self, word: KnownWord) -> Estimate:
        model = self.model
        trained, is_new = model.directions.trained(word.key), word.key not in model.spellings
        if trained:
            settled = trained.examples >= WELL_TRAINED
        else:  # Without directions, the query's embedding stands for the words that it knows.
            settled = model.directions.layout is None and not is_new
        found = [(trained, TRAINING_WORTH * trained.examples)] if trained else []
        code = None
        if not settled and word.items:
            codes, embeddings = self._index.examples(
                model.version, model.pictures, word.key, EXAMPLES
            )
            if len(codes):
                found.append((model.directions.learned(embeddings), len(codes)))
                code = np.packbits(np.unpackbits(codes, axis=1).mean(axis=0) > 0.5)
        # Training began from the meaning of each word that it saw on a picture, but not of a class.
        if model.text_side and not (trained and word.key in model.lexicon.columns):
            worth = MEANING_WORTH * (TRAINING_WORTH if trained else 1)
            found.append((self.meant(word.spelling), worth))
        if len(found) < 2:
            return Estimate(found[0][0] if found else None, None if trained else code)
        directions, weights = zip(*found, strict=True)
        direction = mixed(directions, weights)._replace(prior=directions[0].prior)
        return Estimate(direction, None if trained else code)
