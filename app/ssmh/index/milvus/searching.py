"""Searching a collection, in the order that `ranking` lays down."""

from collections.abc import Sequence
from functools import cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats, Ints
from ssmh.errors import InvalidInput
from ssmh.index import ranking, records
from ssmh.index.aims import Aim
from ssmh.index.candidates import Candidates
from ssmh.index.clauses import select_items
from ssmh.index.filters import Filter, Value, holds, values_of
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.collection import ITEMS
from ssmh.index.milvus.connection import LISTS, MAX_ROWS, PROBES, Row
from ssmh.index.milvus.counting import Counted
from ssmh.index.protocol import Codes, Page, Query
from ssmh.index.records import Embeddings
from ssmh.index.scoring import Request
from ssmh.index.words import Clause

MAX_CANDIDATES = 16_000  # About the longest shortlist that fits in one answer from Milvus.
READ_PER_CANDIDATE = 32  # The probed cells hold at least so many items for each that is sought.
MAX_DOUBTFUL = 50_000  # Each such item is fetched and checked here, so their number is bounded.


class Search:
    """A `CandidateSource` for one query's options. Its keys are the rows' `seq`."""

    max_candidates = MAX_CANDIDATES

    def __init__(self, items: Counted, query: Query, ivf_threshold: int) -> None:
        if query.offset + query.k > MAX_CANDIDATES:
            raise InvalidInput(
                "too_many_results",
                f"k plus offset is {query.offset + query.k:,}, but with Milvus the limit is "
                f"{MAX_CANDIDATES:,}. Narrow the search with a filter.",
            )
        self._items, self._query, self.space = items, query, items.space
        self._carrying, self._count = cache(items.carrying), cache(items.count)
        self._seen: dict[int, tuple[str, rows.SearchData]] = {}
        self._seqs: dict[str, int] = {}
        self._ivf_threshold = ivf_threshold
        ranked = f"{rows.ranked_field(items.space, query.target)} == true"
        self._where = expressions.all_of([ranked, matching(items, query.conditions)])

    def hits(self, request: Request) -> Page:
        """Return a page of hits. An item that is deleted during the search is left out."""
        self._seen.clear()
        self._seqs.clear()
        ranked, match_count, facets = ranking.page(self, request, self._query)
        page = {self._seen[hit.key][0]: hit for hit in ranked}
        found = self._items.find(list(page), ["card"], ITEMS)
        hits = (
            page[row["key"]].as_hit(rows.id_of(row), "".join(row["card"]).encode()) for row in found
        )
        return Page(filter(None, hits), match_count, facets)

    def count(self, clause: Clause) -> int:
        return self._count(self._meeting(clause))

    def sample(self, clause: Clause, count: int) -> Ints:
        """Take the items with the lowest handles, which are hashes of 63 bits."""
        share = min(count / max(self.count(clause), 1), 1)
        where = f"{self._meeting(clause)} and handle <= {min(int(share * 2**63), 2**63 - 1)}"
        found = self._items.query(where, ["vector"], min(2 * count, MAX_ROWS))
        return np.array([self._remember(row["key"], row["vector"]) for row in found], np.int64)

    def values(self, keys: Ints, name: str) -> list[list[Value]]:
        found = self._rows(keys, ["card"])
        return [values_of(rows.card_of(row), name) if row else [] for row in found]

    def features(self, keys: Ints) -> list[Floats | None]:
        found, target = self._rows(keys, rows.ITEM), self._query.target
        return [records.features_of(rows.item_of(row), target) if row else None for row in found]

    def moments(self, keys: Ints) -> None:
        return None

    def frame_features(self, keys: Ints) -> list[Floats | None]:
        return self.features(keys)

    def shortlist(self, aim: Aim, count: int, clause: Clause) -> Candidates:
        probes = self._probes(count, clause)
        keys = self._best(np.pad(aim.gradient, (0, self.space.bits)), count, clause, probes)
        return Candidates(keys, complete=len(keys) < count and probes == LISTS)

    def nearest(self, code: Codes, count: int, clause: Clause) -> Ints:
        vector = np.pad(rows.signs(code.tobytes()), (self.space.point_width, 0))
        return self._best(vector, count, clause, LISTS, code)

    def codes(self, keys: Ints) -> Codes:
        return rows.unpack_vectors(self._vectors(keys), self.space)[0]

    def embeddings(self, keys: Ints) -> Embeddings:
        return rows.unpack_vectors(self._vectors(keys), self.space)[1]

    def satisfying(self, keys: Ints, clause: Clause) -> NDArray[np.bool_]:
        packed = [vector.terms for vector in self._vectors(keys)]
        terms = np.frombuffer(b"".join(packed), "<i8")
        owners = np.arange(len(keys)).repeat([len(each) // 8 for each in packed])

        def carriers(term: int) -> NDArray[np.bool_]:
            return np.bincount(owners[terms == term], minlength=len(keys)) > 0

        return select_items(clause, carriers, np.ones(len(keys), bool))

    def _rows(self, keys: Ints, fields: Sequence[str]) -> list[Row | None]:
        wanted = [self._seen[key][0] for key in keys.tolist()]
        found = {row["key"]: row for row in self._items.find(wanted, fields, ITEMS)}
        return list(map(found.get, wanted))

    def _meeting(self, clause: Clause) -> str:
        return expressions.all_of([self._where, self._carrying(clause)])

    def _remember(self, key: str, text: str) -> int:
        if key not in self._seqs:  # If it is rewritten meanwhile, it is still one item.
            vector = rows.vector_of(text, self.space)
            self._seqs[key], self._seen[vector.seq] = vector.seq, (key, vector)
        return self._seqs[key]

    def _vectors(self, keys: Ints) -> list[rows.SearchData]:
        return [self._seen[key][1] for key in keys.tolist()]

    def _probes(self, count: int, clause: Clause) -> int:
        """Choose how many cells to read. A narrow search needs all, since any may hold its best."""
        if self._query.exact or self._items.connection.index_type == "FLAT":
            return LISTS
        if (found := self.count(clause)) < max(self._ivf_threshold, self._items.size() / 2):
            return LISTS
        return min(max(PROBES, LISTS * READ_PER_CANDIDATE * count // found), LISTS)

    def _best(
        self, vector: Floats, count: int, clause: Clause, probes: int, code: Codes | None = None
    ) -> Ints:
        """Return the largest dot products' keys, or those nearest to `code`. Older ones win ties.

        Milvus breaks ties as it likes. If its answer ends among the ties for the last place, any
        that it wrongly left out are older than the last one taken. So this asks again for older
        rows, until none can be missing.
        """
        spare = 8 if code is None else max(count // 2, 100)  # Distances tie far more often.
        limit, where = min(count + spare, MAX_ROWS), self._meeting(clause)
        costs: dict[int, float] = {}
        while True:
            answer = self._items.search(vector, where, limit, probes)
            keys = np.array([self._remember(key, text) for _, key, text in answer], np.int64)
            found = [-product for product, _, _ in answer]
            if code is not None:  # An index may have rounded the products.
                found = np.bitwise_count(self.codes(keys) ^ code).sum(axis=1).tolist()
            costs.update(zip(keys.tolist(), found, strict=True))
            best = sorted(zip(costs.values(), costs, strict=True))[:count]
            if len(answer) < limit or max(found) > best[-1][0]:
                return np.array([seq for _, seq in best], np.int64)
            where = f"{self._meeting(clause)} and seq < {best[-1][1]}"
            limit = min(2 * limit, MAX_ROWS)


def matching(items: Counted, conditions: Filter) -> str:
    """Return an expression that is true of exactly the items that the filter keeps."""
    if not conditions:
        return ""
    crowded = items.is_crowded()
    possible, doubtful = expressions.translate(conditions, items.opposite, crowded=crowded)
    if not doubtful:
        return possible
    listing = items.listing(expressions.all_of([ITEMS, possible, doubtful]))
    listed = list(islice(listing, MAX_DOUBTFUL + 1))
    if len(listed) > MAX_DOUBTFUL:
        raise InvalidInput(
            "filter_too_costly",
            f"More than {MAX_DOUBTFUL:,} items have a list with values on both sides of this "
            "range, and Milvus cannot look inside it. Add a condition, or list the values.",
        )
    found = items.load(listed, ("seq", "card"))
    rejected = [r["seq"] for r in found if not holds(conditions, rows.id_of(r), rows.card_of(r))]
    return expressions.all_of([possible, f"seq not in {rejected}" if rejected else ""])
