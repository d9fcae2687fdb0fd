"""The parts of a query that name items instead of describing them: paths, file names and dates."""

import re
from collections.abc import Container
from datetime import date
from typing import NamedTuple
from urllib.parse import unquote

from ssmh.features.words.carried import (
    DATE,
    MAX_DEPTH,
    NAME,
    PART,
    SEEN,
    folder_key,
    name_key,
    picture_path,
    word_key,
)
from ssmh.features.words.dates import Mention, find_period
from ssmh.features.words.query import QueryWord
from ssmh.features.words.spelling import content_words, normalise
from ssmh.index import ItemIndex
from ssmh.index.clauses import Every, Some
from ssmh.index.words import Clause, term

MAX_NAMES = 1000  # A part of a file's name finds at most so many different names.
LEAST_CODED, LEAST_LETTERS = 3, 4  # Its length, if no ordinary word is written so, and otherwise.
SCANNED_NAMES = 16_000  # No index finds the middle of a name. Milvus lists little more at once.
MAX_LENGTH = 4096  # That of a path on Linux. A longer text is searched for no name and no date.

_ABSOLUTE = re.compile(r"[/\\]|[~.]+[/\\]|[a-z]:[/\\]|file:", re.IGNORECASE)
_CODED = re.compile(r"[\d_]|[a-z][A-Z]")
_ONLY_PHOTOS = frozenset(
    {"all", "photo", "photos", "picture", "pictures", "pics", "images", "show"}
)


class Dated(NamedTuple):
    """A query's period: as a filter's range, as typed, as a clause, and the text that is left."""

    bounds: dict[str, str]
    words: str
    clause: Clause
    rest: str


def read_path(text: str, index: ItemIndex) -> QueryWord | None:
    """Read a pasted path, or a file's whole name. Its start may lie outside the library."""
    text = text.strip().strip("\"'")
    path = (unquote(text) if text[:5].lower() == "file:" else text).replace("\\ ", " ")
    *folders, stem = picture_path(path) or [*re.split(r"[/\\]", path.rstrip("/\\")), ""]
    if len(text) > MAX_LENGTH or not (stem or re.search(r"[/\\]", path)):
        return None
    first = max(len(folders) - MAX_DEPTH, 0)
    starts = range(first, len(folders)) if stem or _ABSOLUTE.match(path) else [0]
    keys, name = [folder_key(folders[start:]) for start in starts], name_key(stem)
    known = index.words([*keys, name])
    found = [key for key in keys if key in known][:1]
    if found and stem:
        # The folders before the library may be named like those in it, so a stored id decides.
        parts = re.split(r"[/\\]", path)
        stored = next((at for at in starts if index.get("/".join(parts[at:]))), None)
        if stored is not None or index.get(parts[-1]):
            found = [] if stored is None else [folder_key(folders[stored:])]
    form = (*found, *[name] * bool(stem))
    if not form or form[-1] not in known:
        return None
    return QueryWord(stem or folders[-1], "", 1.0, (form,), is_name=True)


def read_name(
    text: str, asked: list[QueryWord], known: Container[str], index: ItemIndex
) -> QueryWord | None:
    """Read a part of a file's name, such as IMG_20. `asked` is the text read as words."""
    text = text.strip()
    is_coded = bool(_CODED.search(text))
    if (
        " " in text
        or not (LEAST_CODED if is_coded else LEAST_LETTERS) <= len(text) <= MAX_LENGTH
        or word_key(text) in known
        or any(word.weight < 0 or (word.forms and not is_coded) for word in asked)
    ):
        return None
    part = name_key(text).removeprefix(NAME)
    names = index.keys_starting(NAME + part, MAX_NAMES) if part else []
    if part and not names and not (len(asked) == 1 and asked[0].forms):
        inner = part if is_coded else f" {part}"  # Or "rain" would find every train.
        names = [key for key in index.keys_starting(NAME, SCANNED_NAMES) if inner in key]
        names += index.keys_starting(PART + part, MAX_NAMES) if is_coded else []
    if not names:
        return None
    forms: list[tuple[str, ...]] = [(name,) for name in names[:MAX_NAMES]]
    if asked and all(word.forms for word in asked):
        forms.append(tuple(key for word in asked for key in word.forms[0]))
    return QueryWord(text, name_key(text), 1.0, tuple(forms), is_name=is_coded)


def read_date(text: str, index: ItemIndex, today: date) -> Dated | None:
    """Take the first date out of a text, unless it is part of a tag or label that is all of it."""
    found = find_period(normalise(text), today) if len(text) <= MAX_LENGTH else None
    if not found:
        return None
    rest = (
        " ".join(found.rest.split())
        if set(content_words(found.rest.lower())) - _ONLY_PHOTOS
        else ""
    )
    if rest and index.words([word_key(text)]):
        return None
    return Dated(found.period.bounds(), found.words, _clause(found, today), rest)


def _clause(found: Mention, today: date) -> Clause:
    """The items of these dates and, for a period with both ends, those that carry its words."""
    parts: list[Clause] = [term(DATE + tile) for tile in found.period.tiles(today)]
    if all(found.period) and (words := content_words(found.words)):
        parts.append(term(word_key(found.words)))
        parts += (Every(tuple(term(mark + word_key(w)) for w in words)) for mark in ("", SEEN))
    return Some(tuple(parts))
