"""The files that describe one picture: text, XMP, JSON, and YOLO's boxes."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ssmh.datasets.class_names import CLASS_FILE, read_class_names
from ssmh.datasets.dataset import Note, Problem, ReadOptions
from ssmh.datasets.decoding import decode_text, file_name, filled_lines
from ssmh.datasets.photos import takeout
from ssmh.datasets.photos.facts import Facts, Source, most_trusted
from ssmh.datasets.photos.xmp import read_packet
from ssmh.datasets.tables.cells import captions_in, is_blank, names_in, split_list
from ssmh.datasets.tables.columns import SENTENCE_ENDS
from ssmh.datasets.tables.roles import Roles
from ssmh.errors import Malformed, SSMHError
from ssmh.item_json import parse_json

MAX_SIDECAR_BYTES = 1 << 20  # Far more than one picture's words need.

_SENTENCE_WORDS = 5  # Entries of this many words on average are sentences. It was not tuned.
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
# A class, then a box, an outline or key points.
_BOX = re.compile(rf"(\d{{1,9}})(?:\.0+)?(?:[ \t]+{_NUMBER}){{4,}}", re.IGNORECASE)


def read_sidecars(
    sidecars: Iterable[os.DirEntry[str]], folder: str, options: ReadOptions, problems: list[Problem]
) -> Iterator[tuple[str, Facts]]:
    """Yield each readable sidecar's name and what it says. `folder` starts those names."""
    paths, in_json = list(map(Path, sidecars)), list[str]()
    names = [path for path in paths if CLASS_FILE.fullmatch(path.name)]
    for path in paths:
        if path in names:
            continue
        shown, suffix = folder + file_name(path), path.suffix.lower()
        try:
            text = _read(path, shown, options, problems)
            if suffix == ".xmp":
                yield shown, _from_xmp(text)
            elif suffix == ".json":
                record = parse_json(text.encode(errors="replace"), "It")
                yield shown, (facts := _from_json(record, options, problems))
                in_json += (" ".join(caption.split()) for caption in facts.captions)
            elif suffix == ".caption":
                yield shown, Facts(captions=captions_in_text(text))
            elif (classes := _box_classes(text)) or (classes == [] and names):
                labels = _named(classes or [], names, options, problems)
                yield shown, Facts(labels=labels, layout="YOLO")
            elif " ".join(text.split()) not in in_json:  # img2dataset writes a caption to both.
                yield shown, _from_text(text)
        except (OSError, SSMHError) as error:
            if getattr(error, "code", "") == "unknown_encoding":
                raise
            cause = f"{error.strerror}." if isinstance(error, OSError) else error.message
            problems.append(Problem(shown, f"Its tags were not read. {cause}"))


def captions_in_text(text: str) -> list[str]:
    """Return a caption for each line, or a single one if the lines break mid-sentence."""
    lines = [" ".join(line.split()) for line in filled_lines(text)]
    are_whole = all(line.endswith(SENTENCE_ENDS) for line in lines[:-1])
    return lines if are_whole else [" ".join(lines)]


def _read(path: Path, name: str, options: ReadOptions, problems: list[Problem]) -> str:
    if not path.is_file() or path.stat().st_size > MAX_SIDECAR_BYTES:
        raise OSError(0, "It is not a file of at most 1 MiB")
    return decode_text(path.read_bytes(), name, options.encoding, problems).replace("\0", "")


def _from_xmp(text: str) -> Facts:
    try:
        facts = read_packet(text)
    except ValueError:
        message = "It is not valid XMP. Write it again, or remove it."
        raise Malformed("unreadable_file", message) from None
    facts.dates.pop(Source.MODIFIED)  # It may be the sidecar's own.
    return replace(facts, dates={Source.SIDECAR: most_trusted([facts.dates])})


def _from_json(record: Any, options: ReadOptions, problems: list[Problem]) -> Facts:
    record = record if isinstance(record, dict) else {}
    if facts := takeout.read_facts(record):
        return facts
    names, values = list(record), list(record.values())
    filled = [[] if is_blank(value) else [value] for value in values]
    roles = Roles(names, filled, 0, options)
    notes = [note for note in roles.notes if "--image-key" not in note]
    if not (roles.words or notes):
        notes = ["Some hold no known key. Name theirs with --text-key or --label-key."]
    problems.extend(Note("JSON sidecars", note) for note in notes)
    return Facts(
        [tag for at in roles.tags for tag in names_in(values[at])],
        [text for at in roles.captions for text in captions_in(values[at])],
        labels=[label for at in roles.labels for label in names_in(values[at])] or None,
    )


def _from_text(text: str) -> Facts:
    entries = [entry for line in filled_lines(text) for entry in split_list(line) if entry.strip()]
    # Captioning tools write sidecars too: long runs of words, or a few that end in a full stop.
    words = len(text.split())
    ends_as_one = text.rstrip().endswith(SENTENCE_ENDS) and words > 2 * len(entries)
    if entries and (ends_as_one or words >= _SENTENCE_WORDS * len(entries)):
        return Facts(captions=captions_in_text(text))
    return Facts(entries)


def _box_classes(text: str) -> list[int] | None:
    """The class of each line, if every line is a box."""
    boxes = list(map(_BOX.fullmatch, filled_lines(text)))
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
        problems.append(Note("YOLO labels", message))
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
