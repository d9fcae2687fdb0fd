"""Words as a store keeps them: a number for each, their counts, and conditions on carrying them.

An item *carries* the words of its tags, captions, labels and file name, and their aliases. A word's
number is its *term*.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from typing import TypeAlias

from ssmh.features.words.carried import Carried
from ssmh.index.clauses import Every, Not, Some

UNRANKED = 0
"""The term of an item of which the model knows nothing. Only its words can find it."""
ANY_TEXT = ""
"""The key under which the items that have a tag or a caption are counted."""


@dataclass(slots=True)
class WordCount:
    """How many `items` carry a word, have it `written` in a tag or caption, or are `tagged`."""

    key: str
    spelling: str
    items: int = 0
    written: int = 0
    tagged: int = 0
    changed: int = 0  # The number of the last write to any of those items.


Clause: TypeAlias = int | Every | Some | Not
"""A condition on an item's terms. A bare term holds if the item carries it."""

RANKED = Not(UNRANKED)  # Holds for the items that the model could encode.


@lru_cache(1 << 14)
def term(key: str) -> int:
    """Return a word's number. It is a 63-bit hash, so a search needs no dictionary."""
    digest = blake2b(key.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1 or 1


def ranked_carriers(key: str | Clause) -> Clause:
    """Return the clause for the encoded items that carry a word, or that meet a clause."""
    return Every((term(key) if isinstance(key, str) else key, RANKED))


def terms_of(words: Iterable[str], *, usable: bool) -> list[int]:
    """List an item's terms. An unusable item without words has none, and is never found."""
    terms = list(map(term, words))
    return terms if usable or not terms else [UNRANKED, *terms]


def count_words(
    added: Iterable[dict[str, Carried]], removed: Iterable[dict[str, Carried]] = ()
) -> list[WordCount]:
    """Return the change in each word's counts when items with these words are added and removed.

    A word whose counts stay the same is listed too.
    """
    counts: dict[str, WordCount] = {}
    texts = WordCount(ANY_TEXT, ANY_TEXT)
    for sign, items in ((1, added), (-1, removed)):
        for words in items:
            has_text = False
            for key, word in words.items():
                count = counts.get(key) or counts.setdefault(key, WordCount(key, word.spelling))
                if word.is_tag and sign > 0 and not count.tagged:
                    count.spelling = word.spelling
                count.items += sign
                if word.share:
                    has_text = True
                    count.written += sign
                    count.tagged += sign * word.is_tag
            texts.items += sign * has_text
    return [*counts.values(), *([texts] if texts.items else [])]
