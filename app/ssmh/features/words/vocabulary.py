"""The tags that a model knows: their columns, their usual spellings, and ways to look them up."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from rapidfuzz import process
from rapidfuzz.distance import OSA

from ssmh.features.words.spelling import (
    Piece,
    clean_tags,
    content_words,
    fold,
    is_stop_word,
    normalise,
    singulars,
    split_pieces,
)
from ssmh.items import Input, captions_of, tags_of

_MAX_CANDIDATES = 2_000  # Bounds the edit distances that one misspelled tag costs.


class Vocabulary:
    """Tags in the order of their columns, each with the number of training items that have it."""

    def __init__(self, spellings: Sequence[str] = (), counts: Sequence[int] = ()) -> None:
        self.spellings = list(spellings)
        self.counts = list(counts)
        self._keys = [fold(spelling) for spelling in self.spellings]
        self._columns = {key: column for column, key in enumerate(self._keys)}

    @classmethod
    def learn(cls, prepared: Sequence[Input], min_count: int = 1) -> Self:
        """Collect the tags, and the words of any captions, in alphabetical order."""
        used = Counter(tag for each in prepared for tag in tags_of(each))
        if captioned := [each for each in prepared if captions_of(each)]:
            tags = cls._from_usage(used, min_count=1)
            for each in captioned:
                found, others = tags.read(" . ".join(captions_of(each)), guess=False)
                own = set(map(fold, tags_of(each)))
                used.update(word for word in found + others if fold(word) not in own)
        return cls._from_usage(used, min_count)

    @classmethod
    def _from_usage(cls, used: Counter[str], min_count: int) -> Self:
        variants: dict[str, list[str]] = defaultdict(list)
        for spelling in used:
            variants[fold(spelling)].append(spelling)
        spellings, counts = [], []
        for key in sorted(variants):
            count = sum(used[spelling] for spelling in variants[key])
            if key and count >= min_count:
                # A tie goes to lower case, whatever the order of the items.
                spellings.append(max(variants[key], key=lambda each: (used[each], each)))
                counts.append(count)
        return cls(spellings, counts)

    def __len__(self) -> int:
        return len(self.spellings)

    def column(self, tag: str) -> int | None:
        """The column of a tag in any spelling, or None if it is unknown."""
        return self._columns.get(fold(tag))

    def complete(self, prefix: str, limit: int = 10) -> list[tuple[str, int]]:
        """The most used tags that start with `prefix`, with their counts."""
        key = fold(prefix)
        keys, columns, counts = self._alphabet
        first, last = bisect_left(keys, key), bisect_left(keys, f"{key}\U0010ffff")
        best = columns[first:last][np.argsort(-counts[first:last], kind="stable")[:limit]]
        return [(self.spellings[column], self.counts[column]) for column in best]

    def near(self, tag: str, limit: int = 3) -> list[str]:
        """Known tags within one or two typing errors: the nearest first, then the most used."""
        key = fold(tag)
        edits = 0 if len(key) < 2 else 1 if len(key) < 5 else 2
        columns, keys = self._speller.candidates(key, edits)
        distances = process.cdist([key], keys, scorer=OSA.distance, score_cutoff=edits)[0]
        close = np.flatnonzero(distances <= edits)
        order = np.lexsort((columns[close], -self._counts[columns[close]], distances[close]))
        return [self.spellings[column] for column in columns[close[order[:limit]]]]

    def find(self, sentence: str) -> list[str]:
        """The known tags in a sentence, in its order. The longest phrase wins."""
        return self.read(sentence)[0]

    def read(self, sentence: str, *, guess: bool = True) -> tuple[list[str], list[str]]:
        """The known tags in a sentence, and its other words.

        Stop words and punctuation are passed over even if they are tags. With `guess`, they do
        count in a sentence of nothing else, and an unknown plural finds its singular.
        """
        text = normalise(sentence)
        found, stop_words, gaps, position = [], [], [], 0
        for column, start, end in self._matches(split_pieces(text), guess):
            if is_stop_word(self._keys[column]):
                stop_words.append(self.spellings[column])
            else:
                found.append(self.spellings[column])
                gaps.append(text[position:start])
                position = end
        others = clean_tags(content_words(" ".join([*gaps, text[position:]])))
        if guess and not found and not others:
            found = stop_words
        return list(dict.fromkeys(found)), others

    def to_config(self) -> dict[str, Any]:
        """Return the spellings and counts as `model.json` stores them."""
        return {"spellings": self.spellings, "counts": self.counts}

    def _matches(self, sentence: list[Piece], plurals: bool) -> Iterator[tuple[int, int, int]]:
        """Each tag's column, with where it starts and ends in the text."""
        phrases, lengths = self._phrases
        keys = [piece.key for piece in sentence]
        first = 0
        while first < len(keys):
            step = 1
            for length in lengths.get(keys[first], (1,)):
                *head, last = keys[first : first + length]
                endings = (last, *singulars(last)) if plurals else (last,)
                known = [phrases[key] for end in endings if (key := (*head, end)) in phrases]
                if known:
                    step = len(head) + 1
                    yield known[0], sentence[first].start, sentence[first + step - 1].end
                    break
            first += step

    @cached_property
    def _phrases(self) -> tuple[dict[tuple[str, ...], int], dict[str, list[int]]]:
        """Each tag's column by its pieces; and by first piece, the lengths to try in turn."""
        phrases = {}
        lengths: dict[str, set[int]] = defaultdict(lambda: {1})
        # Of 'new york' and 'new-york', the more used is entered last, and stays.
        for column in np.argsort(self._counts, kind="stable").tolist():
            key = self._keys[column]
            plain = key.isascii() and key.isalnum()
            phrase = (key,) if plain else tuple(piece.key for piece in split_pieces(key))
            phrases[phrase] = column
            if len(phrase) > 1:
                lengths[phrase[0]].add(len(phrase))
        return phrases, {key: sorted(each, reverse=True) for key, each in lengths.items()}

    @cached_property
    def _counts(self) -> NDArray[np.int64]:
        return np.array(self.counts, dtype=np.int64)

    @cached_property
    def _alphabet(self) -> tuple[list[str], NDArray[np.intp], NDArray[np.int64]]:
        """Keys, columns and counts, sorted by key."""
        keys = sorted(self._columns)
        columns = np.array([self._columns[key] for key in keys], dtype=np.intp)
        return keys, columns, self._counts[columns]

    @cached_property
    def _speller(self) -> "_Speller":
        return _Speller(self._keys)


