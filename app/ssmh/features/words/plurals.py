"""English plurals and singulars, by rule. A guess that is not a real word just matches nothing."""

from collections.abc import Iterator
from functools import lru_cache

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
