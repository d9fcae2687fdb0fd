"""What the folders on the way to a picture say: a label, a split, or nothing."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from ssmh.datasets.dataset import (
    SPLIT_WORD,
    TEST,
    TRAIN,
    first_few,
    natural_order,
    split_in,
    split_of,
    tidy_labels,
)
from ssmh.datasets.folders.walking import BUNDLE
from ssmh.datasets.photos import takeout

GENERIC = frozenset(
    ("images", "imgs", "img", "photos", "pictures", "unlabelled", "unlabeled", "unsorted")
)

_MONTHS = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_YEAR, _DAY = r"(?:19|20)\d\d", r"[0-3]?\d"
_MONTH = rf"(?:0?[1-9]|1[0-2]|{_MONTHS})"
_GAP = r"[-_., ]{1,2}"
_DATE = re.compile(
    rf"{_YEAR}(?:{_GAP}{_MONTH}(?:{_GAP}{_DAY})?|(?:0[1-9]|1[0-2])(?:[0-3]\d)?)?(?:[-_ T]\d{{6}})?"
    rf"|(?:{_DAY}{_GAP})?{_MONTH}{_GAP}(?:{_DAY}{_GAP})?{_YEAR}",
    re.IGNORECASE,
)
_PART_OF_A_DATE = re.compile(
    rf"{_DAY}|{_MONTH}(?:{_GAP}(?:{_DAY}|{_MONTHS}))?|q[1-4]", re.IGNORECASE
)
_SHARD = re.compile(r"0\d{3,}|\d\d000|(?:shard|part|batch|chunk|images)[-_ ]?\d+", re.IGNORECASE)
# The standard for cameras' cards: DCIM, then three digits and five capitals or digits.
_CAMERA = re.compile(r"[1-9]\d\d(?=\d*[A-Z_])[A-Z0-9_]{5}|(?i:dcim|camera (?:roll|uploads))")
_GOOGLE_PHOTOS = re.compile(r"google\s?[fp]h?otos?", re.IGNORECASE)
# Takeout's "Photos from 2019" in other languages: a word for photos, and some that join the year.
_PHOTOS = (
    r"(?:ph|f)ot(?:o(?:s|['’_]s|n|d|ğraflar|grafi\w+)?|ók|k[yi])|bil(?:der|leder)|kuvat|zdjęcia"
    r"|nuotraukos|slike|ảnh|фото(?:графи\w+)?"
    r"|снимки|світлини|φωτογραφίες|תמונות|الصور|صور|รูปภาพ\S*|फ़ोटो|사진|年?[の的]?(?:写真|相片|照片)"
)
_JOINING = (
    "from|von|aus|de|del|dal|di|do|din|des|uit|van|fra|från|z|ze|iz|od|roku|vuodelta|dari|tahun"
    r"|yılına|yılından|ait|évi|từ|năm|за|из|от|з|с|г|год|года|рік|року|από|το|του|משנת|מ|من|عام"
    r"|की|से|년의?|年"
)
_YEAR_OF_PHOTOS = re.compile(
    rf"(?:(?:{_JOINING}) )*(?:{_PHOTOS})(?: (?:{_JOINING}))*", re.IGNORECASE
)
_TAKEOUT, _IN_BUNDLE = "Google Takeout's own", "photo managers' own"
_CONTAINER = re.compile(
    r"(?<![a-z])(?:data(?:set)?|export|backup|archive|download|collection|library|file|original"
    r"|image|img|photo|picture|pic|all|new folder)s?(?![a-z])",
    re.IGNORECASE,
)
_NAMES_SHOWN = 3  # Folder names of each kind that a message lists.


class FolderMeaning(NamedTuple):
    """The labels and the split that a folder's path gives its pictures."""

    labels: tuple[str, ...]
    split: str


