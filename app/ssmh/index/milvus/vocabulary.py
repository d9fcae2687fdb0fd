"""The words that items carry, with their counts, in a collection of their own.

As with items, a change adds a row under the write's number, and counts once the ledger does.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import astuple

import orjson

from ssmh.index.milvus.connection import BLOCK, MAX_ROWS, Connection, Layout, Row
from ssmh.index.milvus.expressions import all_of, among
from ssmh.index.milvus.ledger import State, Void
from ssmh.index.words import WordCount, term

_FIELDS = {
    "key": "VARCHAR",  # The word's key in hex and the number, so that a prefix is a range.
    "seq": "INT64",
    "term": "INT64",
    "items": "INT64",
    "written": "INT64",
    "tagged": "INT64",
    "word": "VARCHAR",  # All of its `WordCount`, as JSON.
}
_LAYOUT = Layout(_FIELDS, bits=8, indexed=("term",))


class Vocabulary:
    def __init__(self, connection: Connection, prefix: str) -> None:
        self._connection = connection
        self.name = f"{prefix}_words"

    def versions(self, keys: Collection[str]) -> list[WordCount]:
        """Every stored version of these words. Read them before the ledger, for `counted`."""
        terms = list(map(term, keys))
        blocks = (terms[start : start + BLOCK] for start in range(0, len(terms), BLOCK))
        return [word for block in blocks for word in self._matching(among("term", block))]

    def written(self, prefix: str) -> Iterator[WordCount]:
        start = prefix.encode().hex()
        return self._matching(f'written > 0 and key >= "{start}" and key < "{start}g"')

    def tags(self) -> Iterator[WordCount]:
        return self._matching("tagged > 0")

    def add(self, state: State, changes: Sequence[WordCount], seq: int) -> None:
        """Write the counts that `state` has, plus `changes`, under the number `seq`."""
        before = counted(self.versions([change.key for change in changes]), state)
        new = []
        for change in changes:
            old = before.get(change.key) or WordCount(change.key, change.spelling)
            spelling = change.spelling if change.tagged > 0 and not old.tagged else old.spelling
            items, written = old.items + change.items, old.written + change.written
            tagged = old.tagged + change.tagged
            new.append(_row(WordCount(change.key, spelling, items, written, tagged, seq)))
        for start in range(0, len(new), BLOCK):
            self._connection.insert(self.name, new[start : start + BLOCK])

    def trim(self, changes: Sequence[WordCount], seq: int) -> None:
        """Once `seq` is committed, remove the versions before it, and words with no carrier."""
        for start in range(0, len(changes), BLOCK):
            terms = among("term", (term(each.key) for each in changes[start : start + BLOCK]))
            self._connection.delete(self.name, f"{terms} and seq < {seq}")
            if any(each.items < 0 for each in changes):
                self._connection.delete(self.name, f"{terms} and items <= 0")

    def remove(self, void: Void) -> None:
        self._ensure()
        self._connection.delete(self.name, f"seq >= {void.first} and seq <= {void.last}")

    def _matching(self, where: str) -> Iterator[WordCount]:
        self._ensure()
        after = ""
        while True:
            part = all_of([where, after and f'key > "{after}"'])
            found = self._connection.query(self.name, part, ["word"])
            yield from (WordCount(*orjson.loads(row["word"])) for row in found)
            if len(found) < MAX_ROWS:
                return
            after = max(row["key"] for row in found)

    def _ensure(self) -> None:
        self._connection.ensure(self.name, _LAYOUT, create=True)


def counted(versions: Iterable[WordCount], state: State) -> dict[str, WordCount]:
    """Each word's newest version that the ledger counts, if any item carries it."""
    newest = {
        word.key: word
        for word in sorted(versions, key=lambda word: word.changed)
        if word.changed <= state.head
        and not any(void.first <= word.changed <= void.last for void in state.voids)
    }
    return {key: word for key, word in newest.items() if word.items > 0}


def _row(word: WordCount) -> Row:
    return {
        "key": f"{word.key.encode().hex()}-{word.changed:x}",
        "seq": word.changed,
        "term": term(word.key),
        "items": word.items,
        "written": word.written,
        "tagged": word.tagged,
        "word": orjson.dumps(astuple(word)).decode(),
        "code": b"\0",
    }
