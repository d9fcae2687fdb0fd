"""Listing items: a page at a time, by id or by capture time, or a sample of them."""

from sqlite3 import Connection

import numpy as np
import orjson

from ssmh.index.clauses import Every
from ssmh.index.filters import Filter
from ssmh.index.local import tables
from ssmh.index.local.matches import as_sql
from ssmh.index.protocol import Stored
from ssmh.items import TAKEN

SEEK_COST = 8  # A seek in an index takes as long as passing about so many entries.
_GOLDEN = 2654435761  # The golden ratio in 32 bits. Its multiples spread evenly, with no period.
_BY_LABELLED = "FROM items INDEXED BY items_by_labelled WHERE labelled = ?1"
_CARD = "CAST(card AS TEXT)"
_TAKEN = (
    f"iif(json_valid({_CARD}) AND json_type({_CARD}, '$.metadata.{TAKEN}') = 'text', "
    f"json_extract({_CARD}, '$.metadata.{TAKEN}'), '')"
)


def by_id(
    db: Connection, after: str, limit: int, conditions: Filter, also: str = "true"
) -> list[Stored]:
    """List the matching items whose ids come after `after`. `also` is one more SQL condition."""
    allowed, values = as_sql(Every(conditions))
    clause = f"WHERE id > ? AND {allowed} AND {also} ORDER BY id LIMIT ?"
    return tables.select_stored(db, clause, [after, *values, limit])


def newest(
    db: Connection, after: tuple[str, str] | None, limit: int, conditions: Filter
) -> list[Stored]:
    """List the items that have a capture time, from the index of facets, and then the others."""
    taken, item_id = after or (b"", "")  # SQLite orders a blob after all text.
    dated: list[Stored] = []
    if taken != "":
        allowed, values = as_sql(Every(conditions))
        clause = (
            "JOIN facets INDEXED BY facets_by_value USING (seq) "
            "WHERE key = ? AND value > '' AND value <= ? AND (value < ? OR id > ?) "
            f"AND value = {_TAKEN} AND {allowed} ORDER BY value DESC, id LIMIT ?"
        )
        dated = tables.select_stored(db, clause, [TAKEN, taken, taken, item_id, *values, limit])
        item_id = ""
    if len(dated) == limit:
        return dated
    return dated + by_id(db, item_id, limit - len(dated), conditions, f"{_TAKEN} = ''")


def count(db: Connection, conditions: Filter) -> int:
    """Count the matching items."""
    allowed, values = as_sql(Every(conditions))
    # This index spares reading the items themselves.
    rows = "items INDEXED BY items_by_labelled WHERE labelled IN (0, 1)"
    [(found,)] = db.execute(f"SELECT count(*) FROM {rows} AND {allowed}", values)
    return found


def sample(db: Connection, limit: int, *, labelled: bool) -> list[Stored]:
    """Pick at most `limit` items evenly, in a time that does not grow with a large collection.

    Among many items, it seeks the first one after each of some points in the order of writing.
    Among few, it keeps those whose number hashes below a threshold.
    """
    counts = tables.read_counts(db)
    count, points = counts.labelled if labelled else counts.items - counts.labelled, limit
    seqs: list[int] = []
    while len(seqs) < limit and SEEK_COST * points < count:
        points *= 2  # Where items were replaced or deleted, several points find the same one.
        seqs = _at_points(db, points, labelled=labelled)[:limit]
    if len(seqs) < limit:
        share = f"(seq & 2147483647) * {_GOLDEN} & 4294967295 < ?2"
        values = (labelled, (limit << 32) // max(count, 1), limit)
        seqs = [
            seq for (seq,) in db.execute(f"SELECT seq {_BY_LABELLED} AND {share} LIMIT ?3", values)
        ]
    listed = orjson.dumps(seqs).decode()
    return tables.select_stored(db, "WHERE seq IN (SELECT value FROM json_each(?))", [listed])


def _at_points(db: Connection, count: int, *, labelled: bool) -> list[int]:
    ends = f"SELECT (SELECT min(seq) {_BY_LABELLED}), (SELECT max(seq) {_BY_LABELLED})"
    [(first, last)] = db.execute(ends, [labelled])
    points = first + (np.arange(count) * _GOLDEN % 2**32 / 2**32 * (last - first)).astype(int)
    found = db.execute(
        f"SELECT (SELECT min(seq) {_BY_LABELLED} AND seq >= value) FROM json_each(?2) ORDER BY key",
        (labelled, orjson.dumps(points.tolist()).decode()),
    )
    return list(dict.fromkeys(seq for (seq,) in found))
