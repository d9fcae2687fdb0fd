"""Facets as Milvus fields, and filters as Milvus expressions.

A user's text never reaches an expression: keys and values go in as hashes or as hex. The field
`terms` holds a hash of each key and value, for equality. The field `spans` holds the least and the
greatest value under each key, for ranges. An item with too many facets for these fields is marked
`crowded`. The few rows that the fields leave in doubt are read, and decided by `holds`.
"""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from hashlib import blake2b
from typing import Any, NamedTuple

import orjson

from ssmh.index import words
from ssmh.index.filters import AnyOf, Condition, Filter, Range, Value, facets
from ssmh.index.milvus.connection import MAX_ELEMENTS, MAX_TEXT_BYTES
from ssmh.items import Item

SPAN_DIGITS = 128  # Hex digits, so `spans` keeps the first 64 bytes of a string.


class Translation(NamedTuple):
    """A filter as two Milvus expressions, since Milvus cannot decide every row."""

    possible: str  # True of every row that matches.
    doubtful: str  # True of every possible row that does not match; empty if there can be none.


def facet_fields(item: Item) -> dict[str, Any]:
    """Return the fields `terms`, `spans` and `crowded` of an item's row."""
    found = facets(item)
    spans: dict[str, list[str]] = {}
    for key, value in found:
        if not isinstance(value, bytes):
            text = _sortable(value)[:SPAN_DIGITS]
            span = spans.setdefault(_span_name(key, _kind(value)), [text, text])
            span[:] = min(span[0], text), max(span[1], text)
    if len(found) > MAX_ELEMENTS or len(orjson.dumps(spans)) > MAX_TEXT_BYTES:
        return {"terms": [], "spans": {}, "crowded": True}
    return {
        "terms": sorted(_facet_hash(*facet) for facet in found),
        "spans": spans,
        "crowded": False,
    }


def translate(conditions: Filter, *, crowded: bool) -> Translation:
    """Turn a filter into expressions. `crowded` says whether any row may be marked so."""
    parts = [_translate_one(condition) for condition in conditions]
    possible = all_of(part.possible for part in parts)
    doubtful = [part.doubtful for part in parts]
    if crowded:
        possible = any_of([possible, "crowded == true"])
        doubtful.append("crowded == true")
    return Translation(possible, any_of(doubtful))


def holds(conditions: Filter, item: Item) -> bool:
    """Decide in Python whether an item meets all conditions."""
    found = facets(item)
    return all(
        any((each.key, value) in found for value in each.values)
        if isinstance(each, AnyOf)
        else any(_within(each, value) for key, value in found if key == each.key)
        for each in conditions
    )


def carrying(clause: words.Clause, negate: Callable[[str], str]) -> str:
    """Turn a clause on words into an expression. `negate` gives the opposite of an expression."""
    match clause:
        case words.RANKED:
            return "usable == true"
        case words.Every(parts):
            return all_of(carrying(part, negate) for part in parts) or "seq > 0"
        case words.Some(parts):
            terms = [part for part in parts if isinstance(part, int)]
            others = [carrying(part, negate) for part in parts if not isinstance(part, int)]
            listed = f"array_contains_any(words, {terms})" if terms else ""
            return any_of([listed, *others]) or "seq < 0"
        case words.Not(part):
            return negate(carrying(part, negate))
    return f"array_contains(words, {clause:d})"


def all_of(parts: Iterable[str]) -> str:
    """Join the expressions that are not empty by `and`."""
    return " and ".join(f"({part})" for part in parts if part)


def any_of(parts: Iterable[str]) -> str:
    """Join the expressions that are not empty by `or`."""
    return " or ".join(f"({part})" for part in parts if part)


def among(field: str, values: Iterable[int | str]) -> str:
    """Test that a field has one of these values. They must never be a user's text."""
    return f"{field} in {orjson.dumps(list(values)).decode()}"


def digest(text: str) -> int:
    """Hash text to 63 bits, which fit Milvus's signed integers."""
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest()) >> 1


def _translate_one(condition: Condition) -> Translation:
    if isinstance(condition, AnyOf):
        terms = [_facet_hash(condition.key, value) for value in condition.values]
        return Translation(f"array_contains_any(terms, {terms})" if terms else "seq < 0", "")
    span = f'spans["{_span_name(condition.key, _kind(condition.bounds[0][1]))}"]'
    least, greatest = f"{span}[0]", f"{span}[1]"
    start, stop = _interval(condition)
    # Values on both sides of the range say nothing of whether there is one inside it.
    doubts = [f'{least} < "{start}" and {greatest} >= "{stop}"'] if start and stop != "g" else []
    if max(len(start), len(stop)) >= SPAN_DIGITS:
        start, stop = start[:SPAN_DIGITS], stop[:SPAN_DIGITS] + "0"
        cut = [f'{greatest} == "{start}"', f'{least} == "{stop[:-1]}"']
        doubts = [f'{least} <= "{start}" and {greatest} >= "{stop[:-1]}"', *cut]
    return Translation(f'{greatest} >= "{start}" and {least} < "{stop}"', any_of(doubts))


def _interval(condition: Range) -> tuple[str, str]:
    """Return bounds such that a value is in range if `start <= _sortable(value) < stop`."""
    starts, stops = [""], ["g"]
    for name, bound in condition.bounds:
        # Hex comes in pairs of digits, so one more 0 lies between a value and all greater ones.
        edge = _sortable(bound) + ("0" if name in ("gt", "lte") else "")
        (starts if name in ("gt", "gte") else stops).append(edge)
    return max(starts), min(stops)


def _within(condition: Range, value: Value) -> bool:
    start, stop = _interval(condition)
    return _kind(value) == _kind(condition.bounds[0][1]) and start <= _sortable(value) < stop


def _sortable(value: Value) -> str:
    """Write a value as hex that sorts as values of its kind do, and is the same for 1 and 1.0."""
    if isinstance(value, str | bytes):
        return (value.encode() if isinstance(value, str) else value).hex()
    nearest = float(value) + 0.0  # Not -0.0.
    [bits] = struct.unpack(">Q", struct.pack(">d", nearest))
    bits ^= (1 << 64) - 1 if nearest < 0 else 1 << 63
    remainder = value - int(nearest) if isinstance(value, int) else 0  # Past 2**53, up to 512.
    return f"{bits:016x}{remainder + 0x8000:04x}"


def _kind(value: Value) -> str:
    return "text" if isinstance(value, str) else "word" if isinstance(value, bytes) else "number"


@lru_cache(1 << 10)
def _facet_hash(key: str, value: Value) -> int:
    return digest(f"{_kind(value)} {_sortable(value)} {key}")


@lru_cache(1 << 10)
def _span_name(key: str, kind: str) -> str:
    return f"k{digest(f'{kind} {key}'):x}"
