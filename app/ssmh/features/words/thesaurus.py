"""Which known words mean nearly the same as another, by a sentence encoder."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ssmh.features.base import Floats
from ssmh.features.words.encoders import TextEncoder, unit_rows

MAX_WORDS = 5000
REMEMBERED = 2048
IN_CONTEXT = 0.5
"""The say of "a photo of" a word, beside the word alone. On validation photos of Corel5k it adds
.02 to the MAP of synonyms and of translations."""
COMPANY = 0.4
"""The say of the words that a known one is used with, which tell its sense: "tracks" beside "cars".
It adds .02 to the MAP of synonyms."""
_UNRELATED = (
    "table music winter doctor money river engine letter banana holiday shoe idea yellow running "
    "angry seven"
)


class Thesaurus:
    """`vectors` has a row for each of the `words`, and last the centre, which all words share
    and which is taken off them."""

    def __init__(self, encoder: TextEncoder, words: Sequence[str], vectors: Floats) -> None:
        self.vectors = vectors
        self._encoder, self._words = encoder, list(words)
        self._known = vectors[:-1]
        self._vector = lru_cache(REMEMBERED)(self._centred)

    @classmethod
    def fit(cls, encoder: TextEncoder, words: Sequence[str], uses: csr_array) -> Self:
        """`uses` is (items, words), and holds 1 where an item has a word."""
        vectors = _embed(encoder, [*words, *_UNRELATED.split()])
        centre = vectors[len(words) :].mean(axis=0)
        own = unit_rows(vectors[: len(words)] - centre)
        company = uses.T @ (uses @ own) - uses.sum(axis=0)[:, None] * own
        # A word that is always alone is left with nothing but rounding.
        company[np.linalg.norm(company, axis=1) < 0.01] = 0
        known = unit_rows(own + COMPANY * unit_rows(company))
        return cls(encoder, words, np.vstack([known, centre], dtype=np.float32))

    def nearest(self, text: str, count: int, others: Sequence[str] = ()) -> dict[str, float]:
        """Of its words and these others, the nearest to a text, with their cosines, best first."""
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
    in_context = encoder.encode_many([f"a photo of {text.lower()}" for text in texts])
    return unit_rows(unit_rows(alone) + IN_CONTEXT * in_context)


def _spellings(encoder: TextEncoder, text: str) -> list[str]:
    """With a capital or without, whichever the encoder knows in fewer pieces.

    A multilingual one understands "Hund" and "perro" far better than "hund" and "Perro".
    """
    by_tokens = {tuple(encoder.tokens(each)): each for each in (text.capitalize(), text.lower())}
    fewest = min(map(len, by_tokens))
    return [each for tokens, each in by_tokens.items() if len(tokens) == fewest]
