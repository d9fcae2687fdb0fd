"""What a column means, by its name and by its values.

The thresholds, such as the words per entry that make a caption, are judgements that the tests
illustrate. None was tuned on data.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

from ssmh.datasets.dataset import ReadOptions
from ssmh.datasets.folders.locating import is_picture_name
from ssmh.datasets.tables.cells import split_list
from ssmh.errors import InvalidInput, brief

FILE, TAGS, CAPTION, LABELS, ID, SPLIT = "file", "tags", "text", "labels", "id", "split"
METADATA = "metadata"
COMPANION = "ssmh_inputs"  # Only `ssmh export` writes this column.
PICTURE_ID, CONFIDENCE = "picture id", "confidence"
KEY_ROLES = frozenset(
    (FILE, TAGS, CAPTION, COMPANION, ID, PICTURE_ID)
)  # A header has one of these.

# Where a table has several names for one role, the first here wins and the rest are metadata.
_SYNONYMS = {
    FILE: "file filepath imagepath imgpath imagefile path relativepath fullpath sourcefile "
    "filename imagefilename imagename image img picture photo files paths filenames images",
    TAGS: "tags keywords tag keyword hashtags",
    CAPTION: "text caption captions sentence",
    LABELS: "labels label class classes classname classlabel category categories",
    ID: "id itemid",
    SPLIT: "split set subset partition",
    METADATA: "metadata",
    COMPANION: "ssmhinputs",
}
# These have a role and are metadata as well, since filters may rely on them.
_ALSO_METADATA = {
    CAPTION: "prompt prompts sentences texts raw alttext alt imagecaption captiontext txt",
    LABELS: "labelname labelnames classnames categoryname classid labelid categoryid cls finelabel",
    PICTURE_ID: "imageid imgid photoid pictureid fileid imgname imageindex",
    CONFIDENCE: "confidence conf",
}
ROLES = tuple(_SYNONYMS)
NAMES = {
    role: f"{_SYNONYMS.get(role, '')} {_ALSO_METADATA.get(role, '')}".split()
    for role in _SYNONYMS | _ALSO_METADATA
}
# The names of a caption column in a table that has no tags.
WITHOUT_TAGS = f"{_SYNONYMS[CAPTION]} description {_ALSO_METADATA[CAPTION]} comment".split()
# Columns with these names are not kept as metadata once they have a role.
ONLY_A_ROLE = frozenset(" ".join((*_SYNONYMS.values(), "description")).split())

Values = Collection[Any]
"""Some or all of a column's filled cells."""

