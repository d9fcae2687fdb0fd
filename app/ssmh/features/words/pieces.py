"""Splitting a sentence into pieces, the units in which tags are matched against it.

They are not called tokens, since that word is kept for the input of a text network.
"""

import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import regex

from ssmh.features.words.spelling import clean_text, fold_letters

# Scripts that put no space between words, and Korean, which joins particles to them.
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\u30fc\p{Hangul}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
_LETTER = rf"[[\p{{L}}\p{{N}}]--{_UNSPACED}]"
_WORD = rf"{_LETTER}[{_LETTER}\p{{M}}\u200c\u200d]*(?:[#+]+(?![\p{{L}}\p{{N}}]))?"
_FLAG = r"\p{RI}{1,2}"  # \X matches one too, but takes quadratic time over a row of them.
# Hyphens and underscores count as spaces. Other punctuation is a piece, so it ends a phrase.
_PIECE = regex.compile(rf"{_WORD}|{_FLAG}|(?![ _\u2010-])\X", regex.V1)
_WHOLE_WORD = regex.compile(
    rf"{_WORD}|\p{{Han}}|[\p{{Katakana}}\u30fc]+|\p{{Hiragana}}{{2,}}"
    rf"|[{_UNSPACED}--[\p{{Han}}\p{{Hiragana}}\p{{Katakana}}]]+|{_FLAG}|(?=\p{{ExtPict}})\X",
    regex.V1,
)
_PUNCTUATION = regex.compile(r"\p{P}")

_STOP_WORDS = """
a about an and are as at be been but by for from had has have he her his i in into is it its me
my of on or our s she so some than that the their them there these they this those to was we
were what when where which while who with you your
"""
STOP_WORDS = frozenset(_STOP_WORDS.split())


class Piece(NamedTuple):
    """A word, an emoji, a punctuation mark or one character of an unspaced script."""

    key: str
    start: int
    end: int


def normalise(sentence: str) -> str:
    """Prepare a sentence for `split_pieces` and `content_words`. Its case is kept."""
    return clean_text(unicodedata.normalize("NFKC", sentence))


def split_pieces(text: str) -> list[Piece]:
    """Split normalised text into pieces. Spaces, hyphens and underscores only separate them."""
    found = (Piece(fold_letters(match[0]), *match.span()) for match in _PIECE.finditer(text))
    return [piece for piece in found if piece.key]


def content_words(text: str) -> list[str]:
    """The words that carry meaning, as spelled. Each Chinese character counts as one."""
    return [word for word in _WHOLE_WORD.findall(text) if not is_stop_word(fold_letters(word))]


def word_spans(text: str) -> Iterator[tuple[int, int]]:
    """Where each word starts and ends, stop words too."""
    return (match.span() for match in _WHOLE_WORD.finditer(text))


def is_stop_word(key: str) -> bool:
    """Whether a piece is an English stop word or a punctuation mark."""
    return key in STOP_WORDS or _PUNCTUATION.fullmatch(key) is not None
