"""How many items have each label, form and word. Milvus counts them, so no total can drift.

Each such thing is a *name*, as `rows` describes.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import orjson

from ssmh.index.milvus import rows
from ssmh.index.milvus.collection import ITEMS, Collection
from ssmh.index.milvus.connection import MAX_ELEMENTS, Connection, Row
from ssmh.index.protocol import Counts, Space
from ssmh.index.words import WordCount
from ssmh.items import Form

COUNTED_SINGLY = 8
"""Up to this many names take a call each. For more, it is quicker to read their items."""
SAMPLED_ITEMS = 2000
"""At most this many items are read for that. If there are more, the sample only shows which names
are the most common."""
EXACT_WORDS = 40
"""In a list of words, Milvus counts this many of the most common exactly, with a call each. The
others' counts may be too low."""

_WORDS = (rows.TAG, rows.CAPTION, rows.OTHER_WORD)
_FIELDS, _NAMES = ("seq", "vector"), f"kind == {rows.NAME}"
_LAST_WRITE = rows.name_key(rows.LAST_WRITE)


class _Cache(NamedTuple):
    """The counts that were made since the last write."""

    exact: dict[str, int]  # By the expression that selects the items.
    sampled: dict[str, int]  # By name. These may be too low.


class Counted(Collection):
    """A collection that counts its names, and caches the counts until the next write."""

    def __init__(self, connection: Connection, name: str, space: Space, level: str) -> None:
        super().__init__(connection, name, space, level)
        self._last_write = (0, 0.0)
        self._cached: tuple[object, _Cache] = (None, _Cache({}, {}))

    def counts(self) -> Counts:
        """Implement `ItemIndex.counts`."""
        _, cache = self._look_up([])
        names = list(map(rows.name_of, self._names_starting([rows.FORM, rows.LABEL], "")))
        forms, labels = (
            self._count([name for name in names if name[0] == letter], cache)
            for letter in (rows.FORM, rows.LABEL)
        )
        return Counts(
            self._count_where(ITEMS, cache),
            self._count_where(f"{ITEMS} and labelled == true", cache),
            {Form(*orjson.loads(name[1:])): count for name, count in forms.items() if count},
            {name[1:]: count for name, count in labels.items() if count},
        )

    def words(self, keys: Iterable[str]) -> dict[str, WordCount]:
        """Implement `ItemIndex.words`."""
        found, cache = self._look_up([letter + key for key in keys for letter in _WORDS])
        return _as_words(found, self._count(list(map(rows.name_of, found)), cache))

    def complete(self, prefix: str, limit: int) -> list[WordCount]:
        """Implement `ItemIndex.complete`."""
        listed = self._names_starting([rows.TAG, rows.CAPTION], prefix)
        return self._top_words(listed, limit, lambda word: (-word.written, word.key))

    def count_items(self, where: str) -> int:
        """Count the items of which an expression is true, or all if it is empty."""
        if where:
            return self.count(f"{ITEMS} and ({where})")
        return self._count_where(ITEMS, self._look_up([])[1])

    def keys_starting(self, prefix: str, limit: int) -> list[str]:
        """Implement `ItemIndex.keys_starting`."""
        found = self.query(_starting([rows.OTHER_WORD], prefix), ["seq"], limit)
        return [rows.name_of(row)[1:] for row in found]

    def recent_tags(self, limit: int) -> list[WordCount]:
        """Implement `ItemIndex.recent_tags`."""
        listed = sorted(self._names_starting([rows.TAG], ""), key=lambda row: -row["seq"])
        return self._top_words(listed[: 2 * limit], limit, lambda word: (-word.changed, word.key))

    def is_crowded(self) -> bool:
        """Whether an item ever had too many facets to store."""
        return bool(self._look_up([rows.CROWDED])[0])

    def _top_words(
        self, listed: list[Row], limit: int, order: Callable[[WordCount], tuple[int, str]]
    ) -> list[WordCount]:
        _, cache = self._look_up([])
        counts = self._count(list(map(rows.name_of, listed)), cache, min(2 * limit, EXACT_WORDS))
        return sorted(_as_words(listed, counts).values(), key=order)[:limit]

    def _names_starting(self, letters: Sequence[str], prefix: str) -> list[Row]:
        return list(self.listing(_starting(letters, prefix), _FIELDS))

    def _look_up(self, names: Sequence[str]) -> tuple[list[Row], _Cache]:
        """Return the rows of those names that an item ever had, and the valid cache."""
        found = self.find_small([*map(rows.name_key, names), _LAST_WRITE], _FIELDS, _NAMES)
        seq = found.pop()["seq"] if found and found[-1]["key"] == _LAST_WRITE else 0
        if seq != self._last_write[0]:
            self._last_write = (seq, time.monotonic())
        # A count made during a write can hold an item twice, so it expires after 1, 2, 4... s.
        moment = (seq, int(time.monotonic() - self._last_write[1]).bit_length())
        cached = self._cached
        if moment != cached[0]:
            cached = self._cached = (moment, _Cache({}, {}))
        return found, cached[1]

    def _count(
        self, names: Sequence[str], cache: _Cache, exact_count: int | None = None
    ) -> dict[str, int]:
        """Count each name's items: the `exact_count` commonest exactly, the rest perhaps low."""
        new = [n for n in names if n not in cache.sampled and _having(n) not in cache.exact]
        if len(new) > COUNTED_SINGLY:
            for start in range(0, len(new), MAX_ELEMENTS):
                self._sample(new[start : start + MAX_ELEMENTS], cache)
        commonest = sorted(names, key=lambda name: -cache.sampled.get(name, SAMPLED_ITEMS))
        for name in commonest[:exact_count]:
            self._count_where(_having(name), cache)
        return {n: cache.exact.get(_having(n), cache.sampled.get(n) or 1) for n in names}

    def _sample(self, names: Sequence[str], cache: _Cache) -> None:
        """Count the names in a sample of their items. That is exact if it holds them all."""
        numbers = list(map(rows.number_of, names))
        listed = self.query(f"array_contains_any(names, {numbers})", rows.LISTED, SAMPLED_ITEMS)
        seen = Counter(n for row in self.load(listed, ["names"]) for n in row["names"])
        for name, number in zip(names, numbers, strict=True):
            cache.sampled[name] = seen[number]
            if len(listed) < SAMPLED_ITEMS:
                cache.exact[_having(name)] = seen[number]

    def _count_where(self, where: str, cache: _Cache) -> int:
        if where not in cache.exact:
            cache.exact[where] = self.count(where)
        return cache.exact[where]


def _starting(letters: Sequence[str], prefix: str) -> str:
    starts = [rows.name_key(letter + prefix) for letter in letters]
    ranges = " or ".join(f'(key >= "{start}" and key < "{start}g")' for start in starts)
    return f"{_NAMES} and ({ranges})"


def _having(name: str) -> str:
    return f"array_contains(names, {rows.number_of(name)})"


def _as_words(found: Sequence[Row], counts: dict[str, int]) -> dict[str, WordCount]:
    """Sum the names' counts by word. A word that is a tag is spelled as the tag is."""
    words: dict[str, WordCount] = {}
    named = {rows.name_of(row): row for row in found}
    for name in sorted(named, key=lambda name: _WORDS.index(name[0])):
        if count := counts[name]:
            word = words.setdefault(name[1:], WordCount(name[1:], named[name]["vector"]))
            word.items += count
            word.written += count * (name[0] != rows.OTHER_WORD)
            word.tagged += count * (name[0] == rows.TAG)
            word.changed = max(word.changed, named[name]["seq"])
    return words
