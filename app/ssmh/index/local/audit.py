"""Checking a whole store, and working out again what it derives from its items."""

from sqlite3 import Connection

from ssmh.features.words.carried import indexed_words
from ssmh.index import records
from ssmh.index.filters import facets
from ssmh.index.local import tables, vectors, vocabulary
from ssmh.index.local.database import ROWS_PER_BLOCK, read_state, select_in
from ssmh.index.local.postings import pack_terms
from ssmh.index.words import UNRANKED, count_words


def check_structure(db: Connection) -> None:
    """Check all of the file but the items' content. Raises ValueError, or whatever reading does."""
    [(verdict,)] = db.execute("PRAGMA integrity_check(1)")
    if verdict != "ok":
        raise ValueError(verdict)
    state = read_state(db)
    tables.read_counts(db)
    [(items, coded, last)] = db.execute(
        f"SELECT count(*), count(vector), max(seq) FROM items LEFT JOIN codes_{state.side} "
        "USING (seq)"
    )
    if items != coded or (last or 0) > state.head:
        raise ValueError("its items and their codes do not agree")


def repair(db: Connection) -> None:
    """Write anew all that follows from the items. Raises unless the file is then sound."""
    db.execute("DELETE FROM facets")
    db.execute("REINDEX")
    for seq, *packed in db.execute("SELECT seq, id, card, inputs FROM items"):
        if not (item := records.unpack_item(*packed)[0]).damaged:
            found = facets(records.card(item, has_thumbnail=False))
            db.executemany("INSERT INTO facets VALUES (?, ?, ?)", [(seq, *each) for each in found])
    db.execute("DELETE FROM segments")
    recount(db)
    check_structure(db)
    owners = "SELECT id FROM items UNION SELECT id FROM withdrawn"
    if db.execute(f"SELECT 1 FROM thumbnails WHERE id NOT IN ({owners}) LIMIT 1").fetchall():
        raise ValueError("a thumbnail or its item has lost its id")


def damaged_ids(db: Connection) -> list[str]:
    """List the items, withdrawn or not, of which any part fails its checksum."""
    found = [item.id for item in tables.scan(db, thumbnails=True, withdrawn=True) if item.damaged]
    if (state := read_state(db)).space:
        rows = db.execute(f"SELECT id, vector FROM items JOIN codes_{state.side} USING (seq)")
        found += [row[0] for row in rows if not vectors.checked(row[1], state.space)]
    return list(dict.fromkeys(found))


def recount(db: Connection) -> None:
    """Write the counts, the words and the list of files anew, from the items that can be read."""
    state, after = read_state(db), 0
    db.execute("DELETE FROM counts")
    db.execute("DELETE FROM vocabulary")
    while state.space and (
        rows := db.execute(
            f"SELECT seq, modalities, terms, id, card, inputs FROM items JOIN codes_{state.side} "
            "USING (seq) WHERE seq > ? ORDER BY seq LIMIT ?",
            (after, ROWS_PER_BLOCK),
        ).fetchall()
    ):
        items, updates, new = [], [], []
        for seq, flags, terms, *packed in rows:
            if (item := records.unpack_item(*packed)[0]).damaged:
                continue
            items.append(item)
            if words := indexed_words(item):
                usable = "1" in flags and not terms.startswith(pack_terms([UNRANKED]))
                updates.append(
                    (*tables.search_columns(state.space, item, words, usable=usable), seq)
                )
                new.append(words)
        db.executemany(
            f"UPDATE codes_{state.side} SET modalities = ?, terms = ? WHERE seq = ?", updates
        )
        after = rows[-1][0]
        vocabulary.add_counts(db, count_words(new), after)
        tables.add_counts(db, tables.tally(items))
        select_in(db, "DELETE FROM originals WHERE id", [item.id for item in items])
        tables.insert_originals(db, items)
