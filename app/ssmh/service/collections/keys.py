"""Keys that open one collection. Only their hashes are stored, in the collection's record.

A key is 256 random bits, so a quick hash protects it as well as a slow one would.
"""

import hashlib
import hmac
import re
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

from ssmh import answers
from ssmh.errors import Conflict, NotFound, SSMHError, brief
from ssmh.service.collections.registry import NAME, Registry

MAX_KEYS = 100  # Of one collection. Each request compares them all.
KEY = re.compile(rf"ssmh\.({NAME.pattern})\.[\w-]{{43}}".encode())
"""A key names its collection, so that only one record has to be read."""


class Grant(NamedTuple):
    """What a key opens. `collection` is None for all of them."""

    collection: str | None
    read_only: bool


def create_key(registry: Registry, name: str, *, read_only: bool) -> answers.NewKey:
    """Add a key to a collection. This is the only time that it is shown."""
    key = f"ssmh.{name}.{secrets.token_urlsafe(32)}"
    with registry.changing(name) as record:
        if len(record.keys) >= MAX_KEYS:
            raise Conflict(
                "too_many_keys", f"The collection has {MAX_KEYS} keys, the limit. Revoke one."
            )
        entry = {
            "id": secrets.token_hex(6),
            "read_only": read_only,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "sha256": _digest(key.encode()),
        }
        record.keys.append(entry)
    return cast(answers.NewKey, {**_shown(entry), "key": key})


def list_keys(registry: Registry, name: str) -> list[answers.Key]:
    """List a collection's keys by their ids, oldest first."""
    return list(map(_shown, registry.record(name).keys))


def revoke_key(registry: Registry, name: str, key_id: str) -> None:
    """Remove a key. Every process refuses it from the next request on."""
    with registry.changing(name) as record:
        if key_id not in [entry["id"] for entry in record.keys]:
            raise NotFound(
                "unknown_key", f"There is no key with the id {brief(key_id)}. List the keys."
            )
        record.keys = [entry for entry in record.keys if entry["id"] != key_id]


def grant_of(registry: Registry, key: bytes) -> Grant | None:
    """Return what a collection's key opens, or None if it is no such key."""
    if found := KEY.fullmatch(key):
        with suppress(SSMHError):
            for entry in registry.record(name := found[1].decode()).keys:
                if hmac.compare_digest(entry["sha256"], _digest(key)):
                    return Grant(name, entry["read_only"])
    return None


def _digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def _shown(entry: dict[str, Any]) -> answers.Key:
    return {"id": entry["id"], "read_only": entry["read_only"], "created": entry["created"]}
