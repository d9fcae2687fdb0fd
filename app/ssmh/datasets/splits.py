"""The many spellings of a split."""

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


def split_of(spelling: str) -> str | None:
    """The split that a word means, "" for no word, and None for an unknown one."""
    word = "".join(filter(str.isalpha, unicodedata.normalize("NFKC", spelling))).casefold()
    if not spelling.strip():
        return ""
    part = PARTS.get(word.removesuffix("set"))
    # Validation items are held out of training, which is all that the test split means here.
    return TEST if part == VALIDATION else part
