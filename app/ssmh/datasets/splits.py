"""The many spellings of a split."""

import re
import unicodedata

from ssmh.datasets.dataset import DATABASE, TEST, TRAIN

VALIDATION = "validation"

_SPELLINGS = {
    TRAIN: "train training tr trn trainval restval",
    VALIDATION: "val valid validation validate dev",
    TEST: "test testing te tst query queries eval evaluation holdout",
    DATABASE: "database db retrieval retrieve gallery",
}
PARTS = {word: part for part, words in _SPELLINGS.items() for word in words.split()}

# Inside a longer name, `db`, `dev` or `gallery` is likelier to mean something else.
SPLIT_WORD = re.compile(
    r"(?<![a-z])(train(?:ing|val)?|val(?:id(?:ation)?)?|test(?:ing)?|query|database|dev(?=images))"
    r"(?:set)?(?=images|[^a-z]|$)"
)
PRECEDENCE = ("", DATABASE, TRAIN, TEST)
"""An item in several splits is in the last of them: a database often lists the others again."""


def split_in(name: str) -> str:
    """The split that a file's or a folder's name mentions, as `captions_val2017` does, or ""."""
    found = SPLIT_WORD.search(name.lower())
    return split_of(found[1] if found else name) or ""


def split_of(spelling: str) -> str | None:
    """Return the split that a word means: "" for a blank, and None for an unknown word."""
    word = "".join(filter(str.isalpha, unicodedata.normalize("NFKC", spelling))).casefold()
    if not spelling.strip():
        return ""
    part = PARTS.get(word.removesuffix("set"))
    # Validation items are held out of training, which is all that the test split means here.
    return TEST if part == VALIDATION else part
