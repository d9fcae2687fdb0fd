"""Bringing a collection of format 1 up to date: a copy with each item's words takes its place.

The ledger names the copy only when it is whole. Cut short, the upgrade starts again. Format 2 has
the rows of today, and only its number changes.
"""

import logging
import time
from base64 import b64decode

from ssmh.features.words.carried import carried_words
from ssmh.index.milvus import rows
from ssmh.index.milvus.ledger import FORMAT_VERSION, State
from ssmh.index.milvus.snapshot import Snapshot
from ssmh.index.milvus.writer import Writer
from ssmh.index.words import count_words

logger = logging.getLogger(__name__)


def upgrade(writer: Writer, prefix: str) -> None:
    if writer.ledger.read(census=False).format_version == FORMAT_VERSION:
        return
    with writer.turn() as state:
        if state.format_version == FORMAT_VERSION:
            return
        logger.warning("Upgrading the Milvus collection %s to format %d.", prefix, FORMAT_VERSION)
        if (
            state.format_version == 1 and state.next_space
        ):  # A half-made change of model starts again.
            state.retired.append(state.next_collection)
            state.next_collection, state.next_space = "", None
        if state.format_version == 1 and state.space:
            name = f"{prefix}_items_{time.time_ns()}"
            state.retired.append(name)  # So that it is dropped if this is cut short.
            writer.ledger.write(state)
            _copy(writer, state, name)
            state.retired[-1], state.collection, state.relics = state.collection, name, False
        state.format_version = FORMAT_VERSION
        writer.ledger.write(state)


def _copy(writer: Writer, state: State, name: str) -> None:
    old = Snapshot(writer.connection, state)
    writer.connection.ensure(name, rows.layout(old.space), create=True)
    writer.connection.drop(writer.vocabulary.name)
    ranked = [rows.ranked_field(old.space, modality) for modality in old.space.modalities]
    for block, _ in old.by_age(0, [*rows.MODEL_FREE_FIELDS, *ranked, "code", "embedding"]):
        if not block:
            continue
        items = [rows.item_of(row) for row in block]
        new = [
            {field: row[field] for field in rows.MODEL_FREE_FIELDS}
            | rows.model_fields(
                item,
                old.space,
                rows.code_of(row),
                b64decode(row["embedding"]),
                usable=any(row[field] for field in ranked),
            )
            for row, item in zip(block, items, strict=True)
        ]
        state.largest = max(state.largest, *map(rows.size, new))
        writer.insert(state, name, new)
        changes = count_words(map(carried_words, items))
        writer.vocabulary.add(state, changes, block[-1]["seq"])
        writer.vocabulary.trim(changes, block[-1]["seq"])
