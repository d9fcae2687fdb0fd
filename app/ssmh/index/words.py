"""Words as a store keeps them: a number for each, their counts, and conditions on carrying them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from hashlib import blake2b
from operator import and_, or_
from typing import Any, TypeAlias, TypeVar

from ssmh.features.words.carried import Carried

S = TypeVar("S", bound=Any)

UNRANKED = 0
"""The term of an item of which the model knows nothing. Only its words can find it."""
ANY_TEXT = ""
"""The key under which the items that have a tag or a caption are counted."""


@dataclass(slots=True)
class WordCount:
    """How many items carry a word at all, in a tag or a caption, and as a tag."""

    key: str
    spelling: str
    items: int = 0
    written: int = 0
    tagged: int = 0
    changed: int = 0  # The number of the last change to any of them.


@dataclass(frozen=True, slots=True)
class Every:
    parts: tuple["Clause", ...]


@dataclass(frozen=True, slots=True)
class Some:
    parts: tuple["Clause", ...]


@dataclass(frozen=True, slots=True)
class Not:
    part: "Clause"


Clause: TypeAlias = int | Every | Some | Not
"""A condition on an item's terms. A bare term holds if the item carries it."""

RANKED = Not(UNRANKED)


@lru_cache(1 << 14)
def term(key: str) -> int:
    """A word's number: a hash of 63 bits, so that no store needs a dictionary to search."""
    digest = blake2b(key.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1 or 1


def terms_of(words: Iterable[str], *, usable: bool) -> list[int]:
    """An item's terms. One that is not usable and has no words has none, and is never found."""
    terms = list(map(term, words))
    return terms if usable or not terms else [UNRANKED, *terms]


def select_items(clause: Clause, carriers: Callable[[int], S], everything: S) -> S:
    """The items that meet a clause, in any kind of set that has &, | and ^."""
    if isinstance(clause, int):
        return carriers(clause) & everything
    if isinstance(clause, Not):
        return everything ^ select_items(clause.part, carriers, everything)
    parts = [select_items(part, carriers, everything) for part in clause.parts]
    if isinstance(clause, Every):
        return reduce(and_, parts) if parts else everything
    return reduce(or_, parts) if parts else everything ^ everything


def count_words(
    added: Iterable[dict[str, Carried]], removed: Iterable[dict[str, Carried]] = ()
) -> list[WordCount]:
    """The change in each count. A word whose counts stay the same is listed too."""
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
