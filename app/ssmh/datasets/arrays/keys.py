"""Deciding from their keys which arrays are image features, text features and labels.

A whole family of keys decides, such as `I_tr` with `T_tr`, and never one key or a shape.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ssmh.datasets.arrays.stored import StoredArray
from ssmh.datasets.dataset import DATABASE, natural_order
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.splits import PARTS
from ssmh.errors import InvalidInput, brief
from ssmh.items import IMAGE, TEXT

WHOLE = "all"

Parts = dict[str, StoredArray]
"""The arrays of one role, by the part of the data that each holds: "train", "test", WHOLE..."""


class Family(NamedTuple):
    """A naming convention: lower-case keys without their split, in order of preference."""

    image: tuple[str, ...]
    text: tuple[str, ...]


_EMBEDDINGS = ("emb", "embs", "embeds", "embedding", "embeddings", "feat", "feats", "features")
_FAMILIES = (
    Family(("i",), ("t",)),
    Family(("x", "f", "i"), ("y",)),
    Family(("img", "image", "images"), ("txt", "text", "texts", "tag", "tags")),
    Family(
        tuple(f"{side}_{kind}" for side in ("img", "image") for kind in _EMBEDDINGS),
        tuple(f"{side}_{kind}" for side in ("text", "txt") for kind in _EMBEDDINGS),
    ),
)
_LABELS = ("l", "img_lab", "txt_lab", "lab", "labels", "label")
_VIEW_LABELS = ("y", "gt", "gnd", "truth", "truelabel", *_LABELS)
_VIEW = re.compile(r"(.+)\{\d+\}|(x|view)_?\d+")
_KEYS_LISTED = 40  # Keys that a message lists.


@dataclass
class Assignment:
    """The arrays that hold each modality, and those that hold the labels."""

    modalities: dict[str, Parts]
    labels: Parts


def parse_key(key: str) -> tuple[str, str]:
    """A key's stem and part: `I_tr` gives ("i", "train"), and `testL` gives ("l", "test")."""
    name, cell = re.fullmatch(r"(.*?)((?:\{\d+\})*)", key, re.DOTALL).groups()  # type: ignore[union-attr]
    words = [word.lower() for word in re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name) if word]
    if "." in name and words[:1] in (["data"], ["dataset"]):  # A struct around all the keys.
        words = words[1:]
    if len(words) == 1 and not _part(words[0]):
        word = words[0]
        if _part(word[1:]):
            words = [word[0], word[1:]]
        elif _part(word[:-1]):
            words = [word[:-1], word[-1]]
    for end in (-1, 0):
        if len(words) > 1 and (part := _part(words[end])):
            del words[end]
            return "_".join(words) + cell, part
    return "_".join(words) + cell, WHOLE


def is_known(key: str) -> bool:
    """Whether a key belongs to any naming convention for features or labels."""
    stem, _ = parse_key(key)
    stems = (stem for family in _FAMILIES for role in family for stem in role)
    return stem in (*stems, *_VIEW_LABELS) or bool(_VIEW.fullmatch(stem))


def is_labels(key: str) -> bool:
    """Whether a key always means labels. `Y` does not, since it is often the text."""
    return parse_key(key)[0] in _LABELS


def is_view(key: str) -> bool:
    """Whether a key names one view of multi-view data, as `X{2}` and `view_2` do."""
    return bool(_VIEW.fullmatch(parse_key(key)[0]))


