"""Finding a query's candidates in a shard: a `ranking.CandidateSource` whose keys are the shard's rows."""

from collections.abc import Iterator

import faiss
import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ssmh.index.local.postings import as_rows, members
from ssmh.index.local.segment import pad
from ssmh.index.local.shard import Shard
from ssmh.index.protocol import Codes, Ints
from ssmh.index.ranking import SHORTLIST, union
from ssmh.index.scoring import Request
from ssmh.index.words import Clause, select_items

BROAD_SHARE = 0.1
"""From this share of the rows, filtering a search's hits beats copying the rows out to scan."""
ALWAYS_SCANNED = 5000
"""So few codes are scanned sooner than the inverted file is searched."""
FEWEST_CELLS = 8
"""For a dot product, the surest items of this many cells beat all those of fewer. On blends of
Corel5k's photos, that cuts the first hundred hits' loss of score to under half."""
_ROW_BITS = 40  # A distance and a row in one integer sort by distance, then by row.
_ROW_MASK = (1 << _ROW_BITS) - 1


class Gatherer:
    max_candidates = 1 << 32

    def __init__(self, shard: Shard, allowed: BitMap) -> None:
        faiss.omp_set_num_threads(1)
        self.space, self.approximate = shard.space, shard.approximate
        self.codes, self.embeddings = shard.codes, shard.embeddings
        self._shard, self._allowed = shard, allowed
        self._selected: dict[Clause, BitMap] = {}

    def select(self, clause: Clause) -> BitMap:
        if clause not in self._selected:
            self._selected[clause] = select_items(clause, self._shard.carriers, self._allowed)
        return self._selected[clause]

    def satisfying(self, keys: Ints, clause: Clause) -> NDArray[np.bool_]:
        return members(self.select(clause), keys)

    def nearest(self, code: Codes, count: int, clause: Clause, *, exact: bool) -> Ints:
        return self._nearest(code, count, self.select(clause), exact=exact)

    def shortlist(self, request: Request, count: int, clause: Clause) -> tuple[Ints, int]:
        """Among very many items the nearest codes are few of the best, since a query is unsure
        and the best items are not. So most candidates come from the cells that score best."""
        rows, code = self.select(clause), request.probe
        if not self.approximate or request.picture is not None or len(rows) < count:
            count //= 4 if self.approximate and len(rows) >= count else 1
            return self._nearest(code, count, rows, exact=count > SHORTLIST), count
        sought = count // 2 if request.words and len(request.words) <= 2 else count
        found = self._in_best_cells(request, sought, rows)
        # At first the cells do as well alone, but the tail is in none of them.
        if count > SHORTLIST or self._shard.tail.size:
            by_code = rows if count > SHORTLIST else self._in_tail(rows)
            found = union(
                found, self._nearest(code, count // 10, by_code, exact=True, strict=False)
            )
        # Too few means that most of them are in the tail.
        return (
            found if len(found) >= sought else self._nearest(code, sought, rows, exact=True)
        ), sought

    def _nearest(
        self, code: Codes, count: int, rows: BitMap, *, exact: bool, strict: bool = True
    ) -> Ints:
        """Unless `strict`, it gives fewer rather than scan."""
        if len(rows) <= count:
            return as_rows(rows)
        segment, query = self._shard.segment, pad(code[None])
        older = rows.range_cardinality(0, segment.size)
        found = self._searched(query, count, rows, older, exact=exact, strict=strict)
        if found is None:
            found = self._scanned(query, count, as_rows(rows))
        elif older < len(rows):
            recent = as_rows(self._in_tail(rows))
            found = np.concatenate([found, self._scanned(query, count, recent)])
        return np.sort(found)[:count] & _ROW_MASK

    def _in_tail(self, rows: BitMap) -> BitMap:
        first = self._shard.segment.size
        return rows & BitMap(range(first, first + self._shard.tail.size))

    def _searched(
        self, query: Codes, count: int, rows: BitMap, older: int, *, exact: bool, strict: bool
    ) -> Ints | None:
        """The nearest among the segment's `older` rows, or None if a scan is quicker or needed."""
        segment = self._shard.segment
        if older <= min(ALWAYS_SCANNED, max(segment.size - 1, 0)) or (
            strict and older < BROAD_SHARE * segment.size
        ):
            return None
        fetch = count + min(
            segment.size - older, int((2 * segment.size / older - 1) * count) * strict
        )
        if segment.inverted and self.approximate and not exact:
            distances, hits = segment.inverted.index.search(query, fetch)
        else:
            distances, hits = faiss.knn_hamming(query, segment.codes, min(fetch, segment.size))
        kept = hits[0] >= 0
        if older < segment.size:
            kept[kept] = members(rows, hits[0, kept])
        found = _keys(distances[0, kept], hits[0, kept])
        return None if strict and len(found) < min(count, older) else found

    def _scanned(self, query: Codes, count: int, rows: Ints) -> Ints:
        """FAISS's own id selector is three times slower than copying the rows out."""
        distances, places = faiss.knn_hamming(query, self.codes(rows), min(count, len(rows)))
        return _keys(distances[0], rows[places[0]])

    def _in_best_cells(self, request: Request, count: int, rows: BitMap) -> Ints:
        """Up to `count` of the segment's rows, from the cells whose mean embeddings score best."""
        segment = self._shard.segment
        assert segment.inverted
        order = segment.best_cells(request)
        if len(rows) ** 2 < count * segment.size:  # Fewer than a walk would pass by.
            listed = as_rows(rows)
            listed = listed[: listed.searchsorted(segment.size)]
            if len(listed) <= count:
                return listed
            places = np.empty_like(order)
            places[order] = np.arange(len(order))
            keys = _keys(places[segment.inverted.cells[listed]], listed)
            return np.partition(keys, count)[:count] & _ROW_MASK
        lists: Iterator[Ints] = map(segment.inverted.rows_in, map(int, order))
        if request.words is None and not request.normalised:
            lists = (each[: count * segment.size // len(rows) // FEWEST_CELLS] for each in lists)
        else:  # To be sure of its class says nothing of a word.
            lists = map(np.sort, lists)
        found, missing = [], count
        is_all = rows.range_cardinality(0, segment.size) == segment.size
        for passed in _in_batches(lists, count if is_all else 3 * count // 2):
            found.append((passed if is_all else passed[members(rows, passed)])[:missing])
            if not (missing := missing - len(found[-1])):
                break
        return np.concatenate(found)


def _in_batches(lists: Iterator[Ints], size: int) -> Iterator[Ints]:
    """The lists joined end to end, in pieces that double from this size."""
    held = np.empty(0, np.int64)
    while True:
        parts, length = [held], len(held)
        while length < size and (more := next(lists, None)) is not None:
            parts.append(more)
            length += len(more)
        joined = np.concatenate(parts)
        yield joined[:size]
        if length < size:
            return
        held, size = joined[size:], 2 * size


def _keys(first: NDArray[np.integer], rows: Ints) -> Ints:
    return first.astype(np.int64) << _ROW_BITS | rows
