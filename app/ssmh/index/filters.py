"""Filters, and the facets that they match. A facet is a key with one of an item's values for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ssmh.errors import InvalidInput, brief
from ssmh.features import fold
from ssmh.item_json import json_type
from ssmh.items import Item, tags_of, tidy_label

Value = str | int | float | bytes
"""A facet's value. JSON's true, false and null are held as bytes, since in Python True equals 1."""

BOUNDS = {"gt": ">", "gte": ">=", "lt": "<", "lte": "<="}
_CONSTANTS = {True: b"true", False: b"false", None: b"null"}


@dataclass(frozen=True, slots=True)
class AnyOf:
    """A condition that the key has one of these values."""

    key: str
    values: tuple[Value, ...]


@dataclass(frozen=True, slots=True)
class Range:
    """A condition that the key has a value within bounds.

    The bounds are all numbers or all strings, and match only values of their own type.
    """

    key: str
    bounds: tuple[tuple[str, Value], ...]  # A key of BOUNDS, and its value.


Condition = AnyOf | Range
Filter = tuple[Condition, ...]
"""All conditions must hold. One holds if any of an item's values under its key meets it."""

MAX_CONDITIONS = 32  # Each condition costs a look-up, so a request may bring only so many.


def facets(item: Item) -> set[tuple[str, Value]]:
    """Return every key and value that a filter can find `item` by. Dots join nested keys."""
    found: set[tuple[str, Value]] = {("labels", label) for label in item.labels}
    for given in item.inputs.values():
        found.update(("tags", fold(tag)) for tag in tags_of(given))
    for key, value in item.metadata.items():
        if key not in ("labels", "tags"):
            found.update(_leaves(key, value))
    return found


def parse_filter(given: Any, max_values: int) -> Filter:
    """Check a filter that came as JSON, and return its conditions. None keeps every item."""
    if given is None:
        return ()
    if not isinstance(given, dict):
        raise _invalid(f"The filter is {json_type(given)}.")
    count = sum(len(value) if isinstance(value, list) else 1 for value in given.values())
    if count > max_values or len(given) > MAX_CONDITIONS:
        raise InvalidInput(
            "filter_too_large",
            f"The filter has {len(given):,} keys and {count:,} values, but the limits are "
            f"{MAX_CONDITIONS} and {max_values:,} (SSMH_MAX_FILTER_VALUES). Send a smaller one.",
        )
    return tuple(_condition(key, value) for key, value in given.items())


def _condition(key: str, given: Any) -> Condition:
    _operand("", key)
    if not isinstance(given, dict):
        values = given if isinstance(given, list) else [given]
        return AnyOf(key, tuple(_operand(key, value) for value in values))
    if not given or not given.keys() <= BOUNDS.keys():
        raise _invalid(
            f"The range for {brief(key)} has the keys {brief(list(given))}; it takes gt, gte, lt "
            "and lte. Name a nested key with dots."
        )
    bounds = tuple((name, _operand(key, value)) for name, value in sorted(given.items()))
    if not any(all(isinstance(v, kind) for _, v in bounds) for kind in (str, int | float)):
        raise _invalid(f"The bounds for {brief(key)} must be all numbers or all strings.")
    return Range(key, bounds)


def _operand(key: str, value: Any) -> Value:
    if isinstance(value, dict | list):
        raise _invalid(f"A value for {brief(key)} is {json_type(value)}.")
    if key in ("labels", "tags") and type(value) is int:
        value = str(value)
    if isinstance(value, str):
        if value.encode(errors="replace").decode() != value:
            raise _invalid(f"{brief(value)} is not valid Unicode.")
        return fold(value) if key == "tags" else tidy_label(value) if key == "labels" else value
    if isinstance(value, int | float) and not abs(value) < 1e308:
        raise _invalid(f"A value for {brief(key)} is not a finite number.")
    return _value(value)


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Value]]:
    if isinstance(value, dict):
        for inner, nested in value.items():
            yield from _leaves(f"{key}.{inner}", nested)
    elif isinstance(value, list):
        for element in value:
            yield from _leaves(key, element)
    else:
        yield key, _value(value)


def _value(value: str | float | None) -> Value:
    if value is None or isinstance(value, bool):
        return _CONSTANTS[value]
    if isinstance(value, int) and value.bit_length() > 63:
        return float(value)
    return value


def _invalid(cause: str) -> InvalidInput:
    return InvalidInput(
        "invalid_filter",
        f"{cause} A filter maps each key to a value, a list of values or a range, as in "
        '{"labels": ["cat", "dog"], "year": {"gte": 2020}}.',
    )
