"""Filters, and the facets that they match. A facet is a key with one of an item's values for it."""

import operator
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from ssmh.errors import InvalidInput, brief
from ssmh.features import fold
from ssmh.index.clauses import Every, Not, Some, select_items
from ssmh.item_json import json_type
from ssmh.items import TAKEN, tidy_label

Value = str | int | float | bytes
"""A facet's value. JSON's true, false and null are held as bytes, since in Python True equals 1."""
Facets = set[tuple[str, Value]]

BOUNDS = {"gt": ">", "gte": ">=", "lt": "<", "lte": "<="}
_COMPARED = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
_CONSTANTS = {True: b"true", False: b"false", None: b"null"}
MAX_CONDITIONS, MAX_DEPTH = 32, 8  # Each condition costs a look-up, so a request may bring few.
MAX_PERIODS = 400  # In one list of days, months or years, each of which is a range.
_PERIOD = re.compile(r"\d{4}(-\d\d){0,2}")


@dataclass(frozen=True, slots=True)
class AnyOf:
    """A test that the key has one of these values."""

    key: str
    values: tuple[Value, ...]


@dataclass(frozen=True, slots=True)
class Range:
    """A test that the key has a value within bounds.

    The bounds are all numbers or all strings, and match only values of their own type.
    """

    key: str
    bounds: tuple[tuple[str, Value], ...]  # A key of BOUNDS, and its value.

    def __contains__(self, value: Value) -> bool:
        kind = str if isinstance(self.bounds[0][1], str) else int | float
        return isinstance(value, kind) and all(_COMPARED[n](value, end) for n, end in self.bounds)


@dataclass(frozen=True, slots=True)
class Exists:
    """A test that the key, or one nested in it, has any value."""

    key: str


@dataclass(frozen=True, slots=True)
class Ids:
    """A test that the item has one of these ids."""

    ids: tuple[str, ...]


Test: TypeAlias = AnyOf | Range | Exists | Ids
"""An item passes if any of its values under the key does."""
Condition: TypeAlias = Test | Every | Some | Not
Filter = tuple[Condition, ...]
"""All conditions must hold."""


def facets(card: Mapping[str, Any]) -> Facets:
    """Return every key and value that a filter can find an item by, given its card or a hit.

    Dots join nested keys.
    """
    found: Facets = {("labels", label) for label in card["labels"]}
    found.update(("tags", fold(tag)) for tag in card["tags"])
    for key, value in card["metadata"].items():
        if key not in ("labels", "tags"):
            found.update(_leaves(key, value))
    return found


def values_of(card: Mapping[str, Any], key: str) -> list[Value]:
    """List an item's values under one key."""
    return [value for own, value in facets(card) if own == key]


def holds(conditions: Filter, item_id: str, card: Mapping[str, Any]) -> bool:
    """Decide in Python whether an item meets all conditions."""
    found = facets(card)

    def passes(test: Test) -> bool:
        match test:
            case AnyOf(key, values):
                return any((key, value) in found for value in values)
            case Range():
                return any(key == test.key and value in test for key, value in found)
            case Exists():
                return any(f"{key}.".startswith(f"{test.key}.") for key, _ in found)
        return item_id in test.ids

    return select_items(Every(conditions), passes, True)


