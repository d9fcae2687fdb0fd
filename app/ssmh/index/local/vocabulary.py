"""The table of the words that items carry, with their counts."""

from collections.abc import Collection, Sequence
from sqlite3 import Connection

from ssmh.index.local.database import AMONG, Database, as_json
from ssmh.index.protocol import WordCounts
from ssmh.index.words import WordCount

_SELECT = "SELECT key, spelling, items, written, tagged, changed FROM vocabulary"
_STARTS = "key >= ?1 AND key < ?1 || char(0x10ffff)"


class Vocabulary(WordCounts):
    """Reads the table."""

    _database: Database

    def words(self, keys: Collection[str]) -> dict[str, WordCount]:
        return {word.key: word for word in self._select(f"WHERE key {AMONG}", as_json(keys))}

    def complete(self, prefix: str, limit: int) -> list[WordCount]:
        written = f"INDEXED BY written_words WHERE written > 0 AND {_STARTS}"
        return self._select(f"{written} ORDER BY written DESC, key LIMIT ?2", prefix, limit)

    def keys_starting(self, prefix: str, limit: int) -> list[str]:
        found = self._select(f"WHERE {_STARTS} ORDER BY key LIMIT ?2", prefix, limit)
        return [word.key for word in found]

    def recent_tags(self, limit: int) -> list[WordCount]:
        return self._select("WHERE tagged > 0 ORDER BY changed DESC, key LIMIT ?", limit)

    def _select(self, clause: str, *values: str | int) -> list[WordCount]:
        with self._database.reading(snapshot=False) as db:
            return [WordCount(*row) for row in db.execute(f"{_SELECT} {clause}", values)]


def add_counts(db: Connection, changes: Sequence[WordCount], seq: int) -> None:
    """Apply changes to the words' counts, as the change with the number `seq`.

    A word keeps the spelling that it first had as a tag, and is removed once no item carries it.
    """
    rows = [(each.key, each.spelling, each.items, each.written, each.tagged) for each in changes]
    # The rows go as JSON, since a statement for each word would wait for the GIL each time.
    db.execute(
        """INSERT INTO vocabulary
        SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]'),
            json_extract(value, '$[2]'), json_extract(value, '$[3]'), json_extract(value, '$[4]'), ?
        FROM json_each(?) WHERE true
        ON CONFLICT (key) DO UPDATE SET
            spelling = iif(tagged = 0 AND excluded.tagged > 0, excluded.spelling, spelling),
            items = items + excluded.items,
            written = written + excluded.written,
            tagged = tagged + excluded.tagged,
            changed = excluded.changed""",
        (seq, as_json(rows)),
    )
    if fallen := [each.key for each in changes if each.items < 0]:
        db.execute(f"DELETE FROM vocabulary WHERE items <= 0 AND key {AMONG}", [as_json(fallen)])
