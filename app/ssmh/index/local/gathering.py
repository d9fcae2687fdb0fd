"""Finding a query's candidates in a shard."""

from collections.abc import Iterator
from sqlite3 import Connection

import faiss
import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ssmh.index.local import tables
from ssmh.index.local.postings import as_rows, members
from ssmh.index.local.segment import pad
from ssmh.index.local.shard import Shard
from ssmh.index.protocol import Codes, Floats, Ints, spread_evenly
from ssmh.index.scoring import Request
from ssmh.index.shortlists import SHORTLIST, union
from ssmh.index.words import Clause, select_items

BROAD_SHARE = 0.1
"""When a filter keeps at least this share of the rows, it is quicker to search first and filter the
results than to copy the rows out and scan them."""
ALWAYS_SCANNED = 5000  # Scanning so few codes is quicker than searching the inverted file.
FEWEST_CELLS = 8
"""A shortlist for a dot product takes the longest embeddings of at least this many cells, and not
all those of fewer. On blends of Corel5k's photos, that more than halves the score that the first
hundred hits lose against an exact scan."""
SELECT_COST = 50  # Picking one row of a bitmap takes as long as listing about so many.
_ROW_BITS = 40  # A distance and a row in one integer sort by distance, then by row.
_ROW_MASK = (1 << _ROW_BITS) - 1


class Gatherer:
    """A `CandidateSource` over the allowed rows of a shard. Its keys are row numbers."""

    max_candidates = 1 << 32

    def __init__(self, db: Connection, shard: Shard, allowed: BitMap) -> None:
        faiss.omp_set_num_threads(1)
        self.space, self.approximate = shard.space, shard.approximate
        self.codes, self.embeddings = shard.codes, shard.embeddings
        self._db, self._shard, self._allowed = db, shard, allowed
        self._selected: dict[Clause, BitMap] = {}

    def select(self, clause: Clause) -> BitMap:
        """Return the allowed rows that meet the clause."""
        if clause not in self._selected:
            self._selected[clause] = select_items(clause, self._shard.carriers, self._allowed)
        return self._selected[clause]

    def satisfying(self, keys: Ints, clause: Clause) -> NDArray[np.bool_]:
        return members(self.select(clause), keys)

    def count(self, clause: Clause) -> int:
        return len(self.select(clause))

    def sample(self, clause: Clause, count: int) -> Ints:
        rows = self.select(clause)
        places = spread_evenly(len(rows), count)
        if len(rows) < SELECT_COST * count:
            return as_rows(rows)[places]
        if 2 * len(rows) > (span := rows.max() + 1):
            tried = spread_evenly(span, count * span // len(rows))
            if len(found := tried[members(rows, tried)][:count]) > count // 2:
                return found
        return np.fromiter(map(rows.__getitem__, places.tolist()), np.int64, count)

    def times(self, keys: Ints) -> list[str]:
        return tables.read_times(self._db, self._shard.seqs(keys).tolist())

    def features(self, keys: Ints) -> list[Floats | None]:
        return tables.read_features(self._db, self._shard.seqs(keys).tolist(), self._shard.modality)

    def nearest(self, code: Codes, count: int, clause: Clause, *, exact: bool) -> Ints:
        return self._nearest(code, count, self.select(clause), exact=exact)

    def shortlist(self, request: Request, count: int, clause: Clause) -> tuple[Ints, int]:
        """Gather by distance or, with an inverted file, mostly from the cells that score best.

        Among very many items, the nearest codes include few of the best-scoring ones: a query's
        code lies between the clusters, and the best items lie deep inside them.
        """
        rows, code = self.select(clause), request.probe
        if not self.approximate or request.picture is not None or len(rows) < count:
            count //= 4 if self.approximate and len(rows) >= count else 1
            return self._nearest(code, count, rows, exact=count > SHORTLIST), count
        sought = count // 2 if request.words and len(request.words) <= 2 else count
        found = self._in_best_cells(request, sought, rows)
        # The cells are enough for a first shortlist, but the tail's rows are in no cell.
        if count > SHORTLIST or self._shard.tail.size:
            by_code = rows if count > SHORTLIST else self._in_tail(rows)
            found = union(
                found, self._nearest(code, count // 10, by_code, exact=True, strict=False)
            )
        # If the cells gave too few, most of the rows are in the tail.
        if len(found) < sought:
            found = self._nearest(code, sought, rows, exact=True)
        return found, sought

    def _nearest(
        self, code: Codes, count: int, rows: BitMap, *, exact: bool, strict: bool = True
    ) -> Ints:
        """Find the nearest rows. Unless `strict`, return too few instead of scanning."""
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
        """Search the whole segment, and keep the hits among `rows`, of which it holds `older`.

        Returns the `_keys` of distance and row, or None if a scan is quicker or is needed.
        """
        segment = self._shard.segment
        are_few = older <= min(ALWAYS_SCANNED, max(segment.size - 1, 0))
        if are_few or (strict and older < BROAD_SHARE * segment.size):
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
        """Scan a copy of the rows' codes. FAISS's own id selector is three times slower."""
        distances, places = faiss.knn_hamming(query, self.codes(rows), min(count, len(rows)))
        return _keys(distances[0], rows[places[0]])

    def _in_best_cells(self, request: Request, count: int, rows: BitMap) -> Ints:
        """Return up to `count` of the rows, from the cells whose mean embeddings score best."""
        segment = self._shard.segment
        assert segment.inverted
        order = segment.best_cells(request)
        # With so few rows, sorting them by cell is quicker than walking through the cells.
        if len(rows) ** 2 < count * segment.size:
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
        else:  # A long embedding means a clear class, which says nothing about a word.
            lists = map(np.sort, lists)
        found, missing = [], count
        is_all = rows.range_cardinality(0, segment.size) == segment.size
        for passed in _in_batches(lists, count if is_all else 3 * count // 2):
            found.append((passed if is_all else passed[members(rows, passed)])[:missing])
            if not (missing := missing - len(found[-1])):
                break
        return np.concatenate(found)


def _in_batches(lists: Iterator[Ints], size: int) -> Iterator[Ints]:
    """Join the lists end to end, and yield pieces whose length doubles from `size` on."""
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
    """Pack pairs into integers that sort by `first`, and then by row."""
    return first.astype(np.int64) << _ROW_BITS | rows
