"""What each column of a manifest means, by its name."""

import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from ssmh.datasets.options import ReadOptions
from ssmh.errors import InvalidInput, brief

FILE, TAGS, CAPTION, LABELS, ID, SPLIT = "file", "tags", "text", "labels", "id", "split"
METADATA = "metadata"
COMPANION = "ssmh_inputs"  # Only `ssmh export` writes this column.
PICTURE_ID, CONFIDENCE = "picture id", "confidence"
INPUT_ROLES = frozenset((FILE, TAGS, CAPTION, COMPANION))
KEY_ROLES = INPUT_ROLES | {ID, PICTURE_ID}  # A header has one of these.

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
