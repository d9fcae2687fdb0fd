"""The further keys that find an item: parts of its words, its path, dates, place and lettering.

Each kind starts with a mark that no word's key has before a letter or digit. Stores keep items
under these keys, so a change to them needs a new format version.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate, islice

import regex

from ssmh.features.words.carried import (
    MAX_KEY_LENGTH,
    MAX_WORDS,
    Carried,
    carried_words,
    picture_path,
    word_key,
)
from ssmh.features.words.dates import find_period
from ssmh.features.words.pieces import content_words, normalise
from ssmh.features.words.spelling import fold
from ssmh.items import OCR, PLACE, TAKEN, Item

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
