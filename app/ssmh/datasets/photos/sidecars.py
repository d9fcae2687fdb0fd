"""The files that describe one picture: text, XMP, JSON, and YOLO's boxes."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from ssmh.datasets.class_names import CLASS_FILE, read_class_names
from ssmh.datasets.dataset import Problem
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.photos import takeout
from ssmh.datasets.photos.embedded import first_time
from ssmh.datasets.photos.xmp import UNREADABLE, read_packet
from ssmh.datasets.tables import content
from ssmh.datasets.tables.cells import captions_in, is_blank, names_in, split_list
from ssmh.datasets.tables.roles import RoleChooser
from ssmh.datasets.text.decoding import decode_text, file_name, split_lines
from ssmh.errors import Malformed, SSMHError
from ssmh.item_json import parse_json

MAX_SIDECAR_BYTES = 1 << 20  # Far more than one picture's words need.

_SENTENCE_WORDS = 5  # Entries of this many words on average are sentences. It was not tuned.
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
# A class, then a box, an outline or key points.
_BOX = re.compile(rf"(\d{{1,9}})(?:\.0+)?(?:[ \t]+{_NUMBER}){{4,}}", re.IGNORECASE)


@dataclass
class SidecarData:
    """What a picture's sidecars say of it."""

    tags: list[str] = field(default_factory=list)
    captions: list[str] = field(default_factory=list)
    labels: list[str] | None = None  # If set, they replace the labels from its folders.
    removed: Sequence[str] = ()  # Tags that a person took away, whatever else still lists them.
    taken: str | None = None
    layout: str = ""


def read_sidecars(
    sidecars: Iterable[os.DirEntry[str]], folder: str, options: ReadOptions, problems: list[Problem]
) -> SidecarData:
    """Merge what a picture's sidecars say. An XMP file's labels override any others.

    `folder` is the picture's folder as messages show it.
    """
    data, paths = SidecarData(), list(map(Path, sidecars))
    names = [path for path in paths if CLASS_FILE.fullmatch(path.name)]
    for path in paths:
        if path in names:
            continue
        shown, suffix = folder + file_name(path), path.suffix.lower()
        try:
            text = _read(path, shown, options, problems)
            if suffix == ".xmp":
                _add_xmp(data, text)
            elif suffix == ".json":
                _add_json(data, parse_json(text.encode(errors="replace"), "It"), options, problems)
            elif suffix == ".caption":
                data.captions += captions_in_text(text)
            elif (classes := _box_classes(text)) or (classes == [] and names):
                data.labels, data.layout = _named(classes or [], names, options, problems), "YOLO"
            else:
                _add_text(data, text)
        except (OSError, SSMHError) as error:
            if getattr(error, "code", "") == "unknown_encoding":
                raise
            cause = f"{error.strerror}." if isinstance(error, OSError) else error.message
            problems.append(Problem(shown, f"Its tags were not read. {cause}"))
    return data


def captions_in_text(text: str) -> list[str]:
    """Return a caption for each line, or a single one if the lines break mid-sentence."""
    lines = [" ".join(line.split()) for line in split_lines(text) if line.strip()]
    are_whole = all(line.endswith(content.SENTENCE_ENDS) for line in lines[:-1])
    return lines if are_whole else [" ".join(lines)]


def _read(path: Path, name: str, options: ReadOptions, problems: list[Problem]) -> str:
    if not path.is_file() or path.stat().st_size > MAX_SIDECAR_BYTES:
        raise OSError(0, "It is not a file of at most 1 MiB")
    return decode_text(path.read_bytes(), name, options.encoding, problems).replace("\0", "")


def _add_xmp(data: SidecarData, text: str) -> None:
    packet = read_packet(text)
    if packet is UNREADABLE:
        raise Malformed("unreadable_file", "It is not valid XMP. Write it again, or remove it.")
    data.tags += packet.tags
    data.captions += packet.captions
    data.removed = [*data.removed, *packet.removed]
    data.taken = data.taken or first_time(packet.dates)
    if packet.labels is not None:
        data.labels = list(packet.labels)


def _add_json(data: SidecarData, facts: Any, options: ReadOptions, problems: list[Problem]) -> None:
    facts = facts if isinstance(facts, dict) else {}
    if takeout.is_takeout(facts):
        data.captions += filter(None, [str(facts.get("description") or "").strip()])
        data.tags += names_in(facts.get("people") or []) + names_in(facts.get("tags") or [])
        data.taken, data.layout = takeout.taken(facts), "Google Takeout"
        return
    names, values = list(facts), list(facts.values())
    filled = [[] if is_blank(value) else [value] for value in values]
    roles = RoleChooser(names, filled, 0, options).choose_roles()
    data.tags += (tag for at in roles.tags for tag in names_in(values[at]))
    data.captions += (text for at in roles.captions for text in captions_in(values[at]))
    if labels := [label for at in roles.labels for label in names_in(values[at])]:
        data.labels = labels
    notes = [note for note in roles.notes if "--image-key" not in note]
    if not (roles.words or notes):
        notes = ["Some hold no known key. Name theirs with --text-key or --label-key."]
    problems.extend(Problem("JSON sidecars", note) for note in notes)


def _add_text(data: SidecarData, text: str) -> None:
    if " ".join(text.split()) in (" ".join(caption.split()) for caption in data.captions):
        return  # img2dataset writes the caption to both files.
    lines = split_lines(text)
    entries = [entry for line in lines for entry in split_list(line.strip()) if entry.strip()]
    # Captioning tools write sidecars too: long runs of words, or a few that end in a full stop.
    words = len(text.split())
    ends_as_one = text.rstrip().endswith(content.SENTENCE_ENDS) and words > 2 * len(entries)
    if entries and (ends_as_one or words >= _SENTENCE_WORDS * len(entries)):
        data.captions += captions_in_text(text)
    else:
        data.tags += entries


def _box_classes(text: str) -> list[int] | None:
    """The class of each line, if every line is a box."""
    boxes = [_BOX.fullmatch(line.strip()) for line in split_lines(text) if line.strip()]
    return [int(box[1]) for box in boxes if box] if all(boxes) else None


def _named(
    classes: list[int], files: Sequence[Path], options: ReadOptions, problems: list[Problem]
) -> list[str]:
    names: dict[int, str] = {}
    for file in files:
        if not names:
            stat = file.stat()
            names, noted = _class_names(file, options.encoding, stat.st_size, stat.st_ctime_ns)
            problems += noted
    if not all(number in names for number in classes):
        message = "Classes without a name stay numbers. List them in data.yaml or classes.txt."
        problems.append(Problem("YOLO labels", message))
    return [names.get(number, str(number)) for number in classes]


@lru_cache(maxsize=32)
def _class_names(
    path: Path, encoding: str | None, *_stamp: int
) -> tuple[dict[int, str], list[Problem]]:
    problems: list[Problem] = []
    try:
        return read_class_names(path, encoding, problems), problems
    except SSMHError as error:
        return {}, [Problem(file_name(path), error.message)]
