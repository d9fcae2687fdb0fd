"""Lines that start with a picture, with no header: Flickr's captions, and lists of labels."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ssmh.datasets.class_names import ClassNames
from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import Reading
from ssmh.datasets.decoding import opening, split_lines, text_opener
from ssmh.datasets.locating import PICTURE_NAME
from ssmh.datasets.tables.content import are_bits, are_captions
from ssmh.datasets.tables.records import Record, record_entries
from ssmh.errors import brief

NAME = "list of pictures"

# Flickr8k has one name that goes on after its suffix, as `a.jpg.1#0`.
_LINE = re.compile(
    rf"(?P<file>[^\t]*?{PICTURE_NAME.pattern}(?:\.\d+)?)(?P<number>#\d+)?(?:[\s,;]+(?P<rest>.*))?",
    re.IGNORECASE | re.DOTALL,
)
_NUMBERS = re.compile(r"-?[0-9]+(?:\.0)?(?:[\s,]+-?[0-9]+(?:\.0)?)*")
_LONGEST_LINE = 1 << 20
_LINES_TRIED = 100


def recognises(path: Path) -> bool:
    if path.suffix.lower() not in (".txt", ".token", ".lst", ".list"):
        return False
    first = next(filter(_is_data, map(str.strip, split_lines(opening(path)))), "")
    found = _LINE.fullmatch(first)
    # Flickr8k's judgements set a picture beside another's caption.
    return bool(found and not PICTURE_NAME.search(found["rest"] or ""))


def read(path: Path, reading: Reading) -> Iterator[Entry]:
    return record_entries(_records(path, reading), path, reading)


def _records(path: Path, reading: Reading) -> Iterator[tuple[int, Record]]:
    source, options = reading.name(path), reading.options
    open_text, classes = (
        text_opener(path, options.encoding, reading.problems),
        ClassNames(path.parent, reading),
    )
    with open_text() as file:
        lines = (_LINE.fullmatch(line.strip()) for line in islice(file, _LINES_TRIED))
        head = [found for found in lines if found and found["rest"]]
    said = [found["rest"] for found in head]
    key = "caption" if any(found["number"] for found in head) else _role(path.stem, said)
    width = _width_of_bits(said) if key == "labels" else 0
    with open_text() as file:
        for number, line in enumerate((line.strip("\ufeff\x1a \t\r\n") for line in file), 1):
            if not _is_data(line):
                continue
            where = f"{source} line {number}"
            if len(line) > _LONGEST_LINE or not (found := _LINE.fullmatch(line)):
                reading.skip(where, f"{brief(line)} does not start with a picture's name.")
                continue
            value: str | list[str] = found["rest"] or ""
            if key == "labels" and _NUMBERS.fullmatch(found["rest"] or ""):
                numbers = found["rest"].replace(",", " ").split()
                if width and (len(numbers) != width or not are_bits(numbers)):
                    reading.skip(where, f"It does not have {width} label bits, as the others do.")
                    continue
                value = [n.removesuffix(".0") for n in numbers if not n.startswith("-1")]
                value = list(classes.of_bits(numbers)) if width else value
            elif width and value:
                reading.skip(where, f"{brief(value)} is not a list of label bits.")
                continue
            is_unwanted = key == "labels" and options.without_labels
            yield number, {"file": found["file"]} | ({} if is_unwanted else {key: value})


def _role(name: str, said: list[str]) -> str:
    if 2 * sum(bool(_NUMBERS.fullmatch(text)) for text in said) > len(said):
        return "labels"
    if are_captions(name, said):
        return "caption"
    is_listed = any(re.search("[,;|]", text) for text in said) or re.search(
        "tag|keyword", name.lower()
    )
    return "tags" if is_listed and "label" not in name.lower() else "labels"


def _width_of_bits(said: list[str]) -> int:
    """The usual number of bits on a line, or 0 if the lines hold class numbers."""
    lists = [text.replace(",", " ").split() for text in said]
    widths = [len(each) for each in lists if len(each) > 1 and are_bits(each)]
    return max(widths, key=widths.count) if 2 * len(widths) > len(lists) else 0


def _is_data(line: str) -> bool:
    return bool(line) and not line.startswith(("# ", "```"))
