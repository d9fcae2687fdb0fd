"""What is known of a word: from the model's training, and from the items that carry it now."""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssmh.index import ItemIndex
from ssmh.index.protocol import Codes
from ssmh.models import Model
from ssmh.models.directions import Direction, mixed

# Chosen on validation splits of Corel5k, Flickr8k and the demo collection.
EXAMPLES = 256
WELL_TRAINED = 50
"""A word that fewer items taught is learned from its carriers too, so that more of them help."""
TRAINING_WORTH = 9
"""A carrier in training counts as this many examples."""
MEANING_WORTH = 1
"""So many examples of a word count as much as a picture-and-text model's own idea of it."""

CACHED_WORDS = 2048


class KnownWord(NamedTuple):
    """A word, with the number of items that carry it and the last change to them."""

    key: str
    spelling: str
    items: int = 0
    changed: int = 0


class Estimate(NamedTuple):
    direction: Direction | None
    code: Codes | None = None  # What its carriers' codes agree on, if it is new to the model.


class WordKnowledge:
    """Of one model and one collection. Any process sees a change at once, since what is remembered
    of a word is keyed by the last change to its carriers."""

    def __init__(self, model: Model, index: ItemIndex) -> None:
        self.model = model
        self._index = index
        self.estimate = lru_cache(CACHED_WORDS)(self._estimate)

    def look_up(self, keys: Collection[str]) -> dict[str, KnownWord]:
        """Those of the keys that the model or the collection knows."""
        usual = self.model.spellings
        found = {key: KnownWord(key, usual[key]) for key in keys if key in usual}
        for key, word in self._index.words(keys).items():
            found[key] = KnownWord(key, usual.get(key, word.spelling), word.items, word.changed)
        return found

    def meant(self, text: str) -> Direction:
        """By the model's text side alone."""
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
