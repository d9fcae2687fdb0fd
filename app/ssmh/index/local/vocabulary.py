"""The table of the words that items carry, with their counts."""

from collections.abc import Collection, Sequence
from sqlite3 import Connection

import orjson

from ssmh.index.words import WordCount

_SELECT = "SELECT key, spelling, items, written, tagged, changed FROM vocabulary"
_AMONG = "IN (SELECT value FROM json_each(?))"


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
        (seq, orjson.dumps(rows).decode()),
    )
    if fallen := [each.key for each in changes if each.items < 0]:
        db.execute(f"DELETE FROM vocabulary WHERE items <= 0 AND key {_AMONG}", [_listed(fallen)])


def look_up(db: Connection, keys: Collection[str]) -> dict[str, WordCount]:
    """Return the counts of those of these words that some item carries."""
    rows = db.execute(f"{_SELECT} WHERE key {_AMONG}", [_listed(keys)])
    return {row[0]: WordCount(*row) for row in rows}


def complete(db: Connection, prefix: str, limit: int) -> list[WordCount]:
    """Implement `ItemIndex.complete`."""
    rows = db.execute(
        f"{_SELECT} INDEXED BY written_words WHERE written > 0 AND key >= ? AND key < ? "
        "ORDER BY written DESC, key LIMIT ?",
        (prefix, f"{prefix}\U0010ffff", limit),
    )
    return [WordCount(*row) for row in rows]


def keys_starting(db: Connection, prefix: str, limit: int) -> list[str]:
    """Implement `ItemIndex.keys_starting`."""
    statement = "SELECT key FROM vocabulary WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"
    return [key for (key,) in db.execute(statement, (prefix, f"{prefix}\U0010ffff", limit))]


def recent_tags(db: Connection, limit: int) -> list[WordCount]:
    """Implement `ItemIndex.recent_tags`."""
    rows = db.execute(f"{_SELECT} WHERE tagged > 0 ORDER BY changed DESC, key LIMIT ?", (limit,))
    return [WordCount(*row) for row in rows]


def _listed(keys: Collection[str]) -> str:
    return orjson.dumps(list(keys)).decode()
