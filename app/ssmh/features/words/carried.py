"""The keys that find an item: the words that it carries, and their aliases.

It carries its tags and labels, and the words of its captions and file name. *Aliases* are parts of
those, its path, dates, place and lettering. Each kind starts with a mark that no word's key has
before a letter or digit. Stores keep items under these keys, so changing them needs a new format.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, islice

import regex

from ssmh.features.words.dates import find_period
from ssmh.features.words.spelling import content_words, fold, normalise, split_pieces
from ssmh.items import FILE_SUFFIXES, OCR, PLACE, TAKEN, Item, captions_of, tags_of

# The most words of one item, and the longest key. Only captions in a script without spaces can
# reach either.
MAX_WORDS, MAX_KEY_LENGTH = 4000, 2000
_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9 _-]*")

PART, NAME, FOLDER, DATE, SEEN = "~", "^", "/", "@", '"'
WAS_READ = SEEN + "READ"  # Counts the pictures that were searched for text. No query has capitals.
TITLE = "title"
WORDED_METADATA = (TITLE, TAKEN, PLACE)  # The only metadata that gives an item words.
MAX_DEPTH = 32  # The folders of a path that count.

_ACCENTS = regex.compile(r"(?<=[\p{Latin}\p{Greek}]\p{Mn}*)\p{Mn}")
_STROKED = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "æ": "ae", "œ": "oe", "ё": "\u0435"}
)
_RUNS = re.compile(r"[0-9]+|[a-z]{3,}")
# What people leave out of a place's name, as of Frankfurt am Main.
_FORMAL = re.compile(
    r"^(?:state|province|region) of |(?: (?:am|an der|im|de|del|upon|on|sur) .*)"
    r"| (?:county|district|oblast|prefecture|province|region)$"
)
_ISO_TIME = re.compile(r"(((\d{4})(?:-\d\d)?)(?:-\d\d)?)")
_PACKED_DAY = re.compile(r"\b((?:19|20)\d\d)[ -]?([01]\d)(?:[ -]?([0-3]\d))?\b")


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


def indexed_words(item: Item) -> dict[str, Carried]:
    """Return the words that an item carries, and then its aliases, by key."""
    found = carried_words(item)
    aliases = dict(_aliases(item, found))
    usable = (pair for pair in aliases.items() if 1 < len(pair[0]) <= MAX_KEY_LENGTH)
    return found | {key: Carried(text) for key, text in islice(usable, MAX_WORDS - len(found))}


def is_alias(key: str) -> bool:
    """Whether this is the key of an alias, and not of a word."""
    return key[:1] in (PART, NAME, FOLDER, DATE, SEEN) and key[1:2] not in ("", " ")


def without_accents(key: str) -> str:
    """Write "café" as "cafe". Marks that make letters of their own, as in Hindi or Thai, stay."""
    if key.isascii():
        return key
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", key.translate(_STROKED)))
    return unicodedata.normalize("NFC", bare)


def name_key(stem: str) -> str:
    """The key of a file's name, given without its suffix."""
    return NAME + without_accents(word_key(stem))


def folder_key(folders: list[str]) -> str:
    """The key of a folder, given the names on the way to it."""
    return FOLDER + "/".join(map(fold, folders))


def _aliases(item: Item, words: dict[str, Carried]) -> Iterator[tuple[str, str]]:
    names = [*item.labels, *(word.spelling for word in words.values() if word.is_tag)]
    if (text := item.derived.get(OCR)) is not None:
        yield WAS_READ, "read"
    if isinstance(taken := item.metadata.get(TAKEN), str) and (time := _ISO_TIME.match(taken)):
        yield from ((DATE + each, each) for each in time.groups())
    if path := picture_path(item.id):
        *folders, stem = path
        yield name_key(stem), stem
        yield from _of_folders(tuple(folders[:MAX_DEPTH]))
        for run in _RUNS.findall(fold(stem)):
            yield from ((PART + each, each) for each in (run, run.lstrip("0")) if each not in words)
    if isinstance(title := item.metadata.get(TITLE), str):
        yield from _of_name(title[:MAX_KEY_LENGTH])
    for name in names:
        yield from (
            pair for pair in _of_name(name) if pair[0][1:] not in words or pair[0][0] == DATE
        )
    for key, word in words.items():
        if (bare := without_accents(key)) != key:
            yield PART + bare, word.spelling
    if isinstance(place := item.metadata.get(PLACE), dict):
        # Only whole names count, or "beach" would find all of Long Beach.
        for own in map(place.get, ("city", "region", "country")):
            if isinstance(own, str):
                key = without_accents(word_key(own[:MAX_KEY_LENGTH]))
                yield from ((PART + each, own) for each in (key, _FORMAL.sub("", key)))
    for seen in content_words(normalise(text)) if text else ():
        key = without_accents(word_key(seen))
        yield SEEN + key, seen.lower()
        if not key.isalpha():  # A number is often printed hard against its label.
            yield from ((SEEN + run, run) for run in _RUNS.findall(key))


@lru_cache(1 << 14)
def _of_name(name: str) -> tuple[tuple[str, str], ...]:
    parts = content_words(normalise(name))
    return *((PART + without_accents(word_key(part)), part) for part in parts), *_dates_in(name)


@lru_cache(1 << 10)
def _of_folders(folders: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    paths = list(accumulate([name] for name in folders))
    dates = [pair for text in (*folders, "/".join(folders)) for pair in _dates_in(text)]
    return *((folder_key(path), path[-1]) for path in paths), *dates


def _dates_in(name: str) -> list[tuple[str, str]]:
    if not any(map(str.isdigit, name)):
        return []
    dashed = _PACKED_DAY.sub(
        lambda day: "-".join(filter(None, day.groups())), name.replace("_", " ")
    )
    mention = find_period(re.sub(r"(?<=[^\W\d])-(?=\d)", " ", dashed), None)
    return [(DATE + each, each) for each in mention.period.enclosing()] if mention else []
