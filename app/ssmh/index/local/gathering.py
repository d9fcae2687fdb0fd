"""Finding a query's candidates in a shard."""

from collections.abc import Iterator
from functools import partial
from sqlite3 import Connection

import faiss
import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ssmh.arrays import Floats, Ints
from ssmh.index.aims import Aim
from ssmh.index.candidates import NO_KEYS, Candidates, Moments
from ssmh.index.clauses import select_items
from ssmh.index.filters import Value
from ssmh.index.local import tables
from ssmh.index.local.ivf import Scan
from ssmh.index.local.postings import as_rows, members
from ssmh.index.local.segment import FEWEST_INDEXED, codes_in
from ssmh.index.local.shard import Shard
from ssmh.index.matching import Reals
from ssmh.index.protocol import Codes, spread_evenly
from ssmh.index.words import Clause
from ssmh.waiting import Wait, may_block

BROAD_SHARE = 0.1
"""When a filter keeps at least this share of the rows, it is quicker to scan all binary codes and
filter the results than to copy the rows out."""
SCORING_COST = 300  # Scoring a row takes as long as scanning so many in the inverted file.
READ_PER_CANDIDATE = 16  # The first cells to be read hold about so many rows for each one sought.
FIRST_SHARE = 1 / 32  # And they are at least this share of all cells.
REACH = 6.0
"""A cell is taken to reach so many standard deviations beyond its centre. That is many, since they
are summed as if the axes were independent."""
ERROR = 0.5  # Few estimates are off by more than this share of a cell's standard deviation.
STEP = 4  # The cells read grow at most by this factor, before it is seen which can be spared.
SCANNED_AT_ONCE = 64  # Cells, along several directions. This bounds the memory.
STEPS = np.linspace(0, 1, 32, dtype=np.float32)[:, None, None]
SELECT_COST = 50  # Picking one row of a bitmap takes as long as listing about so many.
_ROW_BITS = 40  # A distance and a row in one integer sort by distance, then by row.
_ROW_MASK = (1 << _ROW_BITS) - 1


class Gatherer:
    """A `CandidateSource` over the `allowed` rows of a shard. Its keys are row numbers.

    Of a segment with fewer than `ivf_threshold` rows, it reads every cell.
    """

    max_candidates = 1 << 32

    def __init__(
        self, db: Connection, shard: Shard, modality: str, allowed: BitMap, ivf_threshold: int
    ) -> None:
        faiss.omp_set_num_threads(1)
        self.space, self.codes = shard.space, shard.codes
        self.embeddings = partial(shard.embeddings, db)
        self._db, self._shard, self._modality, self._allowed = db, shard, modality, allowed
        self._ivf_threshold = ivf_threshold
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

    def values(self, keys: Ints, name: str) -> list[list[Value]]:
        return tables.read_values(self._db, self._shard.seqs(keys).tolist(), name)

    def features(self, keys: Ints) -> list[Floats | None]:
        return tables.read_features(self._db, self._shard.seqs(keys).tolist(), self._modality)

    def moments(self, keys: Ints) -> Moments | None:
        shard = self._shard
        if not shard.videos or not len(places := np.flatnonzero(members(shard.videos, keys))):
            return None
        found = shard.vectors.frames(self._db, shard.seqs(keys[places]))
        return found._replace(owners=places[found.owners]) if len(found.owners) else None

    def frame_features(self, keys: Ints) -> list[Floats | None]:
        return tables.read_frame_features(self._db, self._shard.seqs(keys).tolist(), self._modality)

    def shortlist(self, aim: Aim, count: int, clause: Clause) -> Candidates:
        shard, rows = self._shard, self.select(clause)
        if len(rows) <= max(count, FEWEST_INDEXED):
            return Candidates(NO_KEYS, as_rows(rows), complete=True)
        if len(aim.directions) > 1 and len(rows) >= self._ivf_threshold:
            may_block(Wait.STORE)
        best, unranked = _Best(aim, count), [_between(rows, shard.starts[-1], shard.size)]
        for start, segment in zip(shard.starts, shard.segments, strict=False):
            stop = start + segment.size
            own = rows.range_cardinality(start, stop)
            if not segment.inverted or own * SCORING_COST < segment.size:
                unranked.append(_between(rows, start, stop))
                continue
            allowed = None if own == segment.size else _mask(rows, start, stop)
            first = READ_PER_CANDIDATE * count / own if segment.size >= self._ivf_threshold else 1
            best.search(Scan(segment.inverted, aim.directions, allowed), start, first)
        others = np.concatenate(unranked)
        return Candidates(best.rows, others, complete=len(best.rows) + len(others) == len(rows))

    def nearest(self, code: Codes, count: int, clause: Clause) -> Ints:
        rows, query = self.select(clause), codes_in(self.space, code[None])
        if len(rows) <= count:
            return as_rows(rows)
        pairs = zip(self._shard.starts, self._shard.all_codes, strict=True)
        found = [_nearest(query, count, rows, start, codes) for start, codes in pairs]
        return np.sort(np.concatenate(found))[:count] & _ROW_MASK


