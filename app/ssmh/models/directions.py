"""Words as directions among a model's embeddings: tags, captions' words, classes, and new ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats
from ssmh.features.words.carried import word_key
from ssmh.hashing import Hasher
from ssmh.hashing.arrays import unit_rows
from ssmh.hashing.closed_form.appearance import directions_of
from ssmh.hashing.closed_form.encoder import ClosedFormEncoder
from ssmh.hashing.closed_form.words import UNSEEN_PRIOR, UNSEEN_SLOPE
from ssmh.hashing.cosine import CosineEncoder
from ssmh.models.lexicon import Lexicon

UNKNOWN_PRIOR = 0.01
"""The share of the pictures taken to show a word of which nothing else is known."""


class Direction(NamedTuple):
    """A picture shows the word with the probability `offset + vector @ embedding`.

    `prior` is the share of the pictures that do, and `examples` the number that taught it.
    """

    vector: Floats
    offset: float
    prior: float
    examples: float

    def __call__(self, embeddings: Floats) -> Floats:
        """The probabilities, (items,), of pictures with these embeddings, (items, width)."""
        return embeddings @ self.vector + self.offset


def mixed(directions: Sequence[Direction], weights: Sequence[float]) -> Direction:
    """The direction whose probability is the weighted mean of these directions' probabilities."""
    vectors, offsets, priors, examples = zip(*directions, strict=True)
    shares = np.array(weights, np.float32) / np.float32(sum(weights))
    return Direction(
        shares @ vectors, float(shares @ offsets), float(shares @ priors), sum(examples)
    )


class Directions:
    """Finds the direction of a word for one model.

    A model of format 1, of classes alone or of the paper solver has no `layout`. It has directions
    only for words that it learns from examples.
    """

    def __init__(
        self, hasher: Hasher, lexicon: Lexicon, classes: Sequence[str], labelled: int
    ) -> None:
        encoder = hasher.encoder_
        self._encoder = encoder if isinstance(encoder, ClosedFormEncoder) else None
        self.layout = self._encoder.layout if self._encoder else None
        self._words = self._encoder.words if self._encoder else None
        self.exclusive = bool(self._encoder and self._encoder.combiner.fusion.exclusive)
        """Whether an item is of one class only."""
        self._lexicon = lexicon
        self._classes = {word_key(name): column for column, name in enumerate(classes)}
        self._labelled = labelled
        self._appearances = self._encoder.appearances if self._encoder and self._words else []
        self.taught = {each.name for each in self._encoder.branches} if self._encoder else set()
        """The modalities that training items had."""
        self.whole = [each.name for each in self._appearances if each.paired]
        """The modalities whose plain cosine to any vector is linear in the embeddings."""

    @property
    def paired(self) -> str | None:
        """The modality among whose features a picture-and-text model may place words."""
        return next(iter(self.whole), None)

    def trained(self, key: str) -> Direction | None:
        """The direction of a word from training, or None if no training picture had it."""
        if not self._words or (column := self._lexicon.columns.get(key)) is None:
            return None
        (vector, prior), count = self._words.known(column), int(self._words.counts[column])
        return Direction(self._at_end(vector), float(prior), float(prior), count) if count else None

    def of_class(self, key: str) -> Direction | None:
        """The direction of a class, or None if there is no such class, or no other one."""
        column = self._classes.get(key) if len(self._classes) > 1 else None
        if not self._encoder or not self.layout or column is None:
            return None
        vector = np.zeros(self.layout.words.stop, np.float32)
        vector[self.layout.classes] = self._encoder.combiner.class_direction(column)
        prior = float(self._encoder.combiner.fusion.prior[column])
        return Direction(vector, 0.0, prior, prior * self._labelled)

    def cosines(self, meanings: Floats, modality: str | None = None) -> tuple[Floats, Floats]:
        """Vectors, (texts, width), and offsets that give cosines to a `whole` modality."""
        assert self._words and self.layout
        [whole] = [each for each in self._appearances if each.name == (modality or self.paired)]
        vectors = np.zeros((len(meanings), self.layout.words.stop), np.float32)
        along, offsets = whole.cosine(meanings)
        vectors[:, self.layout.appearance[whole.name]] = along / self._words.scales[0]
        return vectors, offsets

    def meant(self, meaning: Floats) -> Direction:
        """The direction of a text, given its vector, (features,), from the model's text side."""
        assert self._words
        vector, offset = self._words.zero_shot(directions_of(self._appearances, meaning[None])[0])
        return Direction(self._at_end(vector), offset, UNSEEN_PRIOR, 0)

    def learned(self, examples: Floats, others: Floats) -> Direction:
        """The direction of a word, from the embeddings of items that carry it and of others."""
        if self._words:
            vector, offset = self._words.learn(examples)
            return Direction(self._at_end(vector), offset, UNKNOWN_PRIOR, len(examples))
        mean = examples.mean(axis=0)
        return Direction(mean / max(2 * mean @ mean, 1e-12), 0.0, UNKNOWN_PRIOR, len(examples))

    def best_code(
        self, vectors: Sequence[Floats], weights: Sequence[float]
    ) -> NDArray[np.uint8] | None:
        """The code of the pictures that lie farthest along these directions, if that is known."""
        if self._encoder is None or self._encoder.decoder is None or not np.any(vectors):
            return None
        bit_values = unit_rows(np.array(vectors) @ self._encoder.decoder)
        return np.packbits(np.array(weights) @ bit_values >= 0)

    def for_picture(self, embedding: Floats) -> tuple[Floats, NDArray[np.intp]] | None:
        """The probability and the count of each of the lexicon's words, if there is a picture."""
        if not self._words or not embedding[-len(self._words.scales) :].any():
            return None
        return self._words.probabilities(embedding), self._words.counts

    def _at_end(self, vector: Floats) -> Floats:
        assert self.layout
        return np.concatenate([np.zeros(self.layout.words.stop - len(vector), np.float32), vector])


