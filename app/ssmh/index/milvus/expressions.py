"""Facets as Milvus fields, and filters as Milvus expressions.

A user's text never reaches an expression: keys and values go in as hashes or as hex. The field
`terms` holds a hash of each key, alone and with each value. The field `spans` holds the least and
the greatest value under each key, for ranges. An item with too many facets for these fields is
marked `crowded`. The few rows that the fields leave in doubt are read, and decided in Python.
"""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from hashlib import blake2b
from itertools import accumulate, chain, starmap
from typing import Any, NamedTuple

import orjson

from ssmh.index import words
from ssmh.index.clauses import Every, Not, Some
from ssmh.index.filters import AnyOf, Condition, Exists, Facets, Filter, Ids, Range, Value
from ssmh.index.milvus.connection import MAX_ELEMENTS, MAX_TEXT_BYTES

Negate = Callable[[str], str]
"""Gives the opposite of an expression."""

SPAN_DIGITS = 128  # Hex digits, so `spans` keeps the first 64 bytes of a string.
_ALL, _NONE = "seq > 0", "seq < 0"


class Translation(NamedTuple):
    """A filter as two Milvus expressions, since Milvus cannot decide every row."""

    possible: str  # True of every row that matches.
    doubtful: str  # True of every possible row that does not match; empty if there can be none.


def facet_fields(found: Facets) -> dict[str, Any]:
    """Return the fields `terms`, `spans` and `crowded` of an item's row."""
    spans: dict[str, list[str]] = {}
    for key, value in found:
        if not isinstance(value, bytes):
            text = _sortable(value)[:SPAN_DIGITS]
            span = spans.setdefault(_span_name(key, _kind(value)), [text, text])
            span[:] = min(span[0], text), max(span[1], text)
    paths = (accumulate(key.split("."), "{}.{}".format) for key in {key for key, _ in found})
    terms = {*map(_key_hash, chain(*paths)), *starmap(_facet_hash, found)}
    if len(terms) > MAX_ELEMENTS or len(orjson.dumps(spans)) > MAX_TEXT_BYTES:
        return {"terms": [], "spans": {}, "crowded": True}
    return {"terms": sorted(terms), "spans": spans, "crowded": False}


def translate(conditions: Filter, negate: Negate, *, crowded: bool) -> Translation:
    """Turn a filter into expressions. `crowded` says whether any row may be marked so."""
    found = _translate(Every(conditions), negate)
    return Translation(*(any_of([each, "crowded == true"]) for each in found)) if crowded else found


def carrying(clause: words.Clause, negate: Negate) -> str:
    """Turn a clause on words into an expression."""
    match clause:
        case words.RANKED:
            return "usable == true"
        case Every(parts):
            return all_of(carrying(part, negate) for part in parts) or _ALL
        case Some(parts):
            terms = [part for part in parts if isinstance(part, int)]
            others = [carrying(part, negate) for part in parts if not isinstance(part, int)]
            listed = f"array_contains_any(words, {terms})" if terms else ""
            return any_of([listed, *others]) or _NONE
        case Not(part):
            return negate(carrying(part, negate))
    return f"array_contains(words, {clause:d})"


def key_of(item_id: str) -> str:
    """Write an id as a primary key, which is its UTF-8 in hex."""
    return item_id.encode(errors="surrogatepass").hex()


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


def _translate(condition: Condition, negate: Negate) -> Translation:
    match condition:
        case Every(parts) | Some(parts):
            found = [_translate(part, negate) for part in parts]
            join, neutral = (all_of, _ALL) if isinstance(condition, Every) else (any_of, _NONE)
            possible = join(each.possible for each in found) or neutral
            return Translation(possible, any_of(each.doubtful for each in found))
        case Not(Ids(ids)) if ids:  # Milvus Lite can do this one by itself.
            return Translation(among("key not", map(key_of, ids)), "")
        case Not(part):
            possible, doubtful = _translate(part, negate)
            return Translation(any_of([negate(possible), doubtful]), doubtful)
        case Ids(ids):
            return Translation(among("key", map(key_of, ids)) if ids else _NONE, "")
        case Exists(key):
            return Translation(f"array_contains(terms, {_key_hash(key)})", "")
        case AnyOf(key, values):
            terms = [_facet_hash(key, value) for value in values]
            return Translation(f"array_contains_any(terms, {terms})" if terms else _NONE, "")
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
def _key_hash(key: str) -> int:
    return digest(f"key {key}")


@lru_cache(1 << 10)
def _span_name(key: str, kind: str) -> str:
    return f"k{digest(f'{kind} {key}'):x}"
