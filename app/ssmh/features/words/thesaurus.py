"""Which known words mean nearly the same as another, by a sentence encoder."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from ssmh.arrays import Floats, unit_rows
from ssmh.features.words.encoders import TextEncoder

# Only the most used words get a vector, which bounds training time and the model's size.
MAX_WORDS = 5000
CACHED_WORDS = 2048  # Vectors of recent query words that are kept.
# The weight of "a photo of" a word, beside the word alone. On validation photos of Corel5k it adds
# .02 to the MAP of synonyms and of translations.
PROMPT_WEIGHT = 0.5
# The weight of the words that occur with a known one and tell its sense, as "cars" does for
# "tracks". It adds .02 to the MAP of synonyms.
COOCCURRENCE_WEIGHT = 0.4
# The mean of these words' vectors stands for what all words have in common.
_UNRELATED = (
    "table music winter doctor money river engine letter banana holiday shoe idea yellow running "
    "angry seven"
)


class Thesaurus:
    """Finds the known words that are nearest in meaning to a text.

    `vectors` is (words + 1, features). Its last row is the mean of unrelated words, which has been
    subtracted from the others and is subtracted from each query.
    """

    def __init__(self, encoder: TextEncoder, words: Sequence[str], vectors: Floats) -> None:
        self.vectors = vectors
        self._encoder, self._words = encoder, list(words)
        self._known = vectors[:-1]
        self._vector = lru_cache(CACHED_WORDS)(self._centred)

    @staticmethod
    def learn(encoder: TextEncoder, words: Sequence[str], uses: csr_array) -> Floats:
        """Make the `vectors`. `uses` is (items, words), and holds 1 where an item has a word."""
        vectors = _embed(encoder, [*words, *_UNRELATED.split()])
        centre = vectors[len(words) :].mean(axis=0)
        own = unit_rows(vectors[: len(words)] - centre)
        cooccurring = uses.T @ (uses @ own) - uses.sum(axis=0)[:, None] * own
        # A word that is always alone is left with nothing but rounding.
        cooccurring[np.linalg.norm(cooccurring, axis=1) < 0.01] = 0
        known = unit_rows(own + COOCCURRENCE_WEIGHT * unit_rows(cooccurring))
        return np.vstack([known, centre], dtype=np.float32)

    def nearest(self, text: str, count: int, others: Sequence[str] = ()) -> dict[str, float]:
        """The `count` nearest of its own words and the `others`, with their cosines, best first."""
        own = self._vector(text)
        cosines = np.concatenate([self._known @ own, [self._vector(word) @ own for word in others]])
        words = [*self._words, *others]
        return {words[row]: float(cosines[row]) for row in np.argsort(-cosines)[:count]}

    def _centred(self, text: str) -> Floats:
        return unit_rows(_embed(self._encoder, [text]) - self.vectors[-1])[0]


def _embed(encoder: TextEncoder, texts: Sequence[str]) -> Floats:
    spellings = [_spellings(encoder, text) for text in texts]
    alone = encoder.encode_many([each for own in spellings for each in own])
    alone = np.add.reduceat(alone, np.cumsum([0, *map(len, spellings[:-1])]))
    prompted = encoder.encode_many([f"a photo of {text.lower()}" for text in texts])
    return unit_rows(unit_rows(alone) + PROMPT_WEIGHT * prompted)


def _spellings(encoder: TextEncoder, text: str) -> list[str]:
    """Return the text capitalised or in lower case, whichever has fewer tokens, or both.

    A multilingual encoder understands "Hund" and "perro" far better than "hund" and "Perro".
    """
    by_tokens = {tuple(encoder.tokens(each)): each for each in (text.capitalize(), text.lower())}
    fewest = min(map(len, by_tokens))
    return [each for tokens, each in by_tokens.items() if len(tokens) == fewest]
