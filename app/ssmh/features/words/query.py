"""Reading a query's tags or sentence as words that are wanted or unwanted.

What counts as a word depends on the collection, so reading takes two steps: `keys_to_look_up`
lists what might be one, and `read_query` is told which of those are known.
"""

import re
from collections.abc import Container, Iterator
from functools import lru_cache
from typing import NamedTuple

from ssmh.features.words.carried import PART, SEEN, without_accents, word_key
from ssmh.features.words.place_names import SAME_PLACE
from ssmh.features.words.spelling import (
    Piece,
    content_words,
    fold,
    inflections,
    is_stop_word,
    normalise,
    split_pieces,
    word_spans,
)
from ssmh.items import FILE_SUFFIXES, Tags, Text, Words, captions_of, tags_of

# The longest tag, in pieces, that is recognised inside a sentence. It bounds the look-ups.
MAX_PHRASE = 6
MAX_PIECES = 500  # Of a query's text. Each costs some thirty look-ups, so the rest is not read.
_NEGATIONS = frozenset({"no", "not", "without"})
_CONTINUED = frozenset({"or", "nor"})  # As in "without cars or people".
_PASSED_OVER = frozenset({"a", "an", "any", "the"})
_MINUSES = "-\u2212"
# An item carries its file's name without this.
_SUFFIX = re.compile(rf"(?<=\S)({'|'.join(map(re.escape, FILE_SUFFIXES))})\b", re.IGNORECASE)


class QueryWord(NamedTuple):
    """A word or phrase of a query, as it was typed. Its weight is negative if it is unwanted.

    `forms` are the known ways in which an item can match it: by the word itself, by its singular or
    plural, by an alias, or by all the separate words of a phrase. Each is a tuple of keys, all of
    which the item must have. An unknown word has no forms.

    The service fills in the rest if the model has a text encoder. `related` holds known words of
    similar meaning, as (key, weight), by which pictures are then scored. With `is_meant`, they are
    scored by the text's own embedding. With `is_hint`, the word affects the scores, but no item is
    required to have it. With `is_name`, it names files, and says nothing of what they show. A
    whole sentence that stands beside its known words has the others as its `rest`.
    """

    text: str
    key: str
    weight: float
    forms: tuple[tuple[str, ...], ...]
    related: tuple[tuple[str, float], ...] = ()
    is_meant: bool = False
    is_hint: bool = False
    is_name: bool = False
    rest: str | None = None

    @property
    def given_forms(self) -> list[tuple[str, ...]]:
        """The forms that need no word from the text in a picture."""
        return [form for form in self.forms if not any(key[:1] == SEEN for key in form)]


class _Sentence:
    def __init__(self, sentence: str, most: int) -> None:
        self.text = normalise(sentence)
        self.pieces = split_pieces(self.text)[:most]
        place_of_end = {piece.end: place + 1 for place, piece in enumerate(self.pieces)}
        self._word_ends = {start: place_of_end.get(end) for start, end in word_spans(self.text)}

    def phrases(self, first: int) -> Iterator[tuple[str, int]]:
        """The key of each phrase that starts at this piece, longest first, and where it ends."""
        ends = set(range(first + 1, min(first + MAX_PHRASE, len(self.pieces)) + 1))
        ends.add(self._word_ends.get(self.pieces[first].start) or first + 1)
        for end in sorted(ends, reverse=True):
            key = " ".join(piece.key for piece in self.pieces[first:end])
            if self.has_minus(self.pieces[first]):
                yield f"-{key}", end
            yield key, end

    def has_minus(self, piece: Piece) -> bool:
        """Whether a minus leads it, as in "sky -city" but not in "t-shirt" or "sky - city"."""
        before = self.text[max(piece.start - 2, 0) : piece.start].rjust(2)
        return before[1] == "-" and before[0] in " ,;("


def keys_to_look_up(given: Tags | Text | Words) -> set[str]:
    """Every key that the query might use: its words and phrases, singular and plural."""
    keys: set[str] = set()
    for tag in tags_of(given):
        name = _SUFFIX.sub("", tag)
        for spelling in {tag, name, _without_negation(name)}:
            key = word_key(spelling)
            keys.update([key, *_parts(key)])
    for sentence in _read_sentences(given):
        keys.update(key for at in range(len(sentence.pieces)) for key, _ in sentence.phrases(at))
    return keys.union(*map(_spellings, keys))


def read_query(given: Tags | Text | Words, known: Container[str]) -> list[QueryWord]:
    """Return the query's words in order. A repeat is dropped, unless it negates the first."""
    found = [_read_tag(tag, weight, known) for tag, weight in tags_of(given).items() if weight]
    for sentence in _read_sentences(given):
        found += _words_in(sentence, known)
    asked: dict[str, QueryWord] = {}
    for word in found:
        if word.key not in asked or word.weight < 0 < asked[word.key].weight:
            asked[word.key] = word
    return list(asked.values())