class _Speller:
    """Rules out most keys before any edit distance is worked out.

    One edit changes a key's length by at most one, and adds and removes at most one letter.
    """

    def __init__(self, keys: list[str]) -> None:
        lengths = np.array([len(key) for key in keys], dtype=np.intp)
        self._columns = np.argsort(lengths, kind="stable")
        self._lengths = lengths[self._columns]
        self._keys = np.array(keys, dtype=object)[self._columns]
        self._letters = np.array([_letter_bits(key) for key in self._keys], dtype=np.uint64)

    def candidates(self, key: str, edits: int) -> tuple[NDArray[np.intp], list[str]]:
        first, last = np.searchsorted(self._lengths, [len(key) - edits, len(key) + edits + 1])
        theirs, ours = self._letters[first:last], np.uint64(_letter_bits(key))
        changed = np.maximum(np.bitwise_count(theirs & ~ours), np.bitwise_count(ours & ~theirs))
        rows = np.flatnonzero(changed <= edits)
        # Serial numbers all look alike to this test. The likeliest of them have to do.
        if len(rows) > _MAX_CANDIDATES:
            rows = rows[np.argsort(changed[rows], kind="stable")[:_MAX_CANDIDATES]]
        return self._columns[first + rows], self._keys[first + rows].tolist()


def _letter_bits(letters: Iterable[str]) -> int:
    return sum({1 << (ord(letter) % 64) for letter in letters})