def read_folder_names(
    folders: Collection[str], *, all_labels: bool, root: str = ""
) -> tuple[dict[str, FolderMeaning], list[str]]:
    """The meaning of each path, such as `train/dogs/`, and notes on the names that were left out.

    A name is judged by itself and by those above it, so that new photos change no label. Only
    splits and wrappers depend on the folders beside them. `root` is the path that they lie below.
    """
    inside: dict[str, set[str]] = defaultdict(set)
    for folder in folders:
        parts = folder.split("/")[:-1]
        for depth, name in enumerate(parts):
            inside["".join(f"{part}/" for part in parts[:depth])].add(name)
    splits = {above: _splits(names, above, inside) for above, names in inside.items()}
    wrapped, meanings, left_out = _wrapped(inside), {}, defaultdict(set)
    top = _TAKEOUT if takeout.PART.fullmatch(root.rpartition("/")[2]) else ""
    top = _IN_BUNDLE if BUNDLE.search(f"{root}/") else top
    for folder in folders:
        labels, split, above, kind = [], "", "", top
        for name in folder.split("/")[:-1]:
            kind = _kind(name, kind)
            if name in splits[above] and not split:
                split = splits[above][name]
            elif name.lower() in GENERIC:
                pass
            elif not all_labels and (kind or wrapped.startswith(f"{above}{name}/")):
                left_out[kind or "a folder around everything"].add(name)
            else:
                labels.append(name)
            above += f"{name}/"
        meanings[folder] = FolderMeaning(tidy_labels(labels), split)
    listed = "; ".join(
        f"{kind} ({first_few(sorted(names, key=natural_order), _NAMES_SHOWN)})"
        for kind, names in sorted(left_out.items())
    )
    note = f"These folders were not taken for labels: {listed}. --folder-labels makes them labels."
    return meanings, [note] * bool(listed)


def _kind(name: str, kind_above: str) -> str:
    """What kind of folder this is, such as "dates", or "" if it may be a class."""
    if kind_above == _IN_BUNDLE or BUNDLE.search(f"{name}/"):
        return _IN_BUNDLE
    if _DATE.fullmatch(name) or (kind_above == "dates" and _PART_OF_A_DATE.fullmatch(name)):
        return "dates"
    rest, years = re.subn(rf"-?{_YEAR}\.?", " ", unicodedata.normalize("NFC", name).rstrip("._"))
    if years and _YEAR_OF_PHOTOS.fullmatch(" ".join(rest.split())):
        return "dates"
    if _SHARD.fullmatch(name):
        return "shard numbers"
    in_camera = kind_above == "camera folders" and re.fullmatch(r"(?i)camera|\d{3}\w{5}", name)
    if _CAMERA.fullmatch(name) or in_camera:
        return "camera folders"
    is_product = _GOOGLE_PHOTOS.fullmatch(name) or (kind_above == _TAKEOUT and "Google" in name)
    return _TAKEOUT if is_product or takeout.PART.fullmatch(name) else ""


def _splits(names: set[str], above: str, inside: dict[str, set[str]]) -> dict[str, str]:
    """`train` beside `test` is a split, but beside only `bus` and `car` it is a class."""
    named = {name for name in names if name.lower() not in GENERIC}
    exact = {name: split for name in named if (split := split_of(name))}
    if len(exact) == len(named) > 1:
        return exact
    if len(exact) == len(named) == 1:  # Deeper down, `vehicles/train` may just have no sibling yet.
        [(name, split)] = exact.items()
        is_on_top = all(part.lower() in GENERIC for part in above.split("/")[:-1])
        is_nested = f"{above}{name}/" in inside
        is_split = (is_nested and not above) or (split == TRAIN and (is_on_top or is_nested))
        return exact if is_split else {}
    alike: dict[str, dict[str, str]] = defaultdict(dict)  # As `seg_train` and `seg_test` are.
    for name in named:
        if SPLIT_WORD.search(name.lower()):
            alike[SPLIT_WORD.sub("", name.lower())][name] = split_in(name)
    pairs = (each for each in alike.values() if {TRAIN, TEST} <= set(each.values()))
    return {name: split for each in pairs for name, split in each.items()}


def _wrapped(inside: dict[str, set[str]]) -> str:
    """The path that encloses all other folders. A lone folder of pictures may still be a class."""
    path = ""
    while len(names := inside.get(path, set())) == 1:
        [name] = names
        if f"{path}{name}/" not in inside and not _CONTAINER.search(name):
            break
        path += f"{name}/"
    return path
