"""Listing items a page at a time, by id or by capture time."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice

from ssmh.index import records
from ssmh.index.filters import Filter
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.connection import Row
from ssmh.index.milvus.snapshot import Snapshot


def by_id(now: Snapshot, after: str | None, limit: int, conditions: Filter) -> list[Row]:
    start = f"{rows.key_prefix(after)}g" if after else ""  # Past every number in hex.
    if not conditions:
        return list(now.by_id("", rows.STORED_FIELDS, limit, start))
    return list(islice(_matching(now, conditions, rows.STORED_FIELDS, start), limit))


def newest(
    now: Snapshot, after: tuple[str, str] | None, limit: int, conditions: Filter
) -> Sequence[Row]:
    """Milvus cannot sort, so each page reads every matching item."""
    dated = (
        (records.taken_of(rows.item_of(row).metadata), row)
        for row in _matching(now, conditions, rows.STORED_FIELDS)
    )
    if after:
        time, item_id = after
        dated = (
            (t, row) for t, row in dated if t < time or (t == time and rows.id_of(row) > item_id)
        )
    # Rows come in the order of their ids, which ties keep.
    return [row for _, row in heapq.nlargest(limit, dated, key=lambda pair: pair[0])]


def _matching(
    now: Snapshot, conditions: Filter, fields: Sequence[str], start: str = ""
) -> Iterator[Row]:
    where = (
        expressions.translate(conditions, crowded=now.state.crowded).possible if conditions else ""
    )
    found = now.by_id(where, fields, now.state.head, start)
    return (
        row for row in found if not conditions or expressions.holds(conditions, rows.item_of(row))
    )
