"""Give a column of cells one type, so that 2020 filters by range while 007 stays a code."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ssmh.datasets.dataset import Problem
from ssmh.errors import brief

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


def typed_column(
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
