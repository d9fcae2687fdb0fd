"""Listing items a page at a time, by id or by capture time."""

from sqlite3 import Connection

from ssmh.index.filters import Filter, Value
from ssmh.index.local import tables
from ssmh.index.protocol import Stored
from ssmh.items import TAKEN

_CARD = "CAST(card AS TEXT)"
_TAKEN = (
    f"iif(json_type({_CARD}, '$.metadata.{TAKEN}') = 'text', "
    f"json_extract({_CARD}, '$.metadata.{TAKEN}'), '')"
)


def by_id(
    db: Connection, after: str, limit: int, conditions: Filter, also: str = "true"
) -> list[Stored]:
    allowed, values = _allowed(conditions)
    clause = f"WHERE id > ? AND {allowed} AND {also} ORDER BY id LIMIT ?"
    return tables.select_stored(db, clause, [after, *values, limit])


def newest(
    db: Connection, after: tuple[str, str] | None, limit: int, conditions: Filter
) -> list[Stored]:
    """The dated items come from the index of facets. The others follow."""
    taken, item_id = after or (b"", "")  # SQLite orders a blob after all text.
    dated: list[Stored] = []
    if taken != "":
        allowed, values = _allowed(conditions)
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


def _allowed(conditions: Filter) -> tuple[str, list[Value]]:
    clauses, values = ["true"], []
    for condition in conditions:
        test, operands = tables.facet_test(condition)
        clauses.append(f"seq IN (SELECT seq FROM facets WHERE key = ? AND {test})")
        values += [condition.key, *operands]
    return " AND ".join(clauses), values
