"""Searching a snapshot, in the order that `ranking` lays down."""

import numpy as np
from numpy.typing import NDArray

from ssmh.errors import InvalidInput
from ssmh.index import ranking
from ssmh.index.filters import Filter
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.connection import MAX_ROWS
from ssmh.index.milvus.snapshot import Snapshot
from ssmh.index.protocol import Codes, Hit, Ints, Query
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request
from ssmh.index.words import Clause, evaluate

DEEPEST = ranking.SHORTLIST * ranking.GROWTH**2  # The last shortlist that fits in one answer.
MAX_DOUBTFUL = 50_000


class Search:
    """One query's options, for any number of requests: a `ranking.Source` keyed by `seq`."""

    deepest = DEEPEST

    def __init__(self, snapshot: Snapshot, query: Query, ivf_threshold: int) -> None:
        if query.offset + query.k > DEEPEST:
            raise InvalidInput(
                "too_many_results",
                f"k plus offset is {query.offset + query.k:,}, but with Milvus the limit is "
                f"{DEEPEST:,}. Narrow the search with a filter.",
            )
        self._snapshot = snapshot
        self._query = query
        self._seen: dict[int, rows.Vector] = {}
        self.space = snapshot.space
        # A few probes could miss every item that a narrow filter keeps.
        self.approximate = not query.filter and snapshot.state.head >= ivf_threshold
        parts = [f"{rows.ranked_field(snapshot.space, query.target)} == true"]
        if query.exclude is not None:
            own = snapshot.find([query.exclude], ["seq"])
            parts.append(expressions.not_among("seq", [row["seq"] for row in own]))
        if query.filter:
            parts.append(_matching(snapshot, query.filter))
        self._where = expressions.all_of(parts)

    def hits(self, request: Request) -> list[Hit]:
        """Raises KeyError if a later write has removed a hit, and the read is then made again."""
        self._seen.clear()
        page = ranking.page(self, request, self._query)
        shown = self._snapshot.having("seq", [hit.key for hit in page], ["seq", "card"])
        found = {row["seq"]: (rows.id_of(row), "".join(row["card"])) for row in shown}
        return [hit.shown(*found[hit.key]) for hit in page]

    def shortlist(self, request: Request, count: int, clause: Clause) -> tuple[Ints, int]:
        return self.nearest(request.probe, count, clause, exact=count > ranking.SHORTLIST), count

    def nearest(self, code: Codes, count: int, clause: Clause, *, exact: bool) -> Ints:
        where = expressions.all_of([self._where, self._snapshot.carrying(clause)])
        exact = exact or not self.approximate
        found = self._nearest(code.tobytes(), count, where, exact=exact)
        if len(found) < count and not exact:  # The probed cells hold too few.
            return self._nearest(code.tobytes(), count, where, exact=True)
        return found

    def codes(self, keys: Ints) -> Codes:
        return rows.codes_of([self._seen[key] for key in keys.tolist()], self.space)

    def embeddings(self, keys: Ints) -> Embeddings:
        return rows.embeddings_of([self._seen[key] for key in keys.tolist()], self.space)

    def meeting(self, keys: Ints, clause: Clause) -> NDArray[np.bool_]:
        terms = [self._seen[key].terms for key in keys.tolist()]

        def carriers(term: int) -> NDArray[np.bool_]:
            return np.array([term in own for own in terms], bool)

        return evaluate(clause, carriers, np.ones(len(keys), bool))

    def _nearest(self, code: bytes, count: int, wanted: str, *, exact: bool) -> Ints:
        """The first `count` by distance and then by number, however Milvus cuts ties.

        If an answer ends among the ties for the last place, any that it left out and that belong
        here are older than the last one taken. So ask again for older rows, until none can hide.
        """
        limit = min(count + max(count // 2, 100), MAX_ROWS)
        best: list[tuple[int, int]] = []
        where = wanted
        while True:
            answer = self._snapshot.nearest(code, where, ["seq", "vector"], limit, exact=exact)
            found = {(distance, row["seq"]): row for distance, row in answer}
            best = sorted({*best, *found})[:count]
            for pair in found.keys() & best:
                self._seen[pair[1]] = rows.vector_of(found[pair], self.space)
            if len(found) < limit or max(found)[0] > best[-1][0]:
                return np.array([seq for _, seq in best], np.int64)
            where = f"{wanted} and seq < {best[-1][1]}"
            limit = min(2 * limit, MAX_ROWS)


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
