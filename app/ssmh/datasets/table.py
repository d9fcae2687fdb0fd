"""The text of a CSV or TSV file as a header and rows, however it was saved."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from ssmh.datasets import columns
from ssmh.datasets.dataset import Problem
from ssmh.datasets.options import ReadOptions
from ssmh.errors import InvalidInput, Malformed, brief

_DELIMITERS = ",\t;|"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
_PICTURE_NAME = re.compile(r"\w\.(?:jpe?g|png|webp|gif|tiff?|bmp|avif|heic)\b", re.IGNORECASE)
_HEADER_WITHIN_LINES = 50
_MAX_RAGGED_SHARE = 0.2
_PADDING = " \t\r\n\xa0\u3000\ufeff\x1a"


class Row(NamedTuple):
    line: int
    cells: list[str]


class _Header(NamedTuple):
    delimiter: str
    last_line: int
    names: list[str]
    roles: dict[str, int]

    @property
    def rank(self) -> tuple[int, int]:
        """With one known column, only the width tells a header from a title such as "Photos"."""
        return len(self.roles), len(self.names) if len(self.roles) == 1 else 0


@dataclass
class Table:
    names: list[str]
    roles: dict[str, int]
    rows: list[Row]  # Each has a cell for every name.
    delimiter: str


def read_table(text: str, source: str, options: ReadOptions, problems: list[Problem]) -> Table:
    # Fixed-width exports pad with NULs. No value holds one, and no path can.
    text = text.replace("\0", "")
    if not text.strip():
        raise InvalidInput("no_items", f"{source} is empty. Add a header and a row for each item.")
    csv.field_size_limit(2**31 - 1)  # The limit is global, and its default is only 128 KiB.
    delimiter, start, names, roles = _find_header(text, source, options)
    rows, ragged = [], []
    for row in _records(text, source, delimiter, start):
        # Blank rows, the header again where files were joined, and the end of a pasted block.
        if not any(row.cells) or row.cells == names or row.cells == ["```"]:
            continue
        cells = _fitted(row.cells, len(names), roles, delimiter)
        if cells is None:
            message = (
                f"It has {len(row.cells)} cells, but the header has {len(names)}. "
                f"Put quotes around each cell that holds {delimiter!r}."
            )
            ragged.append(Problem(f"{source} line {row.line}", message))
        else:
            rows.append(Row(row.line, cells))
    # When many rows are too long, those that fit by chance cannot be trusted either.
    if len(ragged) > _MAX_RAGGED_SHARE * (len(rows) + len(ragged)):
        raise Malformed("invalid_manifest", str(ragged[0]))
    problems.extend(Problem(row.where, f"Skipped. {row.message}") for row in ragged)
    return Table(names, roles, rows, delimiter)


def _delimiters(text: str, source: str, given: str | None) -> str:
    if given is None:
        if declared := _SEP_LINE.match(text):
            return declared[1].strip('"') or ","
        return "\t" + _DELIMITERS if source.lower().endswith(".tsv") else _DELIMITERS
    delimiter = _DELIMITER_NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InvalidInput(
            "invalid_delimiter",
            f"The delimiter is {brief(given)}. Give one character other than a quote, or 'tab'.",
        )
    return delimiter


def _find_header(text: str, source: str, options: ReadOptions) -> _Header:
    lines = list(islice(io.StringIO(text[: 1 << 20], newline=""), _HEADER_WITHIN_LINES))
    header = _best_header(lines, _delimiters(text, source, options.delimiter), options)
    if header is None:
        filled = ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())
        number, first = next(filled, (1, ""))
        raise InvalidInput(
            "no_header",
            f"{source} has no header with a column 'file' or 'tags'. "
            f"It starts with {brief(first, 200)} on line {number}. "
            "Add a header, or name your columns with --image-key, --text-key and --label-key. "
            "If the columns are not split by commas, tabs or semicolons, use --delimiter.",
        )
    for role, name in columns.named_columns(options).items():
        if role not in header.roles:
            raise InvalidInput(
                "unknown_key",
                f"{source} has no column {brief(name)}. Name one of {brief(header.names, 400)}.",
            )
    return header


def _best_header(lines: list[str], delimiters: str, options: ReadOptions) -> _Header | None:
    """The line, with its delimiter, that gives the most known columns before the data begins."""
    best = None
    for number, line in enumerate(lines, 1):
        if best and (columns.COMPANION in best.roles or _PICTURE_NAME.search(line)):
            break
        if best and len(best.roles) > 1:
            delimiters = best.delimiter  # Or the tags "photo;text;label" would pass for a header.
        for delimiter in delimiters:
            names, end = _header_at(lines, number, delimiter)
            header = _Header(delimiter, end, names, columns.find_roles(names, options))
            if header.roles.keys() & columns.INPUT_ROLES and (not best or header.rank > best.rank):
                best = header
    return best


def _header_at(lines: list[str], number: int, delimiter: str) -> tuple[list[str], int]:
    """The names on a line, and the line on which they end: a quoted name can hold a break."""
    reader = csv.reader(lines[number - 1 :], delimiter=delimiter, skipinitialspace=True)
    names = [" ".join(name.strip(_PADDING).split()) for name in next(reader)]
    if reader.line_num > 1 and "".join(lines[number - 1 :][: reader.line_num]).count('"') % 2:
        return [], number
    return names, number - 1 + reader.line_num


def _records(text: str, source: str, delimiter: str, start: int) -> Iterator[Row]:
    lines = io.StringIO(text, newline="").readlines()
    position = start
    while position < len(lines):
        following = (lines[number] for number in range(position, len(lines)))
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
        offset = position
        try:
            for cells in reader:
                yield Row(position + 1, [cell.strip(_PADDING) for cell in cells])
                position = offset + reader.line_num
        except csv.Error:
            cells = _loosely_quoted(lines[position], delimiter, f"{source} line {position + 1}")
            position += 1
            yield Row(position, [cell.strip(_PADDING) for cell in cells])


def _loosely_quoted(line: str, delimiter: str, where: str) -> list[str]:
    """Read `"big" dog`, or a space after a closing quote, but never let a quote swallow rows."""
    if line.count('"') % 2 == 0:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if delimiter == "\t":  # Many programs write TSV with no quoting at all.
        return line.split("\t")
    raise Malformed(
        "invalid_manifest",
        f'{where} opens a quote that is not closed. Close it, or write a quote in a cell as "".',
    )


def _fitted(
    cells: list[str], width: int, roles: dict[str, int], delimiter: str
) -> list[str] | None:
    """A row with one cell for each column, or None if it has more and their places are unclear."""
    if not any(cells[width:]):
        return cells[:width] + [""] * (width - len(cells))
    free_text = [
        roles[role] for role in (columns.TAGS, columns.CAPTION, columns.LABELS) if role in roles
    ]
    if free_text == [width - 1]:
        return [*cells[: width - 1], f"{delimiter} ".join(cells[width - 1 :])]
    return None
