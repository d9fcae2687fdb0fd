"""The words that a model learns to see in pictures."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ssmh.datasets import Dataset
from ssmh.features.words.carried import carried_words, word_key
from ssmh.items import Item

MAX_WORDS = 20_000
"""Each takes 2 kB of the model. A rarer word is learned from its items when it is asked for."""


@dataclass(frozen=True)
class Lexicon:
    """The word model's columns: the tags, then the words that only captions hold."""

    tags: list[str] = field(default_factory=list)
    caption_words: list[str] = field(default_factory=list)

    @classmethod
    def learn(
        cls, dataset: Dataset, modalities: Iterable[str], min_count: int
    ) -> tuple["Lexicon", csr_array]:
        """Collect the words of each item's inputs in these modalities.

        Also gives an (items, words) matrix of how strongly each item carries each word, from 0 to
        1.
        """
        texts = {
            name: each for name in modalities if isinstance(each := dataset.columns.get(name), list)
        }
        numbers: dict[str, int] = {}
        spellings: Counter[tuple[bool, str]] = Counter()
        columns, shares, ends = [], [], [0]
        for row in range(len(dataset)):
            inputs = {name: given for name, each in texts.items() if (given := each[row])}
            for key, word in carried_words(Item("", inputs)).items():
                columns.append(numbers.setdefault(key, len(numbers)))
                shares.append(word.share)
                spellings[word.is_tag, word.spelling] += 1
            ends.append(len(columns))
        # A later spelling replaces an earlier one, so the order of preference is a tag's
        # spelling, then the commonest, then lower case.
        ordered = sorted(spellings, key=lambda each: (each[0], spellings[each], each[1]))
        usual = {word_key(spelling): (is_tag, spelling) for is_tag, spelling in ordered}
        counts = np.bincount(columns, minlength=len(numbers)).tolist()
        keys = [key for key in usual if key in numbers and counts[numbers[key]] >= min_count]
        keys = sorted(keys, key=lambda key: (-counts[numbers[key]], key))[:MAX_WORDS]
        tags, others = ([key for key in keys if usual[key][0] == kind] for kind in (True, False))
        # A word in one caption of five says less than one in all, but far more than a fifth.
        values = np.sqrt(np.array(shares, np.float32))
        carried = csr_array((values, columns, ends), (len(ends) - 1, len(numbers)), np.float32)
        lexicon = cls([usual[key][1] for key in tags], [usual[key][1] for key in others])
        return lexicon, carried[:, [numbers[key] for key in tags + others]]

    @cached_property
    def spellings(self) -> Sequence[str]:
        """Each column's word, as it is usually written."""
        return self.tags + self.caption_words

    @cached_property
    def columns(self) -> dict[str, int]:
        """Each word's column, by its `word_key`."""
        return {word_key(spelling): column for column, spelling in enumerate(self.spellings)}
