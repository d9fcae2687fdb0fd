"""Bringing an older item store up to date, in one transaction that can be cut short."""

import logging

from ssmh.index.local.audit import recount
from ssmh.index.local.database import FORMAT_VERSION, LIBRARY_SCHEMA, WORDS_SCHEMA, Database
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
        recount(db)
