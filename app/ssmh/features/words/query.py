"""Reading a query's tags or sentence as words that are wanted or unwanted.

What counts as a word depends on the collection, so reading takes two steps: `keys_to_look_up`
lists what might be one, and `read_query` is told which of those are known.
"""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from ssmh.features.words.carried import word_key
from ssmh.features.words.pieces import Piece, is_filler, normalise, pieces, word_spans, words
from ssmh.features.words.plurals import other_numbers
from ssmh.features.words.spelling import fold
from ssmh.items import PICTURE_SUFFIXES, Tags, Text, Words, captions_of, tags_of

MAX_PHRASE = 6
"""The most pieces of a tag that is recognised inside a sentence."""
_NEGATIONS = frozenset({"no", "not", "without"})
_CONTINUED = frozenset({"or", "nor"})  # As in "without cars or people".
_PASSED_OVER = frozenset({"a", "an", "any", "the"})
_MINUSES = "-\u2212"
# An item carries its file's name without this.
_SUFFIX = re.compile(rf"(?<=\S)({'|'.join(map(re.escape, PICTURE_SUFFIXES))})\b", re.IGNORECASE)


class Asked(NamedTuple):
    """A word as it was typed, with a weight that is negative if it is unwanted.

    `forms` are the known ways to carry it, each a tuple of keys that must all be carried: itself,
    its singular or plural, and for a phrase its several words. An unknown word has none.

    The rest is for a network to fill in. Pictures are judged by the `related` words, each a key and
    its say, or by what the text itself `is_meant` to show. A hint only helps to order them.
    """

    text: str
    key: str
    weight: float
    forms: tuple[tuple[str, ...], ...]
    related: tuple[tuple[str, float], ...] = ()
    is_meant: bool = False
    is_hint: bool = False


class _Sentence:
    def __init__(self, sentence: str) -> None:
        self.text = normalise(sentence)
        self.pieces = pieces(self.text)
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
    keys: set[str] = set()
    for tag in tags_of(given):
        name = _SUFFIX.sub("", tag)
        for spelling in {tag, name, _without_negation(name)}:
            key = word_key(spelling)
            keys.update([key, *_parts(key)])
    for sentence in map(_read_sentence, captions_of(given)):
        keys.update(key for at in range(len(sentence.pieces)) for key, _ in sentence.phrases(at))
    return keys.union(*map(other_numbers, keys))


def read_query(given: Tags | Text | Words, known: Container[str]) -> list[Asked]:
    """The query's words in its order. Of repeats the first stays, unless a later is unwanted."""
    found = [_read_tag(tag, weight, known) for tag, weight in tags_of(given).items() if weight]
    for caption in captions_of(given):
        found += _words_in(_read_sentence(caption), known)
    asked: dict[str, Asked] = {}
    for word in found:
        if word.key not in asked or word.weight < 0 < asked[word.key].weight:
            asked[word.key] = word
    return list(asked.values())


def _read_sentence(sentence: str) -> _Sentence:
    for minus in _MINUSES[1:]:
        sentence = sentence.replace(minus, "-")
    return _Sentence(_SUFFIX.sub("", sentence).replace('-"', "-"))


def _read_tag(tag: str, weight: float, known: Container[str]) -> Asked:
    """A tag that really starts with a minus or with "no" wins over what it would deny."""
    if not _numbers(word_key(tag), known):
        tag = _SUFFIX.sub("", tag)
    key, denied = word_key(tag), _without_negation(tag)
    if denied != tag and not _numbers(key, known):
        tag, key, weight = denied, word_key(denied), -abs(weight)
    return Asked(tag, key, weight, _forms(key, known))


def _without_negation(tag: str) -> str:
    first, _, rest = tag.partition(" ")
    if fold(first) in _NEGATIONS and rest:
        return rest
    return tag[1:] if tag[:1] in _MINUSES and fold(tag[1:]) else tag


def _words_in(sentence: _Sentence, known: Container[str]) -> list[Asked]:
    """The longest known phrase wins. Stop words count only in a sentence of nothing else."""
    found: list[Asked] = []
    fillers: list[Asked] = []
    at, read_to, denied = 0, 0, False
    while at < len(sentence.pieces):
        piece = sentence.pieces[at]
        matches = ((key, end) for key, end in sentence.phrases(at) if _numbers(key, known))
        key, end = next(matches, ("", at + 1))
        alone = end == at + 1
        if alone and piece.key in _NEGATIONS and end < len(sentence.pieces):
            denied = True
        elif alone and piece.key in _CONTINUED:
            denied = bool(found) and found[-1].weight < 0
        elif alone and (is_filler(piece.key) or (denied and piece.key in _PASSED_OVER)):
            denied = denied and piece.key in _PASSED_OVER
            if key:
                fillers.append(Asked(piece.key, key, 1.0, _forms(key, known)))
        else:
            denied = denied or (sentence.has_minus(piece) and not key.startswith("-"))
            weight = -1.0 if denied else 1.0
            if key:
                text = sentence.text[piece.start : sentence.pieces[end - 1].end]
                found.append(Asked(text, key, weight, _forms(key, known)))
            elif piece.start == read_to and found and not found[-1].forms and _joins(found, piece):
                text = found[-1].text + sentence.text[piece.start : piece.end]
                found[-1] = found[-1]._replace(text=text, key=word_key(text))
            else:
                found.append(Asked(sentence.text[piece.start : piece.end], piece.key, weight, ()))
            denied, read_to = False, sentence.pieces[end - 1].end
        at = end
    found = [word for word in found if word.forms or words(word.text)]
    return found or fillers


def _joins(found: list[Asked], piece: Piece) -> bool:
    """Whether an unknown piece goes on an unknown word, in a script without spaces."""
    joined = found[-1].text[-1] + piece.key
    return words(joined) == [joined]


def _forms(key: str, known: Container[str]) -> tuple[tuple[str, ...], ...]:
    forms: list[tuple[str, ...]] = [(each,) for each in _numbers(key, known)]
    parts = [_numbers(part, known) for part in _parts(key)]
    if len(parts) > 1 and all(parts):
        forms.append(tuple(numbers[0] for numbers in parts))
    return tuple(forms)


def _numbers(key: str, known: Container[str]) -> list[str]:
    """Those of a key, its singular and its plural that are known, the key itself first."""
    return [each for each in (key, *other_numbers(key)) if each in known]


def _parts(key: str) -> list[str]:
    return [part for part in key.split(" ") if not is_filler(part)]
