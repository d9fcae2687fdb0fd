"""Upgrading a collection of an older format. If that is cut short, the next try resumes it.

Formats 1 to 3 kept every version of an item in `PREFIX_items_N`, and a row in `PREFIX_ledger` that
said which of them count. The ledger stays, marked with the current format, so that an earlier
release refuses to run. The old collection is dropped only once its copy is whole.

The ledger's stored names include `graves` for tombstones and `census` for counts.
"""

import logging
import re
import time
from binascii import a2b_base64
from collections.abc import Callable
from typing import Any

import orjson

from ssmh.errors import Conflict
from ssmh.files import check_format
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.claims import SWITCH, Claims
from ssmh.index.milvus.collection import ALL_ITEMS, Collection
from ssmh.index.milvus.connection import NO_WAIT, REQUEST_BYTES, STRONG, Connection, Row
from ssmh.index.milvus.counting import Counted
from ssmh.index.milvus.switching import FORMAT_VERSION, Collections, Switch
from ssmh.index.protocol import Space
from ssmh.progress import silent

logger = logging.getLogger(__name__)


def leftovers(connection: Connection, prefix: str) -> list[str]:
    """List the collections of an older format. While there is one, an upgrade is due."""
    names = connection.ask("list_collections")
    old = re.compile(rf"{prefix}_(items_\d+|words)")
    return list(filter(old.fullmatch, names)) if f"{prefix}_ledger" in names else []


def upgrade(
    connection: Connection, collections: Collections, prefix: str, confirm: Callable[[], None]
) -> None:
    """Copy the old collection, and then drop it.

    The caller holds the claim on switching, and `confirm` raises if that claim is lost.
    """
    if not (old := leftovers(connection, prefix)):
        return
    name = f"{prefix}_model_0"
    if others := set(collections.names()) - {name}:
        raise Conflict(
            "two_collections",
            f"Milvus holds both {min(others)} and {old[0]}, which an earlier release made. "
            "Drop the one that you do not need.",
        )
    state = _close_ledger(connection, f"{prefix}_ledger")
    if state.get("collection") in old:
        logger.warning("Upgrading the Milvus collection %s to format %d.", prefix, FORMAT_VERSION)
        model, bits, width, *lists = state["space"]
        new = collections.create(name, Space(model, bits, width, *map(tuple, lists)))
        _copy(connection, state, new, confirm)
        collections.activate(new)
    for each in sorted(old, key=lambda each: each != state.get("collection")):
        connection.ask("drop_collection", each)


def copy_outdated(collections: Collections, claims: Claims) -> Counted:
    """Copy a collection without points as a change of model does, and return the active one."""
    with claims.held([SWITCH]) as claim:
        old = collections.active()
        assert old
        if not collections.is_outdated(old.name):  # Another process was first.
            return old
        logger.warning("Upgrading the Milvus collection %s to format %d.", old.name, FORMAT_VERSION)
        new = collections.prepare(old.space, old)
        Switch(old, new, None, claims).run(claim, silent, lambda: collections.activate(new))
        return new


def _close_ledger(connection: Connection, name: str) -> dict[str, Any]:
    """Stop the earlier release's writers, and return its last state."""
    connection.load(name)
    while True:
        found = connection.query(name, "age < 0", ["state", "census"], STRONG, 4)
        if not found:
            return {}
        row = min(found, key=lambda row: row["age"])
        state = orjson.loads("".join(row["state"]))
        check_format(f"The collection {name}", state["format_version"], FORMAT_VERSION)
        if "upgraded_from" in state:
            return state
        state |= {"upgraded_from": state["format_version"], "format_version": FORMAT_VERSION}
        pieces = rows.pieces(orjson.dumps(state))
        age = min(row["age"] - 1, -time.time_ns())
        closed = {"age": age, "state": pieces, "census": list(row["census"]), "code": b"\0"}
        connection.upsert(name, [closed])


def _copy(
    connection: Connection, state: dict[str, Any], new: Collection, confirm: Callable[[], None]
) -> None:
    old, space = state["collection"], new.space
    counted = expressions.all_of(
        [
            f"seq <= {state['head']} and died <= 0",
            f"seq not in {state['graves']}" if state["graves"] else "",
            *(f"seq < {first} or seq > {last}" for first, last, _ in state["voids"]),
        ]
    )
    ranked = [rows.ranked_field(space, modality) for modality in space.modalities]
    of_model = (
        ["code", "embedding", *ranked] if state["upgraded_from"] == 1 else ["usable", "vector"]
    )
    connection.load(old)
    [total] = connection.query(old, counted, ["count(*)"], STRONG)
    new.catch_up()
    block = max(1, min(connection.block, REQUEST_BYTES // state["largest"]))
    for listed in connection.iterate(old, counted, ["seq"], NO_WAIT, block):
        confirm()
        keys = {_new_key(row): row["key"] for row in listed}
        for row in new.find_small(list(keys), ["seq"], ALL_ITEMS):
            del keys[row["key"]]
        if keys:
            where = expressions.among("key", keys.values())
            found = connection.query(old, where, ["seq", *rows.WHOLE, *of_model], NO_WAIT)
            new.write([_entry(row, space, ranked) for row in found])
    new.catch_up()
    if (copied := new.count(ALL_ITEMS)) != total["count(*)"]:
        raise Conflict(
            "upgrade_incomplete",
            f"{old} has {total['count(*)']:,} items, but its copy {new.name} has {copied:,}. "
            "Nothing was removed. Stop the earlier release, drop the copy, and try again.",
        )


def _new_key(row: Row) -> str:
    return row["key"].partition("-")[0]


def _entry(row: Row, space: Space, ranked: list[str]) -> rows.ItemRow:
    item = rows.item_of(row | {"key": _new_key(row)})
    if item.withdrawn:
        return rows.entry(space, item, row["seq"])
    if "embedding" in row:
        packed = row["code"][0] + a2b_base64(row["embedding"])
        usable = any(row[field] for field in ranked)
    else:
        packed = a2b_base64(row["vector"])[: space.bits // 8 + space.packed_bytes]
        usable = row["usable"]
    return rows.entry(space, item, row["seq"], packed, usable=usable)
