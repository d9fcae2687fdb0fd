"""Tables whose cells are all text, as in CSV files and workbooks: their types must be inferred.

Each column gets one type, so that 2020 filters by range while 007 stays a code.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from ssmh.datasets.dataset import Problem
from ssmh.datasets.manifest import Entry, Manifest
from ssmh.datasets.tables.columns import CAPTION, FILE, ID, KEY_ROLES, PICTURE_ID, SAMPLE, SPLIT
from ssmh.datasets.tables.delimited import Row, Table, no_header
from ssmh.datasets.tables.rows import RowReader
from ssmh.errors import InvalidInput, brief

_TOTAL = re.compile(r"(?:grand )?totals?:?|sum", re.IGNORECASE)
_SUM = re.compile(r"[-0-9., ]*")

_MISSING = frozenset(
    ("na", "n/a", "nan", "null", "none", "-", "inf", "-inf", "infinity", "-infinity")
)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_BOOLEANS = {"true": True, "false": False}
# No leading zero or plus (codes, telephones), and an exponent only as programs write it: not 1e5.
_NUMBER = re.compile(
    r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+(?:[eE][-+]?[0-9]+)?|[eE][-+][0-9]+)?|-?\.[0-9]+"
)
_COMMA_GROUPS = re.compile(r"-?[1-9][0-9]{0,2}(?:[, '][0-9]{3})+(?:\.[0-9]+)?")
_POINT_GROUPS = re.compile(r"-?[1-9][0-9]{0,2}(?:[. '][0-9]{3})+(?:,[0-9]+)?")
_EITHER_WAY = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LOCAL_DATE = re.compile(r"[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}")
_MAX_DIGITS = 15  # Longer whole numbers are ids, and lose digits as doubles in any JSON client.


def table_entries(table: Table, source: str, manifest: Manifest) -> Iterator[Entry]:
    """Yield an entry for each row.

    The rows are read twice, first to decide each column's role and type, so that only the columns'
    distinct values are held in memory.
    """
    header = table.header
    values, count = _survey(table, source)
    reader = RowReader(header.names, values, count, manifest)
    if not reader.roles.has_inputs and header.roles.keys() & {ID, PICTURE_ID}:
        raise InvalidInput(
            "no_header",
            f"{source} has ids, but no pictures or words were found for them. Name the pictures' "
            "folder with --image-root, and columns with --image-key, --text-key and --label-key.",
        )
    if not reader.roles.has_inputs:
        raise no_header(source, header.last_line, header.delimiter.join(header.names))
    for message in reader.roles.notes:
        manifest.note(manifest.name, message)
    names = header.names
    taken = set(range(len(names))).difference(reader.roles.metadata)
    # If even `file` and `tags` have capitals, they are the header's style, and keys lose them.
    lower = not any(names[at].islower() for at in taken)
    if not names[0] and all(map(str.isdigit, values[0])):
        taken.add(0)  # The row numbers that pandas and R write.
    keys = metadata_keys(names, taken, source, manifest, lower=lower)
    typed = {
        at: _typed_column(key, values[at], source, header.delimiter, manifest.problems)
        for at, key in keys.items()
        if at != header.roles.get(CAPTION)
    }
    for line, cells in _without_total(table, source, manifest.problems):
        entry = reader.entry(cells, source, f"line {line}")
        for at, key in keys.items():
            value = typed[at].get(cells[at]) if at in typed else cells[at] or None
            if value is not None:
                entry.item.metadata[key] = value
        yield entry


def metadata_keys(
    names: Sequence[str], taken: set[int], source: str, manifest: Manifest, *, lower: bool = False
) -> dict[int, str]:
    """Return a unique metadata key for each column position that is not `taken`."""
    keys: dict[int, str] = {}
    seen = {names[at] for at in taken}
    for at, name in enumerate(names):
        if at in taken:
            continue
        key = name.lower() if lower else name
        if name and (name in seen or key in seen):
            key = f"{key}_{at + 1}"
            message = f"A second column is called {brief(name)}. It is kept as {brief(key)}."
            manifest.note(source, message)
        keys[at] = key or f"column_{at + 1}"
        seen.add(key)
    return keys


def _survey(table: Table, source: str) -> tuple[list[dict[str, None]], int]:
    """Return each column's distinct values and a row count. Files, captions and ids are sampled."""
    roles = table.header.roles
    values: list[dict[str, None]] = [{} for _ in table.header.names]
    sampled = {roles.get(role) for role in (FILE, CAPTION, ID)}
    keys = [at for role, at in roles.items() if role in KEY_ROLES] or range(len(values))
    # A row of units or of totals is no item, and must not decide the type of a column.
    rows = (c for _, c in _without_total(table, source, []) if any(map(c.__getitem__, keys)))
    count = 0
    while batch := list(islice(rows, SAMPLE)):
        count += len(batch)
        for at, cells in enumerate(zip(*batch, strict=True)):
            if at not in sampled or len(values[at]) < SAMPLE:
                values[at].update(dict.fromkeys(filter(None, cells)))
        if all(at in sampled and len(each) >= SAMPLE for at, each in enumerate(values)):
            break
    return values, count


