"""The tags, labels or captions in a table's cell or a record's field, however they are listed."""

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
    if not isinstance(value, str):
        return _strings(value, ("raw", "caption", "text"), "a caption")
    listed = _literal_list(value) if value[:1] == "[" and _LIST_OF_TEXTS.match(value) else None
    return [value] * bool(value) if listed is None else listed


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
