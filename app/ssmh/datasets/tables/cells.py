"""Lists of tags and labels in a cell, and the exact form in which an export writes any value."""

import ast
import json
import re
import warnings
from collections.abc import Sequence
from typing import Any

from ssmh.errors import InvalidInput
from ssmh.item_json import json_type

# In order of precedence: in "Paris, France; city" the comma belongs to a tag.
_SEPARATORS = (re.compile(r"[;；\r\n]"), re.compile(r"[,，、]"), re.compile(r"\|"))
_HASHTAGS = re.compile(r"#[^\s#]+(?:\s+#[^\s#]+)+")
_QUOTED = re.compile(r"""'[^'\\]*'|"[^"\\]*\"""")
_LIST_OF_TEXTS = re.compile(r"""\[\s*['"\]]""")
_MAX_LITERAL = 100_000  # Characters. Python's parser takes much memory for a longer cell.

_FORMULA_STARTS = "=+-@＝＋－＠"
_ESCAPED = (*_FORMULA_STARTS, "'")
# Where lists are separated by semicolons, a spreadsheet starts a new cell at each of them.
_HIDDEN_FORMULA = re.compile(rf";(?=[\s\\\"]*[{re.escape(_FORMULA_STARTS)}])")


def split_list(cell: str) -> list[str]:
    """Split a cell into the entries that it lists, without tidying them."""
    if cell[:1] == "[" and cell[-1:] == "]" and (entries := _literal_list(cell)) is not None:
        return entries
    for separator in _SEPARATORS:
        if len(entries := separator.split(cell)) > 1:
            return entries
    return cell.split() if _HASHTAGS.fullmatch(cell) else [cell]


def _literal_list(cell: str) -> list[str] | None:
    """A list as JSON has it, or as pandas writes a Python list or a NumPy array."""
    quoted = _QUOTED.findall(cell)
    if quoted and not _QUOTED.sub("", cell[1:-1]).strip(", \r\n"):
        return [entry[1:-1] for entry in quoted]
    entries = parse_value(cell)
    if isinstance(entries, str) and len(cell) <= _MAX_LITERAL:
        try:
            with warnings.catch_warnings(action="ignore"):
                entries = ast.literal_eval(cell)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            return None
    if isinstance(entries, list) and all(type(entry) in (str, int, float) for entry in entries):
        return [str(entry) for entry in entries]
    return None


def is_blank(value: Any) -> bool:
    """Whether a value is empty, null, or the NaN that pandas writes for an empty cell."""
    return value is None or value != value or (isinstance(value, str | list | dict) and not value)


def as_name(value: Any) -> Any:
    """Turn a number into the id, tag or label that it stands for. pandas writes class 3 as 3.0."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value) if isinstance(value, int | float) else value


def names_in(value: Any) -> list[str]:
    """The tags or labels in a cell or a record's field, untidied."""
    if isinstance(value, str):
        return [entry.strip() for entry in split_list(value)]
    return _strings(value, ("name", "label", "tag", "category", "categories"), "a tag or a label")


def captions_in(value: Any) -> list[str]:
    """The captions in a cell or a record's field, which may hold one or a list of them."""
    if isinstance(value, str):
        return parse_captions(value, exact=False) if value[:1] == "[" else [value] * bool(value)
    return _strings(value, ("raw", "caption", "text"), "a caption")


def _strings(value: Any, keys: Sequence[str], what: str) -> list[str]:
    """One value or a list of them, each bare or in an object under one of `keys`."""
    strings = []
    for entry in value if isinstance(value, list) else [value]:
        if isinstance(entry, dict):
            entry = next((entry[key] for key in keys if key in entry), entry)
        if isinstance(value, dict) and isinstance(entry, list):  # Arrow's way to list objects.
            return _strings(entry, (), what)
        if not is_blank(entry):
            if not isinstance(name := as_name(entry), str):
                raise InvalidInput(
                    "invalid_input", f"The value for {what} is {json_type(entry)}. Write a string."
                )
            strings.append(name)
    return strings


def parse_value(cell: str) -> Any:
    """Parse a cell as JSON. A cell that is not valid JSON is returned as text."""
    try:
        return json.loads(cell, parse_constant=int)  # `int` refuses NaN and Infinity.
    except (ValueError, RecursionError):
        return cell


def parse_text(cell: str) -> str:
    """Return a cell's text, unquoting it if it is a JSON string."""
    value = parse_value(cell) if cell.startswith('"') else cell
    return value if isinstance(value, str) else cell


def parse_captions(cell: str, *, exact: bool) -> list[str]:
    """Return the captions that a cell lists, or else its text as the only one.

    `exact` is for cells that an export wrote, where only JSON counts as a list.
    """
    if exact:
        listed = parse_value(cell) if cell.startswith("[") else None
    else:
        listed = _literal_list(cell) if _LIST_OF_TEXTS.match(cell) else None
    if (
        isinstance(listed, list)
        and (listed or not exact)
        and all(isinstance(text, str) for text in listed)
    ):
        return listed
    return [parse_text(cell) if exact else cell]


def format_captions(captions: Sequence[str]) -> str:
    """The inverse of `parse_captions` for an export."""
    cell = format_text(captions[0])
    return cell if parse_captions(cell, exact=True) == list(captions) else format_value(captions)


def format_value(value: Any) -> str:
    """The inverse of `parse_value`. Text is written bare unless that would change it."""
    if isinstance(value, str) and _is_bare(value) and parse_value(value) == value:
        return value
    spelled = _HIDDEN_FORMULA.sub(r"\\u003b", json.dumps(value, ensure_ascii=False))
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in spelled)


def format_text(text: str) -> str:
    """The inverse of `parse_text`."""
    return text if _is_bare(text) and parse_text(text) == text else format_value(text)


def format_list(entries: Sequence[str], tidied: Sequence[str]) -> str:
    """Join entries by semicolons if that reads back the same, and else write a JSON list."""
    cell = ";".join(entries)
    plain = _is_bare(cell) and cell[0] != "[" and split_list(cell) == list(entries) == list(tidied)
    return cell if plain or not entries else format_value(list(entries))


def _is_bare(text: str) -> bool:
    return text == text.strip() != "" and text.isprintable() and not _HIDDEN_FORMULA.search(text)


def escape_formula(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.startswith(_ESCAPED) else cell


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `escape_formula` added."""
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_ESCAPED) else cell
