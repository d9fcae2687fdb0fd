"""What each column of a manifest means, by its name."""

import unicodedata
from collections.abc import Sequence

from ssmh.datasets.options import ReadOptions

FILE, TAGS, CAPTION, LABELS, ID, SPLIT = "file", "tags", "text", "labels", "id", "split"
METADATA = "metadata"
COMPANION = "ssmh_inputs"  # Only `ssmh export` writes this column.
INPUT_ROLES = frozenset((FILE, TAGS, CAPTION, COMPANION))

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
ROLES = tuple(_SYNONYMS)


def plain_name(name: str) -> str:
    """A column's name without case, spaces or punctuation: "File Name" is "filename"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def named_columns(options: ReadOptions) -> dict[str, str]:
    """The columns that the user named, by role."""
    is_caption = plain_name(options.text_key or "") in (*_SYNONYMS[CAPTION].split(), "description")
    named = {
        FILE: options.image_key,
        CAPTION if is_caption else TAGS: options.text_key,
        LABELS: options.label_column,
    }
    return {role: name for role, name in named.items() if name}


def find_roles(names: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """The position of each role's column."""
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        positions.setdefault(plain_name(name), position)
    named = named_columns(options)
    candidates = {role: [plain_name(name)] for role, name in named.items()}
    for role, synonyms in _SYNONYMS.items():
        overruled = options.text_key and role in (TAGS, CAPTION)
        if role not in named and not overruled and not (role == LABELS and options.without_labels):
            # An export's other columns are metadata, whatever they are called.
            exact = plain_name(COMPANION) in positions
            candidates[role] = synonyms.split()[: 1 if exact else None]
    roles: dict[str, int] = {}
    for role, spellings in candidates.items():
        if found := next((name for name in spellings if name in positions), None):
            roles[role] = positions.pop(found)
    if not roles.keys() & {TAGS, CAPTION} and "description" in positions:
        roles[CAPTION] = positions["description"]
    return roles
