"""When two spellings are one tag, how a tag is shown, and how a sentence splits into pieces.

Tags are matched against a sentence's *pieces*. The word *token* is kept for a network's input.
English plurals and singulars are made by rule. A guess that is not a real word matches nothing.
"""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import regex

_SPACES = regex.compile(r"[\s\p{Cc}]+")
_SURROGATES = regex.compile(r"\p{Cs}")
# Soft hyphens, zero-width spaces, byte-order marks and direction marks, which pasting brings.
_STRAYS = regex.compile(r"[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060-\u206f\ufeff]")
# A '#' under a keycap is an emoji, not the mark of a hashtag.
_HASHES = regex.compile(r"^(?: |[#\uff03\ufe5f](?!\ufe0f?\u20e3))+")
# Invisible characters that do tell tags apart are spared: the joiner inside an emoji (a family is
# not three people) and the letters that spell out a region's flag.
_INVISIBLE = regex.compile(
    r"(?!(?<=[\p{ExtPict}\p{EMod}]\ufe0f?)\u200d\p{ExtPict}|[\U000e0020-\U000e007f])\p{DI}"
)
# Turkish pairs I with a dotless i, and i with a dotted I. With no language given, all four are one.
_TURKISH_I = regex.compile(r"[i\u0131]\u0307*")
_LOOKALIKES = str.maketrans("\u2018\u2019\u2010", "''-")
_IRREGULAR = {
    "children": "child",
    "feet": "foot",
    "geese": "goose",
    "men": "man",
    "mice": "mouse",
    "oxen": "ox",
    "people": "person",
    "teeth": "tooth",
    "women": "woman",
}
_SINGULAR_TO_PLURAL = {singular: plural for plural, singular in _IRREGULAR.items()}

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


def fold(tag: str) -> str:
    """Return the key by which tags are compared. It is empty for a blank tag."""
    if tag.isascii() and tag.isprintable():
        return " ".join(tag.lstrip("# ").lower().split())
    return _fold_cached(tag) if len(tag) <= 64 else _fold(tag)


def fold_letters(text: str) -> str:
    """Remove differences of case, width and composition, and invisible characters."""
    if text.isascii():
        return text.lower()
    text = unicodedata.normalize("NFKD", _INVISIBLE.sub("", text)).casefold()
    return unicodedata.normalize("NFKC", _TURKISH_I.sub("i", text)).translate(_LOOKALIKES)


def clean_tags(tags: Iterable[str]) -> list[str]:
    """Tidy spellings in their order, without empty tags. Of repeats, the first stays."""
    return list(clean_weights(dict.fromkeys(tags, 1.0)))


def clean_weights(weights: Mapping[str, float]) -> dict[str, float]:
    """`clean_tags` for tags with weights."""
    seen = {""}
    cleaned = {}
    for tag, weight in weights.items():
        key = fold(tag)
        if key not in seen:
            seen.add(key)
            cleaned[_settle(_tidy, tag)] = weight
    return cleaned


def clean_text(text: str) -> str:
    """Text that can be stored and shown: composed, with single spaces and no stray characters."""
    if text.isascii() and text.isprintable():
        return " ".join(text.split())
    text = _STRAYS.sub("", _SURROGATES.sub("\ufffd", text))
    return unicodedata.normalize("NFC", _SPACES.sub(" ", text).strip(" "))


def singulars(word: str) -> Iterator[str]:
    """Yield the possible singulars of a word, or nothing if it does not look like a plural."""
    if word in _IRREGULAR:
        yield _IRREGULAR[word]
    elif len(word) > 3 and word.endswith("s") and not word.endswith("ss") and word[-2].isalpha():
        yield word[:-1]
        if word.endswith("ies"):
            yield f"{word[:-3]}y"
        elif word.endswith(("ches", "shes", "sses", "uses", "xes", "oes")):
            yield word[:-2]
        elif word.endswith(("lves", "eaves", "oaves", "arves", "ooves")):
            yield f"{word[:-3]}f"
        elif word.endswith(("knives", "wives")):
            yield f"{word[:-3]}fe"


@lru_cache(1 << 12)
def inflections(key: str) -> tuple[str, ...]:
    """The singulars and plurals of a word, or of a phrase by its last word."""
    head, space, word = key.rpartition(" ")
    guesses = [f"{word}s", f"{word}es", f"{word[:-1]}ies", f"{word[:-1]}ves", f"{word[:-2]}ves"]
    guesses.append(_SINGULAR_TO_PLURAL.get(word, ""))
    plurals = [guess for guess in guesses if word in singulars(guess)]
    return tuple(f"{head}{space}{other}" for other in dict.fromkeys([*singulars(word), *plurals]))


def _fold(tag: str) -> str:
    return _settle(lambda text: fold_letters(_tidy(text)), tag)


_fold_cached = lru_cache(1 << 15)(_fold)


def _tidy(tag: str) -> str:
    tag = clean_text(tag)
    return _HASHES.sub("", tag) if tag.startswith(("#", "\uff03", "\ufe5f")) else tag


def _settle(step: Callable[[str], str], text: str) -> str:
    """Repeat a step until it changes nothing: removing one character can expose another."""
    while (changed := step(text)) != text:
        text = changed
    return text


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