def assign_roles(
    source: str, arrays: Mapping[str, StoredArray], options: ReadOptions
) -> Assignment:
    """Give the arrays their roles: those that the options name, and the rest by their family."""
    stems: dict[str, Parts] = {}
    for key, stored in arrays.items():
        stem, part = parse_key(key)
        stems.setdefault(stem, {}).setdefault(part, stored)
    flags = {IMAGE: options.image_key, TEXT: options.text_key, "": options.label_column}
    named = {role: _named(source, key, arrays, stems) for role, key in flags.items() if key}
    if named and not set.intersection(*map(set, named.values())):
        # What looked like splits were just parts of the names.
        named = {role: {WHOLE: next(iter(parts.values()))} for role, parts in named.items()}
    used = {stored.key for parts in named.values() for stored in parts.values()}
    free = {
        stem: rest
        for stem, parts in stems.items()
        if (rest := {part: stored for part, stored in parts.items() if stored.key not in used})
    }
    labels = named.pop("", {})
    assignment = _by_family(free, named, labels) or _by_views(free, named, labels)
    if assignment is None:
        raise InvalidInput(
            "unknown_keys",
            f"{source} has none of the usual sets of keys, such as I_tr, T_tr and L_tr. "
            f"It holds {list_keys(arrays)}. "
            "Name the arrays with --image-key, --text-key and --label-key.",
        )
    if options.without_labels:
        assignment.labels = {}
    return assignment


def list_keys(arrays: Mapping[str, StoredArray]) -> str:
    """The first keys with their shapes, for a message."""
    listed = [f"{key} ({stored.describe()})" for key, stored in arrays.items()]
    more = f" and {len(listed) - _KEYS_LISTED} more" if len(listed) > _KEYS_LISTED else ""
    return ", ".join(listed[:_KEYS_LISTED]) + more or "no array"


def _part(word: str) -> str | None:
    return WHOLE if word == WHOLE else PARTS.get(word)


def _named(
    source: str, key: str, arrays: Mapping[str, StoredArray], stems: dict[str, Parts]
) -> Parts:
    """The array that a flag names, with the same array of the other splits."""
    stem, part = parse_key(key)
    if key in arrays:
        return {part: arrays[key]} | {p: s for p, s in stems[stem].items() if p != part}
    if stem in stems and (part == WHOLE or part in stems[stem]):
        return stems[stem]
    raise InvalidInput(
        "unknown_key",
        f"{source} has no array {brief(key)}. It holds {list_keys(arrays)}. Name one of those.",
    )


def _first(stems: dict[str, Parts], names: tuple[str, ...]) -> Parts:
    return next((stems[name] for name in names if name in stems), {})


def _by_family(
    stems: dict[str, Parts], named: dict[str, Parts], labels: Parts
) -> Assignment | None:
    labels = labels or _first(stems, _LABELS)
    has_views = any(_VIEW.fullmatch(stem) for stem in stems)
    assignments = []
    for family in _FAMILIES:
        found = {IMAGE: _first(stems, family.image), TEXT: _first(stems, family.text)} | named
        modalities = {name: parts for name, parts in found.items() if parts}
        # Y is as often the labels as the text, unless labels or the other keys say otherwise.
        doubtful = "y" in family.text and TEXT not in named and not labels
        if doubtful and not any(map(_is_surely_text, found[TEXT].values())):
            continue
        if len(modalities) == 2 or (modalities and (named or (labels and not has_views))):
            assignments.append(Assignment(modalities, labels))
    if named and assignments and not labels and has_views:
        assignments[0].labels = _view_labels(stems)
    return max(assignments, key=lambda assignment: len(assignment.modalities), default=None)


def _is_surely_text(stored: StoredArray) -> bool:
    return stored.key.lower() in (f"y{WHOLE}", f"y{DATABASE}")


def _by_views(stems: dict[str, Parts], named: dict[str, Parts], labels: Parts) -> Assignment | None:
    groups: dict[str, list[str]] = {}
    for stem in sorted(stems, key=natural_order):
        if (match := _VIEW.fullmatch(stem)) and match[1] not in _VIEW_LABELS:
            groups.setdefault(match[1] or match[2], []).append(stem)
    views = groups.get("x") or (next(iter(groups.values())) if len(groups) == 1 else None)
    if not views or named:
        return None
    modalities = {f"view{number}": stems[stem] for number, stem in enumerate(views, 1)}
    return Assignment(modalities, labels or _view_labels(stems))


def _view_labels(stems: dict[str, Parts]) -> Parts:
    """Find multi-view labels, which some files repeat in a cell for each view."""
    return _first(stems, (*_VIEW_LABELS, *(f"{stem}{{1}}" for stem in _VIEW_LABELS)))
