"""Bringing an older item store up to date, in one transaction that can be cut short."""

import logging
from sqlite3 import Connection

from ssmh.features.words.aliases import indexed_words, is_alias
from ssmh.index import records
from ssmh.index.local import tables, vocabulary
from ssmh.index.local.database import (
    FORMAT_VERSION,
    LIBRARY_SCHEMA,
    WORDS_SCHEMA,
    Database,
    read_state,
)
from ssmh.index.local.postings import pack_terms
from ssmh.index.words import UNRANKED, count_words
from ssmh.locks import locked

logger = logging.getLogger(__name__)

# Each step renames a table, so that a running process of the earlier release fails, and cannot
# write items without their words.
_FROM_FORMAT_1 = (
    "ALTER TABLE graves RENAME TO tombstones",
    "ALTER TABLE codes_0 ADD COLUMN terms BLOB NOT NULL DEFAULT x''",
    "ALTER TABLE codes_1 ADD COLUMN terms BLOB NOT NULL DEFAULT x''",
    *WORDS_SCHEMA,
)
_FROM_LATER_FORMATS = ("ALTER TABLE words RENAME TO vocabulary",)
_AFTER_NEW_WORDS = (
    "UPDATE state SET next_space = NULL",  # A half-made change of model starts again.
    "DELETE FROM segments",  # They lack the new words, and are rebuilt.
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def upgrade(database: Database) -> None:
    """Bring the store to the current format, unless another process has done so."""
    if database.version == FORMAT_VERSION:
        return
    # The file lock has no time limit, so other workers wait however large the store is.
    with locked(database.path.with_name("create.lock")), database.writing() as db:
        [(version,)] = db.execute("PRAGMA user_version")
        if version == FORMAT_VERSION:
            return
        logger.warning("Upgrading %s to format %d.", database.path, FORMAT_VERSION)
        steps = _FROM_FORMAT_1 if version == 1 else _FROM_LATER_FORMATS
        for statement in (*steps, *(LIBRARY_SCHEMA if version < 3 else ()), *_AFTER_NEW_WORDS):
            db.execute(statement)
        _add_words(db, only_aliases=version > 1)


def _add_words(db: Connection, *, only_aliases: bool) -> None:
    """Write every item's terms anew, and count the words that the store has not counted yet."""
    state, after = read_state(db), 0
    while state.space and (
        rows := db.execute(
            f"SELECT seq, modalities, terms, id, card, inputs FROM items JOIN codes_{state.side} "
            "USING (seq) WHERE seq > ? ORDER BY seq LIMIT ?",
            (after, tables.ROWS_PER_BLOCK),
        ).fetchall()
    ):
        updates, new = [], []
        for seq, flags, terms, *packed in rows:
            item = records.unpack_item(*packed)[0]
            if words := indexed_words(item):
                usable = "1" in flags and not terms.startswith(pack_terms([UNRANKED]))
                updates.append(
                    (*tables.search_columns(state.space, item, words, usable=usable), seq)
                )
                new.append({k: w for k, w in words.items() if is_alias(k) or not only_aliases})
        db.executemany(
            f"UPDATE codes_{state.side} SET modalities = ?, terms = ? WHERE seq = ?", updates
        )
        after = rows[-1][0]
        vocabulary.add_counts(db, count_words(new), after)
