"""Listing items: a page at a time, by id or by capture time, or a sample of them."""

from sqlite3 import Connection

import numpy as np

from ssmh.index.clauses import Every
from ssmh.index.filters import Filter
from ssmh.index.local import tables
from ssmh.index.local.database import AMONG, Database, as_json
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


class Listing:
    """The methods of `ItemStore` that list or count many items."""

    _database: Database

    def page(self, after: str | None, limit: int, conditions: Filter = ()) -> list[Stored]:
        """List the matching items whose ids come after `after`."""
        with self._database.reading() as db:
            return _by_id(db, after or "", limit, conditions)

    def newest(
        self, after: tuple[str, str] | None, limit: int, conditions: Filter = ()
    ) -> list[Stored]:
        """List the items that have a capture time, from the index of facets, and then the rest."""
        taken, item_id = after or (b"", "")  # SQLite orders a blob after all text.
        allowed, values = as_sql(Every(conditions))
        dated: list[Stored] = []
        with self._database.reading() as db:
            if taken != "":
                clause = (
                    "JOIN facets INDEXED BY facets_by_value USING (seq) "
                    "WHERE key = ? AND value > '' AND value <= ? AND (value < ? OR id > ?) "
                    f"AND value = {_TAKEN} AND {allowed} ORDER BY value DESC, id LIMIT ?"
                )
                values = [TAKEN, taken, taken, item_id, *values, limit]
                dated, item_id = tables.select_stored(db, clause, values), ""
            return dated + _by_id(db, item_id, limit - len(dated), conditions, f"{_TAKEN} = ''")

    def count(self, conditions: Filter) -> int:
        """Count the matching items."""
        with self._database.reading(snapshot=False) as db:
            if not conditions:
                return tables.read_count(db)
            allowed, values = as_sql(Every(conditions))
            # This index spares reading the items themselves.
            rows = "items INDEXED BY items_by_labelled WHERE labelled IN (0, 1)"
            [(found,)] = db.execute(f"SELECT count(*) FROM {rows} AND {allowed}", values)
            return found

    def sample(self, limit: int, *, labelled: bool) -> list[Stored]:
        """Pick at most `limit` items evenly, in a time that does not grow with a large collection.

        Among many items, it seeks the first one after each of some points in the order of writing.
        Among few, it keeps those whose number hashes below a threshold.
        """
        with self._database.reading() as db:
            counts, points = tables.read_counts(db), limit
            count = counts.labelled if labelled else counts.items - counts.labelled
            seqs: list[int] = []
            while len(seqs) < limit and SEEK_COST * points < count:
                points *= 2  # Where items were replaced or deleted, several points find the same.
                seqs = _at_points(db, points, labelled=labelled)[:limit]
            if len(seqs) < limit:
                share = f"(seq & 2147483647) * {_GOLDEN} & 4294967295 < ?2"
                values = (labelled, (limit << 32) // max(count, 1), limit)
                rows = db.execute(f"SELECT seq {_BY_LABELLED} AND {share} LIMIT ?3", values)
                seqs = [seq for (seq,) in rows]
            found = tables.select_stored(db, f"WHERE seq {AMONG}", [as_json(seqs)])
        return [each for each in found if not each.item.damaged]


def _by_id(
    db: Connection, after: str, limit: int, conditions: Filter, also: str = "true"
) -> list[Stored]:
    allowed, values = as_sql(Every(conditions))
    clause = f"WHERE id > ? AND {allowed} AND {also} ORDER BY id LIMIT ?"
    return tables.select_stored(db, clause, [after, *values, limit])


def _at_points(db: Connection, count: int, *, labelled: bool) -> list[int]:
    ends = f"SELECT (SELECT min(seq) {_BY_LABELLED}), (SELECT max(seq) {_BY_LABELLED})"
    [(first, last)] = db.execute(ends, [labelled])
    points = first + (np.arange(count) * _GOLDEN % 2**32 / 2**32 * (last - first)).astype(int)
    found = db.execute(
        f"SELECT (SELECT min(seq) {_BY_LABELLED} AND seq >= value) FROM json_each(?2) ORDER BY key",
        (labelled, as_json(points.tolist())),
    )
    return list(dict.fromkeys(seq for (seq,) in found))
