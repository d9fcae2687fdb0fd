"""Lines that start with a picture, with no header: Flickr's captions, and lists of labels."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ssmh.datasets.class_names import ClassNames
from ssmh.datasets.dataset import UNKNOWN_CLASS
from ssmh.datasets.decoding import filled_lines, read_start
from ssmh.datasets.folders.locating import PICTURE_NAME
from ssmh.datasets.manifest import Manifest
from ssmh.datasets.tables.columns import CAPTION, FILE, LABELS, are_bits, role_of
from ssmh.datasets.tables.rows import Records
from ssmh.errors import brief

# Flickr8k has one name that goes on after its suffix, as `a.jpg.1#0`.
_LINE = re.compile(
    rf'"?(?P<file>[^\t"]*?{PICTURE_NAME.pattern}(?:\.\d+)?)(?P<number>#\d+)?"?'
    r"(?:(?P<gap>[\s,;|]+)(?P<rest>.*))?",
    re.IGNORECASE | re.DOTALL,
)
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_NUMBERS = re.compile(r"-?[0-9]+(?:\.0)?(?:[\s,]+-?[0-9]+(?:\.0)?)*")
_LINES_TRIED = 100  # Lines by which the file is judged to hold captions, tags or labels.


class _Line(NamedTuple):
    number: int
    file: str
    is_numbered: bool  # As Flickr's captions are: `a.jpg#0`.
    rest: str


def is_picture_list(path: Path) -> bool:
    """Whether a text file's first line of data starts with a picture's name."""
    is_table = path.suffix.lower() in (".csv", ".tsv")  # It needs a header, unless it is Flickr's.
    found = _LINE.fullmatch(next(filter(_is_data, filled_lines(read_start(path))), ""))
    if not found or (is_table and not found["number"]):
        return False
    # Flickr8k's judgements set a picture beside another's caption.
    return not PICTURE_NAME.search(found["rest"] or "")


def line_records(manifest: Manifest) -> Records:
    """Yield a record for each line. What follows the name is a caption, tags or labels."""
    lines, classes = _lines(manifest), ClassNames(manifest)
    head = list(islice(lines, _LINES_TRIED))
    rest = [line.rest for line in head if line.rest]
    role = CAPTION if any(line.is_numbered for line in head) else role_of(manifest.path.stem, rest)
    width = _width_of_bits(rest) if role == LABELS else 0
    for line in chain(head, lines):
        value: str | list[str] = line.rest
        numbers = line.rest.replace(",", " ").split()
        if role == LABELS and manifest.options.without_labels:
            value = ""
        elif width and numbers:
            if len(numbers) != width or not are_bits(numbers):
                cause = f"It does not have {width} label bits, as the others do."
                manifest.skip(f"{manifest.name} line {line.number}", cause)
                continue
            value = list(classes.of_bits(numbers))
        elif role == LABELS and _NUMBERS.fullmatch(line.rest):
            value = [n.removesuffix(".0") for n in numbers if float(n) != UNKNOWN_CLASS]
        yield line.number, {FILE: line.file, role: value}


def _lines(manifest: Manifest) -> Iterator[_Line]:
    with manifest.open() as file:
        for number, text in enumerate((text.strip("\ufeff\x1a \t\r\n") for text in file), 1):
            if not _is_data(text):
                continue
            if not (found := _LINE.fullmatch(text)):
                cause = f"{brief(text)} does not start with a picture's name."
                manifest.skip(f"{manifest.name} line {number}", cause)
                continue
            rest = found["rest"] or ""
            if found["gap"] and "\t" not in found["gap"] and _QUOTED.fullmatch(rest):  # As in CSV.
                rest = rest[1:-1].replace('""', '"')
            yield _Line(number, found["file"], bool(found["number"]), rest)


def _width_of_bits(rest: list[str]) -> int:
    """The usual number of bits on a line, or 0 if the lines hold class numbers."""
    lists = [text.replace(",", " ").split() for text in rest]
    widths = [len(each) for each in lists if len(each) > 1 and are_bits(each)]
    return max(widths, key=widths.count) if 2 * len(widths) > len(lists) else 0


def _is_data(line: str) -> bool:
    return bool(line) and not line.startswith(("# ", "```"))
