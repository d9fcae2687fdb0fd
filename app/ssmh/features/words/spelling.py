"""When two spellings are one tag, and how a tag is shown.

English plurals and singulars are made by rule. A guess that is not a real word matches nothing.
"""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache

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