SAMPLE = 1000  # The values by which a column is judged, so that the cost is the same for any table.
SENTENCE_ENDS = (".", "!", "?", "。")
_ON = frozenset(("1", "1.0", "+1", "true"))
_BITS = _ON | {"0", "0.0", "-1", "-1.0", "false"}
_BETWEEN_BITS = re.compile(r"[\s,;]+")
_TITLE = re.compile(r"title|name|descr|headline|summary|note|comment|caption|prompt|sentence")
_OF_WORDS = re.compile(r"title|descr|headline|caption|prompt|sentence|keyword|tags|subject|notes")
_OF_LABELS = re.compile(r"label|class|categor|genre|species|breed|target|diagnos|type$|^objects$")
_WORD = re.compile(r"[^\W\d_]{2}")
_UNSPACED = re.compile(r"[\u0e00-\u0e7f\u3040-\u30ff\u4e00-\u9fff]")
_FEW_CLASSES = 100  # A column with more distinct names is not suggested as labels.


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """A column's name without case, spaces or punctuation: "File Name" is "filename"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def named_columns(key: str | None, names: Sequence[str]) -> list[int]:
    """The positions of the comma-separated columns that a flag names; empty if one is missing."""
    plain = list(map(plain_name, names))
    wanted = [key] if key and plain_name(key) in plain else key.split(",") if key else []
    found = [plain.index(name) for name in map(plain_name, wanted) if name in plain]
    return found if len(found) == len(wanted) else []


def check_named(names: Sequence[str], source: str, options: ReadOptions) -> None:
    """Raise `unknown_key` if a flag names a column that the table lacks."""
    for key in (options.image_key, options.text_key, options.label_column):
        if key and not named_columns(key, names):
            raise InvalidInput(
                "unknown_key",
                f"{source} has no column {brief(key)}. Name one of {brief(list(names), 400)}.",
            )


def find_roles(names: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """Map each role to the position of its first column, going by names alone.

    The column that --text-key names counts as a caption here, though it may turn out to hold tags.
    """
    keys = {FILE: options.image_key, CAPTION: options.text_key, LABELS: options.label_column}
    named = {role: named_columns(key, names) for role, key in keys.items() if key}
    roles = {role: found[0] for role, found in named.items() if found}
    taken = {position for found in named.values() for position in found}
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        if position not in taken:
            positions.setdefault(plain_name(name), position)
    settled = {*named, *([TAGS] * (CAPTION in named)), *([LABELS] * options.without_labels)}
    # An export's other columns are metadata, whatever they are called.
    exact = plain_name(COMPANION) in positions
    for role in ROLES if exact else NAMES:
        spellings = NAMES[role][: 1 if exact else None] if role not in settled else ()
        if role == CAPTION and spellings and not exact and TAGS not in roles:
            spellings = WITHOUT_TAGS
        if found := next((name for name in spellings if name in positions), None):
            roles[role] = positions.pop(found)
    return roles


def is_on(value: Any) -> bool:
    """Whether a cell is 1 or true, in any usual spelling."""
    return str(value).lower() in _ON


def are_bits(values: Values) -> bool:
    """Whether all values are 0, 1, -1, true or false."""
    return all(isinstance(v, str | int | float) and str(v).lower() in _BITS for v in values)


def bits_in(value: Any) -> list[Any]:
    """Split a cell such as `0 1 1` or `[0, 1, 1]` into its entries."""
    return value if isinstance(value, list) else _BETWEEN_BITS.split(str(value).strip("[]() "))


def are_bit_lists(values: Values) -> bool:
    """Whether each value has a bit for every class. A lone `[0, 1]` is two class numbers."""
    lists = [bits_in(value) for value in islice(values, SAMPLE)]
    lengths = set(map(len, lists))
    if len(lengths) != 1 or not all(map(are_bits, lists)):
        return False
    return min(lengths) > 2 or (min(lengths) == 2 and len(set(map(repr, lists))) > 1)


def are_vectors(values: Values) -> bool:
    """Whether the values are arrays or lists of numbers."""
    return bool(values) and all(
        hasattr(value, "dtype") or (isinstance(value, list) and type(value[0]) in (int, float))
        for value in islice(values, SAMPLE)
    )


def are_picture_names(values: Values) -> bool:
    """Whether the values are the paths of pictures. URLs do not count."""
    return bool(values) and all(
        isinstance(value, str) and is_picture_name(value) and "://" not in value
        for value in islice(values, SAMPLE)
    )


def are_captions(name: str, values: Values) -> bool:
    """Whether a column holds sentences or titles and not tags. Its name decides close cases."""
    name, texts = plain_name(name), _texts(values)
    lists = [split_list(text) for text in texts]
    entries = [entry.strip() for each in lists for entry in each if entry.strip()]
    if not entries:
        return name in NAMES[CAPTION]
    length = sum(map(_count_words, entries)) / len(entries)
    sentences = sum(text.rstrip().endswith(SENTENCE_ENDS) for text in texts)
    if 2 * sentences > len(texts) and sum(map(_count_words, texts)) > 2 * len(texts):
        return True
    if name in NAMES[TAGS]:
        return False
    if name in (*NAMES[CAPTION], "description"):
        return length > 2 or 2 * sum(";" in text or "|" in text for text in texts) <= len(texts)
    in_lists = any(isinstance(value, list) for value in islice(values, SAMPLE))
    if in_lists or 2 * sum(len(each) > 1 for each in lists) > len(lists):
        return length > (1.5 if _TITLE.search(name) else 3)
    return length > (1 if _TITLE.search(name) else 2.5)


def role_of(file_name: str, values: Values) -> str:
    """Guess whether unnamed values are captions, tags or labels, helped by their file's name."""
    texts, name = _texts(values), file_name.lower()
    if 2 * sum(any(map(str.isalpha, text)) for text in texts) <= len(texts):
        return LABELS
    if "caption" in name or are_captions(name, values):
        return CAPTION
    if "label" in name or "class" in name:
        return LABELS
    are_lists = len(texts) > len(values) or any(len(split_list(text)) > 1 for text in texts)
    return TAGS if are_lists or "tag" in name or "keyword" in name else LABELS


def look_like_words(name: str, values: Values) -> bool:
    """Whether a column without a role seems to hold tags or captions."""
    texts = [text for text in _texts(values) if _WORD.search(text) and "://" not in text]
    if not texts or are_picture_names(texts):
        return False
    lengths = (sum(bool(_WORD.search(word)) for word in re.split(r"[\s,;|]+", t)) for t in texts)
    in_lists = any(isinstance(value, list) for value in islice(values, SAMPLE))
    return in_lists or bool(_OF_WORDS.search(plain_name(name))) or sum(lengths) >= 3 * len(texts)


def is_named_like_labels(name: str) -> bool:
    """Whether a column's name suggests classes, as `genre` and `species` do."""
    return bool(_OF_LABELS.search(plain_name(name)))


def look_like_labels(values: Values, rows: int) -> bool:
    """Whether a column of `rows` rows holds a few names that each occur many times."""
    names = set(_texts(values))
    return 1 < len(names) <= min(_FEW_CLASSES, rows / 2) and all(map(_WORD.search, names))


def _texts(values: Values) -> list[str]:
    listed = (value if isinstance(value, list) else [value] for value in islice(values, SAMPLE))
    return [entry for entries in listed for entry in entries if isinstance(entry, str)]


def _count_words(text: str) -> float:
    """In scripts without spaces, a word has about two characters."""
    return max(len(text.split()), len(_UNSPACED.findall(text)) / 2)