def _read_sentences(given: Tags | Text | Words) -> Iterator[_Sentence]:
    room = MAX_PIECES
    for text in captions_of(given):
        for minus in _MINUSES[1:]:
            text = text.replace(minus, "-")
        sentence = _Sentence(_SUFFIX.sub("", text).replace('-"', "-"), room)
        room -= len(sentence.pieces)
        yield sentence


def _read_tag(tag: str, weight: float, known: Container[str]) -> QueryWord:
    """Read one tag. A known tag that starts with a minus or with "no" is not a negation."""
    if not _known_inflections(word_key(tag), known):
        tag = _SUFFIX.sub("", tag)
    key, negated = word_key(tag), _without_negation(tag)
    if negated != tag and not _known_inflections(key, known):
        tag, key, weight = negated, word_key(negated), -abs(weight)
    return QueryWord(tag, key, weight, _forms(key, known))


def _without_negation(tag: str) -> str:
    first, _, rest = tag.partition(" ")
    if fold(first) in _NEGATIONS and rest:
        return rest
    return tag[1:] if tag[:1] in _MINUSES and fold(tag[1:]) else tag


def _words_in(sentence: _Sentence, known: Container[str]) -> list[QueryWord]:
    """The longest known phrase wins. Stop words count only in a sentence of nothing else."""
    found: list[QueryWord] = []
    stop_words: list[QueryWord] = []
    at, read_to, negated = 0, 0, False
    while at < len(sentence.pieces):
        piece = sentence.pieces[at]
        matches = (
            (key, end) for key, end in sentence.phrases(at) if _known_inflections(key, known)
        )
        key, end = next(matches, ("", at + 1))
        alone = end == at + 1
        if alone and piece.key in _NEGATIONS and end < len(sentence.pieces):
            negated = True
        elif alone and piece.key in _CONTINUED:
            negated = bool(found) and found[-1].weight < 0
        elif alone and (is_stop_word(piece.key) or (negated and piece.key in _PASSED_OVER)):
            negated = negated and piece.key in _PASSED_OVER
            if key:
                stop_words.append(QueryWord(piece.key, key, 1.0, _forms(key, known)))
        else:
            negated = negated or (sentence.has_minus(piece) and not key.startswith("-"))
            weight = -1.0 if negated else 1.0
            if key:
                text = sentence.text[piece.start : sentence.pieces[end - 1].end]
                found.append(QueryWord(text, key, weight, _forms(key, known)))
            elif piece.start == read_to and found and not found[-1].forms and _joins(found, piece):
                text = found[-1].text + sentence.text[piece.start : piece.end]
                found[-1] = found[-1]._replace(text=text, key=word_key(text))
            else:
                found.append(
                    QueryWord(sentence.text[piece.start : piece.end], piece.key, weight, ())
                )
            negated, read_to = False, sentence.pieces[end - 1].end
        at = end
    found = [word for word in found if word.forms or content_words(word.text)]
    return found or stop_words


def _joins(found: list[QueryWord], piece: Piece) -> bool:
    """Whether an unknown piece goes on an unknown word, in a script without spaces."""
    joined = found[-1].text[-1] + piece.key
    return content_words(joined) == [joined]


def _forms(key: str, known: Container[str]) -> tuple[tuple[str, ...], ...]:
    forms: list[tuple[str, ...]] = [(each,) for each in _known_inflections(key, known)]
    parts = [_known_inflections(part, known) for part in _parts(key)]
    if len(parts) > 1 and all(parts):
        forms.append(tuple(known_forms[0] for known_forms in parts))
        forms.append(tuple(min(each, key=lambda key: key[:1] != SEEN) for each in parts))
    return tuple(dict.fromkeys(forms))


def _known_inflections(key: str, known: Container[str]) -> list[str]:
    return [each for each in _spellings(key) if each in known]


@lru_cache(1 << 12)
def _spellings(key: str) -> tuple[str, ...]:
    """A key, its singular and plural; those without accents; and those as aliases."""
    whole = (key, *inflections(key))
    bare = list(map(without_accents, whole))
    parts = [*bare, *SAME_PLACE.get(bare[0], ())]
    seen = () if key.isascii() and " " in key else bare  # A picture's text has no phrases.
    aliases = [*(PART + each for each in parts), *(SEEN + each for each in seen)]
    return tuple(dict.fromkeys([*whole, *bare, *aliases]))


def _parts(key: str) -> list[str]:
    return [part for part in key.split(" ") if not is_stop_word(part)]