class _Best:
    """The `count` rows with the best estimates so far, from the best."""

    def __init__(self, aim: Aim, count: int) -> None:
        self.rows, self._aim, self._count = NO_KEYS, aim, count
        self._estimates: Reals = np.empty(0)

    def search(self, scan: Scan, start: int, first: float) -> None:
        """Read the share `first` of the cells, and on while a cell may better the better half.

        The scan's rows are counted from `start`.
        """
        aim, errors = self._aim, ERROR * scan.spreads.mean(axis=0)
        reach = REACH / np.sqrt(min(len(aim.directions), 4))  # No row is far out in every way.
        hopes = aim.estimate(scan.means + reach * scan.spreads, errors)
        order = np.argsort(-hopes)
        done, end = 0, max(int(max(first, FIRST_SHARE) * len(order)), 1)
        while len(cells := order[done:end]) and self._bar < aim.ceiling:
            bar, has_gained = self._bar, False
            for rows, products in self._read(scan, cells, errors):
                estimates = aim.estimate(products, errors)
                has_gained |= bool((estimates > bar).any())
                self._add(start + rows, estimates, repeats=scan.has_frames)
            # Cells whose few good rows lie far out look hopeless, so any gain means reading on.
            hopeful = max(int(np.count_nonzero(hopes >= self._bar)), 2 * end * has_gained)
            done, end = end, min(STEP * end, hopeful)

    def _read(self, scan: Scan, cells: Ints, errors: Floats) -> Iterator[tuple[Ints, Floats]]:
        if len(errors) == 1:
            yield scan.best(cells, self._count)
            return
        for some in np.array_split(cells, -(-len(cells) // SCANNED_AT_ONCE)):
            # Try ever lower products along each direction, while the others are at their highest.
            means, reach = scan.means[some], REACH * scan.spreads[some]
            highest, lowest = (means + reach).max(axis=0), (means - reach).min(axis=0)
            tried = highest - STEPS * np.diag(highest - lowest)
            estimates = self._aim.estimate(tried.reshape(-1, len(errors)), errors)
            last = self._estimates[-1] if len(self.rows) == self._count else -np.inf
            enough = (estimates >= max(last, self._aim.floor)).reshape(len(STEPS), -1).sum(axis=0)
            least = highest - enough / (len(STEPS) - 1) * (highest - lowest) - errors
            yield scan.above(some, np.where(enough < len(STEPS), least, -np.inf))

    @property
    def _bar(self) -> float:
        """The estimate that it takes to join the better half."""
        is_full = len(self.rows) == self._count
        return max(self._estimates[self._count // 2] if is_full else -np.inf, self._aim.floor)

    def _add(self, rows: Ints, estimates: Reals, *, repeats: bool) -> None:
        """Keep the best rows. If a row `repeats` for each of its frames, its best one counts."""
        if len(self.rows) == self._count:
            better = estimates > self._estimates[-1]
            rows, estimates = rows[better], estimates[better]
        if len(rows) > 2 * self._count and not repeats:
            better = np.argpartition(estimates, -self._count)[-self._count :]
            rows, estimates = rows[better], estimates[better]
        rows = np.concatenate([self.rows, rows])
        joined = np.concatenate([self._estimates, estimates])
        order = np.argsort(-joined, kind="stable")
        if repeats:
            order = order[np.sort(np.unique(rows[order], return_index=True)[1])]
        self.rows, self._estimates = rows[order[: self._count]], joined[order[: self._count]]


def _nearest(query: Codes, count: int, rows: BitMap, start: int, codes: Codes) -> Ints:
    """Scan `codes`, whose rows begin at `start`. Return the `_keys` of the nearest among `rows`."""
    own = rows.range_cardinality(start, start + len(codes))
    if not (count := min(count, own)):
        return NO_KEYS
    if own >= BROAD_SHARE * len(codes):
        fetch = count + min(len(codes) - own, int((2 * len(codes) / own - 1) * count))
        [distances], [hits] = faiss.knn_hamming(query, codes, fetch)
        if np.count_nonzero(kept := members(rows, start + hits)) >= count:
            return _keys(distances[kept], start + hits[kept])
    listed = _between(rows, start, start + len(codes))
    # A copy, since FAISS's own id selector is three times slower.
    [distances], [hits] = faiss.knn_hamming(query, codes.take(listed - start, axis=0), count)
    return _keys(distances, listed[hits])


def _between(rows: BitMap, start: int, stop: int) -> Ints:
    return as_rows(rows & BitMap(range(start, stop))) if stop > start else NO_KEYS


def _mask(rows: BitMap, start: int, stop: int) -> NDArray[np.bool_]:
    """Mark which of the rows from `start` to `stop` are among `rows`, by listing the fewer."""
    are_most = 2 * rows.range_cardinality(start, stop) > stop - start
    mask = np.full(stop - start, are_most)
    mask[_between(rows.flip(start, stop) if are_most else rows, start, stop) - start] = not are_most
    return mask


def _keys(first: NDArray[np.integer], rows: Ints) -> Ints:
    """Pack pairs into integers that sort by `first`, and then by row."""
    return first.astype(np.int64) << _ROW_BITS | rows