def as_text(value: Value) -> str:
    """Write a value as the key of a JSON object: a string as it is, and all else as JSON."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    return value.decode() if isinstance(value, bytes) else str(value)


def parse_filter(given: Any, max_values: int) -> Filter:
    """Check a filter that came as JSON, and return its conditions. None keeps every item."""
    return () if given is None or given == {} else _Parser(max_values).conditions(given, 1)


def checked_key(key: str) -> str:
    """Refuse a key that is no text, which JSON allows."""
    _operand("", key)
    return key


@dataclass
class _Parser:
    """Counts keys and values as it goes, so that a huge filter is refused before it is read."""

    max_values: int
    keys: int = 0
    values: int = 0

    def conditions(self, given: Any, depth: int) -> Filter:
        if not isinstance(given, dict) or not given:
            cause = "empty" if given == {} else json_type(given)
            raise _invalid(f"{'The' if depth == 1 else 'A nested'} filter is {cause}.")
        if depth > MAX_DEPTH:
            raise InvalidInput(
                "filter_too_deep", f"The filter is nested more than {MAX_DEPTH} deep. Flatten it."
            )
        tested = [value for key, value in given.items() if key not in ("$not", "$or", "$and")]
        self.keys += len(tested)
        self.values += sum(len(value) if isinstance(value, list) else 1 for value in tested)
        self._check_size()
        return tuple(self._condition(key, value, depth) for key, value in given.items())

    def _condition(self, key: str, given: Any, depth: int) -> Condition:
        if key == "$not":
            return Not(self._nested(given, depth))
        if key not in ("$or", "$and", "$ids"):
            return _test(checked_key(key), given)
        if not isinstance(given, list):
            raise _invalid(f"{key} is {json_type(given)}, but takes a list.")
        if key == "$ids":
            if not all(isinstance(each, str) for each in given):
                raise _invalid("$ids takes strings alone.")
            return Ids(tuple(map(checked_key, given)))
        self.keys += not given
        self._check_size()
        return (Some if key == "$or" else Every)(tuple(self._nested(f, depth) for f in given))

    def _nested(self, given: Any, depth: int) -> Condition:
        conditions = self.conditions(given, depth + 1)
        return conditions[0] if len(conditions) == 1 else Every(conditions)

    def _check_size(self) -> None:
        if self.values > self.max_values or self.keys > MAX_CONDITIONS:
            raise InvalidInput(
                "filter_too_large",
                f"The filter has at least {self.keys:,} keys and {self.values:,} values, but the "
                f"limits are {MAX_CONDITIONS} and {self.max_values:,} (SSMH_MAX_FILTER_VALUES). "
                "Send a smaller one.",
            )


def _test(key: str, given: Any) -> Condition:
    if not isinstance(given, dict):
        values = given if isinstance(given, list) else [given]
        return _any_of(key, [_operand(key, value) for value in values])
    if given.keys() == {"exists"} and isinstance(given["exists"], bool):
        return Exists(key) if given["exists"] else Not(Exists(key))
    if not given or not given.keys() <= BOUNDS.keys():
        raise _invalid(
            f"The condition for {brief(key)} has the keys {brief(list(given))}. It takes gt, gte, "
            "lt and lte, or else exists with true or false. Name a nested key with dots."
        )
    bounds = tuple((name, _operand(key, value)) for name, value in sorted(given.items()))
    if not any(all(isinstance(v, kind) for _, v in bounds) for kind in (str, int | float)):
        raise _invalid(f"The bounds for {brief(key)} must be all numbers or all strings.")
    # "~" sorts after every time of a day, and every day of a month.
    ends = ((n, f"{v!s}~" if n in ("gt", "lte") and _is_period(key, v) else v) for n, v in bounds)
    return Range(key, tuple(ends))


def _any_of(key: str, values: list[Value]) -> Condition:
    exact = AnyOf(key, tuple(value for value in values if not _is_period(key, value)))
    periods = [_test(key, {"gte": v, "lte": v}) for v in values if _is_period(key, v)]
    if len(periods) > MAX_PERIODS:
        raise _invalid(f"{len(periods):,} dates are listed, but the limit is {MAX_PERIODS}.")
    tests = [*periods, exact] if exact.values or not periods else periods
    return tests[0] if len(tests) == 1 else Some(tuple(tests))


def _is_period(key: str, value: Value) -> bool:
    """Whether the value is a day, a month or a year of capture, which stands for all of it."""
    return key == TAKEN and isinstance(value, str) and bool(_PERIOD.fullmatch(value))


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
        '{"labels": ["cat", "dog"], "year": {"gte": 2020}, "$not": {"sold": true}}.',
    )
