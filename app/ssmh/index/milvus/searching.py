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
        """Raises KeyError if a later write has removed a hit, and the read is then made again."""
        seen: dict[int, Row] = {}

        def score(seqs: Ints) -> Floats:
            packed = rows.embeddings_of([seen[seq] for seq in seqs.tolist()], self._snapshot.space)
            return records.scores(packed, embedding, cosine=self._query.cosine)

        size = ranking.first_tier(self._query, SHORTLIST, approximate=not self._exact)
        scan = partial(self._nearest, code, seen, exact=True)
        found = self._nearest(code, seen, size, exact=self._exact)
        if len(found.keys) < size and not self._exact:
            found = scan(size)
        page = ranking.page(self._query, self._snapshot.space.bits, size, found, scan, score)
        shown = self._snapshot.having("seq", [seq for seq, _, _ in page], ["seq", "card"])
        by_seq = {row["seq"]: row for row in shown}
        return [
            {"id": rows.id_of(by_seq[seq]), "distance": distance, "score": value}
            | orjson.loads("".join(by_seq[seq]["card"]))
            for seq, distance, value in page
        ]

    def _nearest(
        self, code: bytes, seen: dict[int, Row], count: int, *, exact: bool
    ) -> ranking.Nearest:
        """The first `count` by distance and then by number, however Milvus cuts ties.

        If an answer ends among the ties for the last place, any that it left out and that belong
        here are older than the last one taken. So ask again for older rows, until none can hide.
        """
        fields = ["seq", "embedding"] if self._query.rescore else ["seq"]
        limit = min(count + max(count // 2, 100), MAX_ROWS)
        best: list[tuple[int, int]] = []
        where = self._where
        while True:
            answer = self._snapshot.nearest(code, where, fields, limit, exact=exact)
            found = {(distance, row["seq"]): row for distance, row in answer}
            best = sorted({*best, *found})[:count]
            seen.update((pair[1], found[pair]) for pair in best if pair in found)
            if len(found) < limit or max(found)[0] > best[-1][0]:
                distances, seqs = np.array(best, np.int64).reshape(-1, 2).T
                return ranking.Nearest(seqs, distances)
            where = f"{self._where} and seq < {best[-1][1]}"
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