class CosineDirections(Directions):
    """For a model that has learned nothing. It takes pictures to vary alike in all directions."""

    def __init__(self, hasher: Hasher, encoder: CosineEncoder) -> None:
        super().__init__(hasher, Lexicon(), (), 0)
        self.layout, self.whole, self._cosine = encoder.layout, encoder.names, encoder

    def cosines(self, meanings: Floats, modality: str | None = None) -> tuple[Floats, Floats]:
        layout = self._cosine.layout
        vectors = np.zeros((len(meanings), layout.words.stop), np.float32)
        vectors[:, layout.appearance[modality or self.whole[0]]] = meanings / self._cosine.length
        return vectors, np.zeros(len(meanings), np.float32)

    def meant(self, meaning: Floats) -> Direction:
        [vector], _ = self.cosines(unit_rows(meaning[None]))
        return Direction(UNSEEN_SLOPE * len(meaning) ** 0.5 * vector, UNSEEN_PRIOR, UNSEEN_PRIOR, 0)

    def learned(self, examples: Floats, others: Floats) -> Direction:
        """The probability goes from 0 at the others' mean to 1 at the examples'."""
        part = self._cosine.layout.appearance[self.whole[0]]
        usual = others[:, part].sum(axis=0) / max(len(others), 1)
        gap, vector = examples[:, part].mean(axis=0) - usual, np.zeros_like(examples[0])
        vector[part] = gap / max(float(gap @ gap), 1e-12)
        return Direction(vector, -float(vector[part] @ usual), UNKNOWN_PRIOR, len(examples))

    def for_picture(self, embedding: Floats) -> tuple[Floats, NDArray[np.intp]] | None:
        """Its lexicon is empty, so only the tags that items have now can be suggested."""
        has_picture = embedding[self._cosine.layout.appearance[self.whole[0]]].any()
        return (np.empty(0, np.float32), np.empty(0, np.intp)) if has_picture else None