def _without_total(table: Table, source: str, problems: list[Problem]) -> Iterator[Row]:
    last, count, roles = None, 0, table.header.roles
    for row in table.rows(problems):
        if last:
            yield last
        last, count = row, count + 1
    if last:
        others = (last.cells[at] for role, at in roles.items() if at and role != SPLIT)
        is_total = _TOTAL.fullmatch(last.cells[0]) and all(map(_SUM.fullmatch, others))
        if count > 1 and is_total and 0 in map(roles.get, (FILE, ID, PICTURE_ID)):
            problems.append(Problem(f"{source} line {last.line}", "Skipped a row of totals."))
        else:
            yield last


def _typed_column(
    name: str, cells: Iterable[str], source: str, delimiter: str, problems: list[Problem]
) -> dict[str, Any]:
    """Map each distinct cell to its number, boolean or text. Missing values are left out."""
    distinct = [cell for cell in cells if cell]
    filled = [cell for cell in distinct if not _is_missing(cell)]
    values: dict[str, Any] = {cell: unicodedata.normalize("NFC", cell) for cell in distinct}
    message = None
    if filled and all(cell.lower() in _BOOLEANS for cell in filled):
        values = {cell: _BOOLEANS[cell.lower()] for cell in filled}
    elif filled and all(map(_LOCAL_DATE.fullmatch, filled)):
        message = (
            f"Dates such as {filled[0]} stay text. Write them as 2024-01-31 to have them in order."
        )
    elif filled:
        numbers, message = _numbers(filled, delimiter)
        values = numbers or values
    if message:
        problems.append(Problem(f"{source} column {brief(name)}", message))
    return values


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def _numbers(cells: list[str], delimiter: str) -> tuple[dict[str, Any] | None, str | None]:
    """Each cell's number if all have one, and what the user should know about the reading."""
    plain = [unicodedata.normalize("NFKC", cell).replace("−", "-") for cell in cells]
    by_point = [_number(cell, _COMMA_GROUPS, ".") for cell in plain]
    fits_point = None not in by_point
    # Spreadsheets that write a decimal comma separate their columns with semicolons.
    if not fits_point or delimiter == ";":
        by_comma = [_number(cell, _POINT_GROUPS, ",") for cell in plain]
        if None not in by_comma and not fits_point:
            return dict(zip(cells, by_comma, strict=True)), None
        if None not in by_comma and by_comma != by_point:
            doubt = next(filter(_EITHER_WAY.fullmatch, plain), plain[0])
            chosen = by_comma if "," in doubt else by_point
            return dict(zip(cells, chosen, strict=True)), (
                f"{doubt} was read as a fraction. If it means thousands, leave out the separator."
            )
    if fits_point:
        return dict(zip(cells, by_point, strict=True)), None
    words = [cell for cell, number in zip(cells, by_point, strict=True) if number is None]
    if len(words) < len(cells) / 2 and not any(map(str.isdigit, words)):
        return None, f"{brief(words[0])} is no number, so the column is text and takes no range."
    return None, None


def _number(cell: str, grouped: re.Pattern[str], mark: str) -> int | float | None:
    if grouped.fullmatch(cell):
        cell = "".join(char for char in cell if char in f"-0123456789{mark}")
    elif mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".")
    if not _NUMBER.fullmatch(cell):
        return None
    if cell.lstrip("-").isdigit():
        return int(cell) if len(cell.lstrip("-")) <= _MAX_DIGITS else None
    number = float(cell)
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 10**_MAX_DIGITS else number
