"""Bringing an older item store up to date, in one transaction that can be cut short."""

import logging
from sqlite3 import Connection

from ssmh.features.words.carried import carried_words
from ssmh.index import records
from ssmh.index.local import tables, vocabulary
from ssmh.index.local.database import (
    FORMAT_VERSION,
    LIBRARY_SCHEMA,
    WORDS_SCHEMA,
    Database,
    read_state,
)
from ssmh.index.words import count_words
from ssmh.locks import locked

logger = logging.getLogger(__name__)

# These make a running process of the earlier release fail, so it cannot write without words.
_TO_FORMAT_2 = (
    "ALTER TABLE graves RENAME TO tombstones",
    "ALTER TABLE codes_0 ADD COLUMN terms BLOB NOT NULL DEFAULT x''",
    "ALTER TABLE codes_1 ADD COLUMN terms BLOB NOT NULL DEFAULT x''",
    *WORDS_SCHEMA,
    "UPDATE state SET next_space = NULL",  # A half-made change of model starts again.
    "DELETE FROM segments",  # They lack the words, and are rebuilt.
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
        if version == 1:
            for statement in _TO_FORMAT_2:
                db.execute(statement)
            _add_words(db)
        for statement in (*LIBRARY_SCHEMA, f"PRAGMA user_version = {FORMAT_VERSION}"):
            db.execute(statement)


def _add_words(db: Connection) -> None:
    state, after = read_state(db), 0
    while state.space and (
        rows := db.execute(
            f"SELECT seq, modalities, id, card, inputs FROM items JOIN codes_{state.side} "
            "USING (seq) WHERE seq > ? ORDER BY seq LIMIT ?",
            (after, tables.ROWS_PER_BLOCK),
        ).fetchall()
    ):
        items = [records.unpack_item(*row[2:])[0] for row in rows]
        words = list(map(carried_words, items))
        db.executemany(
            f"UPDATE codes_{state.side} SET modalities = ?, terms = ? WHERE seq = ?",
            [
                (*tables.search_columns(state.space, item, own, usable="1" in flags), seq)
                for (seq, flags, *_), item, own in zip(rows, items, words, strict=True)
                if own
            ],
        )
        after = rows[-1][0]
        vocabulary.add_counts(db, count_words(words), after)
