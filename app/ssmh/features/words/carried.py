"""The words that an item carries: its tags and labels, and those of its captions and file name.

Stores count items by these keys, so a change to them needs a new format version.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from ssmh.features.words.pieces import content_words, normalise, split_pieces
from ssmh.features.words.spelling import fold
from ssmh.items import FILE_SUFFIXES, Item, captions_of, tags_of

# The most words of one item, and the longest key. Only captions in a script without spaces can
# reach either.
MAX_WORDS, MAX_KEY_LENGTH = 4000, 2000
_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9 _-]*")


@dataclass(slots=True)
class Carried:
    """One word of an item: how it is spelled there, and where it comes from."""

    spelling: str
    is_tag: bool = False
    share: float = 0.0
    """1 for a tag; else the share of the item's captions that hold it."""


def word_key(word: str) -> str:
    """What a word or a phrase is looked up by: "New-York" and "new york" have the same key."""
    return word.lower() if word.isascii() and word.isalnum() else _phrase_key(word)


def carried_words(item: Item) -> dict[str, Carried]:
    """Return an item's words by their `word_key`. A tag's spelling wins over any other."""
    found: dict[str, Carried] = {}
    captions: list[str] = []
    for given in item.inputs.values():
        captions += captions_of(given)
        for tag, weight in tags_of(given).items():
            if weight > 0:
                found.setdefault(word_key(tag), Carried(tag, True, 1.0))
    for label in item.labels:
        found.setdefault(word_key(label), Carried(label))
    for caption in captions:
        for key, word in _words_of(caption).items():
            each = found.setdefault(key, Carried(word))
            each.share = min(each.share + 1 / len(captions), 1.0)
    if path := picture_path(item.id):
        for key, word in _words_of(path[-1]).items():
            found.setdefault(key, Carried(word))
    if "" in found or len(found) > MAX_WORDS or max(map(len, found), default=0) > MAX_KEY_LENGTH:
        kept = (pair for pair in found.items() if 0 < len(pair[0]) <= MAX_KEY_LENGTH)
        return dict(islice(kept, MAX_WORDS))
    return found


def picture_path(text: str) -> list[str]:
    """The folders of a picture's path, and then its name without the suffix. Else nothing."""
    stem, dot, suffix = text.rpartition(".")
    return stem.replace("\\", "/").split("/") if dot + suffix.lower() in FILE_SUFFIXES else []


def _words_of(sentence: str) -> dict[str, str]:
    """Map each word's key to its lower case, since a capital mostly just starts a sentence."""
    return {word_key(word): word.lower() for word in content_words(normalise(sentence))}


@lru_cache(1 << 14)
def _phrase_key(phrase: str) -> str:
    if _PLAIN.fullmatch(phrase):  # As most files' names are. The result is the same, but sooner.
        return " ".join(phrase.lower().replace("_", " ").replace("-", " ").split())
    folded = fold(phrase)
    joined = " ".join(piece.key for piece in split_pieces(folded))
    return "-" + joined if joined and folded.startswith("-") else joined or folded
