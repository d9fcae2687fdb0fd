"""Searching a snapshot, in the order that `ranking` lays down."""

from functools import partial

import numpy as np
import orjson

from ssmh.errors import InvalidInput
from ssmh.index import ranking, records
from ssmh.index.filters import Filter
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.connection import MAX_ROWS, Row
from ssmh.index.milvus.snapshot import Snapshot
from ssmh.index.protocol import Floats, Hit, Ints, Query

SHORTLIST = 1000
DEEPEST = SHORTLIST * ranking.GROWTH**2  # The last tier that fits in one of Milvus's answers.
MAX_DOUBTFUL = 50_000


class Search:
    """One query's options, for any number of codes."""

    def __init__(self, snapshot: Snapshot, query: Query, ivf_threshold: int) -> None:
        if query.offset + query.k > DEEPEST:
            raise InvalidInput(
                "too_many_results",
                f"k plus offset is {query.offset + query.k:,}, but with Milvus the limit is "
                f"{DEEPEST:,}. Narrow the search with a filter.",
            )
        self._snapshot = snapshot
        self._query = query
        # A few probes could miss every item that a narrow filter keeps.
        self._exact = query.exact or bool(query.filter) or snapshot.state.head < ivf_threshold
        parts = [f"{rows.ranked_field(snapshot.space, query.target)} == true"]
        if query.exclude is not None:
            own = snapshot.find([query.exclude], ["seq"])
            parts.append(expressions.not_among("seq", [row["seq"] for row in own]))
        if query.filter:
            parts.append(_matching(snapshot, query.filter))
        self._where = expressions.all_of(parts)

    def hits(self, code: bytes, embedding: Floats) -> list[Hit]:
        size = ranking.first_tier(self._query, SHORTLIST, approximate=not self._exact)
        found = self._nearest(code, size, exact=self._exact)
        if len(found.keys) < size and not self._exact:
            found = self._nearest(code, size, exact=True)
        page = ranking.page(
            self._query,
            self._snapshot.space.bits,
            size,
            found,
            scan=partial(self._nearest, code, exact=True),
            score=partial(self._scores, embedding),
        )
        shown = self._fetch([seq for seq, _, _ in page], "card")
        return [
            {"id": rows.id_of(row), "distance": distance, "score": score}
            | orjson.loads("".join(row["card"]))
            for row, (_, distance, score) in zip(shown, page, strict=True)
        ]

    def _nearest(self, code: bytes, count: int, *, exact: bool) -> ranking.Nearest:
        """The first `count` by distance and then by number, however Milvus cuts ties.

        If an answer ends among the ties for the last place, any that it left out and that belong
        here are older than the last one taken. So ask again for older rows, until none can hide.
        """
        limit = min(count + max(count // 2, 100), MAX_ROWS)
        best: list[tuple[int, int]] = []
        where = self._where
        while True:
            found = self._snapshot.nearest(code, where, limit, exact=exact)
            best = sorted({*best, *found})[:count]
            if len(found) < limit or max(found)[0] > best[-1][0]:
                distances, seqs = np.array(best, np.int64).reshape(-1, 2).T
                return ranking.Nearest(seqs, distances)
            where = f"{self._where} and seq < {best[-1][1]}"
            limit = min(2 * limit, MAX_ROWS)

    def _scores(self, embedding: Floats, seqs: Ints) -> Floats:
        found = self._fetch(seqs.tolist(), "embedding")
        return records.scores(rows.embeddings_of(found), embedding) if found else embedding[:0]

    def _fetch(self, seqs: list[int], field: str) -> list[Row]:
        """Raises KeyError if a later write has removed one, and the read is then made again."""
        found = {row["seq"]: row for row in self._snapshot.having("seq", seqs, ["seq", field])}
        return [found[seq] for seq in seqs]


def _matching(snapshot: Snapshot, conditions: Filter) -> str:
    """An expression that is true of exactly the items that the filter keeps."""
    possible, doubtful = expressions.translate(conditions, crowded=snapshot.state.crowded)
    if not doubtful:
        return possible
    where, rejected = expressions.all_of([possible, doubtful]), []
    for count, row in enumerate(snapshot.by_id(where, rows.ITEM_FIELDS, MAX_DOUBTFUL + 1)):
        if count == MAX_DOUBTFUL:
            raise InvalidInput(
                "filter_too_costly",
                f"More than {MAX_DOUBTFUL:,} items have a list with values on both sides of this "
                "range, and Milvus cannot look inside it. Add a condition, or list the values.",
            )
        if not expressions.holds(conditions, rows.item_of(row)):
            rejected.append(row["seq"])
    return expressions.all_of([possible, expressions.not_among("seq", rejected)])
