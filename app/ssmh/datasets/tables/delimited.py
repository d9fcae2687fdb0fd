"""The text of a CSV or TSV file as a header and rows, however it was saved."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, NamedTuple

from ssmh.datasets.dataset import Problem, ReadOptions
from ssmh.datasets.folders.locating import PICTURE_NAME
from ssmh.datasets.tables import columns
from ssmh.errors import InvalidInput, Malformed, brief

_DELIMITERS = ",\t;|"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
HEADER_WITHIN_LINES = 50  # Leaves room for the titles and notes that people put above a header.
# If a larger share of the rows has too many cells, the file's quoting is wrong, and even the rows
# that fit cannot be trusted. It was not tuned.
_MAX_RAGGED_SHARE = 0.2
_PADDING = " \t\r\n\xa0\u3000\ufeff\x1a"


class Row(NamedTuple):
    """A row's cells, and the number of the line on which it starts."""

    line: int
    cells: list[str]


class Header(NamedTuple):
    """A table's column names, the line on which they end, and the column of each role."""

    delimiter: str
    last_line: int
    names: list[str]
    roles: dict[str, int]

    @property
    def rank(self) -> tuple[int, int]:
        """How good a header this is: the more columns it has with a known role, the better.

        With only one such column, the width is what tells a header from a title such as "Photos".
        """
        return len(self.roles), len(self.names) if len(self.roles) == 1 else 0


@dataclass
class Table:
    """A header, and rows that can be read again from the start."""

    header: Header
    rows: Callable[[list[Problem]], Iterator[Row]]
    """Goes through the rows, each with a cell for every name, and notes those that it skips."""


def read_table(file: IO[str], source: str, options: ReadOptions) -> Table:
    """Find the delimiter and the header. The rows are read only when they are asked for."""
    # Fixed-width exports pad with NULs. No value holds one, and no path can.
    start = file.read(1 << 20).replace("\0", "")
    if not start.strip():
        raise InvalidInput("no_items", f"{source} is empty. Add a header and a row for each item.")
    csv.field_size_limit(2**31 - 1)  # The limit is global, and its default is only 128 KiB.
    header = find_header(start, source, options)

    def rows(problems: list[Problem]) -> Iterator[Row]:
        file.seek(0)
        lines = (line.replace("\0", "") for line in islice(file, header.last_line, None))
        return _fitting(_records(lines, source, header), source, header, problems)

    return Table(header, rows)


def _fitting(
    rows: Iterator[Row], source: str, header: Header, problems: list[Problem]
) -> Iterator[Row]:
    """Yield the rows that can be fitted to the header, and report the others."""
    delimiter, _, names, roles = header
    count, ragged = 0, []
    for row in rows:
        # Blank rows, the header again where files were joined, and the end of a pasted block.
        if not any(row.cells) or row.cells == names or row.cells == ["```"]:
            continue
        count += 1
        if len(row.cells) == len(names):
            yield row
        elif cells := _fitted(row.cells, len(names), roles, delimiter):
            yield Row(row.line, cells)
        else:
            message = (
                f"It has {len(row.cells)} cells, but the header has {len(names)}. "
                f"Put quotes around each cell that holds {delimiter!r}."
            )
            ragged.append(Problem(f"{source} line {row.line}", message))
    if len(ragged) > _MAX_RAGGED_SHARE * count:
        raise Malformed("invalid_manifest", str(ragged[0]))
    problems.extend(Problem(row.where, f"Skipped. {row.message}") for row in ragged)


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


def find_header(text: str, source: str, options: ReadOptions) -> Header:
    """Find the header among the first lines of `text`, or raise `no_header`."""
    lines = list(islice(io.StringIO(text, newline=""), HEADER_WITHIN_LINES))
    delimiters = _delimiters(text, source, options.delimiter)
    header = _best_header(lines, delimiters, options) or _above_pictures(lines, delimiters, options)
    if header is None:
        filled = ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())
        raise no_header(source, *next(filled, (1, "")))
    columns.check_named(header.names, source, options)
    return header


def no_header(source: str, number: int, line: str) -> InvalidInput:
    """The error for a table without a usable header, quoting the line that it starts with."""
    return InvalidInput(
        "no_header",
        f"{source} has no header with a column 'file' or 'tags'. "
        f"It starts with {brief(line, 200)} on line {number}. "
        "Add a header, or name your columns with --image-key, --text-key and --label-key. "
        "If the columns are not split by commas, tabs or semicolons, use --delimiter.",
    )


def _best_header(lines: list[str], delimiters: str, options: ReadOptions) -> Header | None:
    """The line, with its delimiter, that gives the most known columns before the data begins."""
    best = None
    for number, line in enumerate(lines, 1):
        if not best and PICTURE_NAME.search(line):
            continue
        if best and (columns.COMPANION in best.roles or PICTURE_NAME.search(line)):
            break
        if best and len(best.roles) > 1:
            delimiters = best.delimiter  # Or the tags "photo;text;label" would pass for a header.
        for delimiter in delimiters:
            names, end = _header_at(lines, number, delimiter)
            header = Header(delimiter, end, names, columns.find_roles(names, options))
            if header.roles.keys() & columns.KEY_ROLES and (not best or header.rank > best.rank):
                best = header
    return best


def _above_pictures(lines: list[str], delimiters: str, options: ReadOptions) -> Header | None:
    """A header of unknown names is the last line before the first that names a picture."""
    first = next((at for at, line in enumerate(lines) if PICTURE_NAME.search(line)), 0)
    number = max(
        (at + 1 for at in range(first) if lines[at].strip(delimiters + _PADDING)), default=0
    )
    for delimiter in delimiters if number else "":
        names, end = _header_at(lines, number, delimiter)
        if 1 < len(names) == len(_header_at(lines, first + 1, delimiter)[0]):
            return Header(delimiter, end, names, columns.find_roles(names, options))
    return None


def _header_at(lines: list[str], number: int, delimiter: str) -> tuple[list[str], int]:
    """The names on a line, and the line on which they end: a quoted name can hold a break."""
    reader = csv.reader(lines[number - 1 :], delimiter=delimiter, skipinitialspace=True)
    names = [" ".join(name.strip(_PADDING).split()) for name in next(reader)]
    if reader.line_num > 1 and "".join(lines[number - 1 :][: reader.line_num]).count('"') % 2:
        return [], number
    return names, number - 1 + reader.line_num


def _records(lines: Iterator[str], source: str, header: Header) -> Iterator[Row]:
    """Parse the lines below the header. A badly quoted line is parsed again on its own."""
    delimiter, number = header.delimiter, header.last_line + 1
    taken: list[str] = []  # The lines of the row that is being read.
    returned: deque[str] = deque()

    def following() -> Iterator[str]:
        while (line := returned.popleft() if returned else next(lines, None)) is not None:
            taken.append(line)
            yield line

    while True:
        reader = csv.reader(following(), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                yield Row(number, [cell.strip(_PADDING) for cell in cells])
                number += len(taken)
                taken.clear()
            return
        except csv.Error:
            cells = _loosely_quoted(taken[0], delimiter, f"{source} line {number}")
            yield Row(number, [cell.strip(_PADDING) for cell in cells])
            number += 1
            returned.extendleft(reversed(taken[1:]))
            taken.clear()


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
