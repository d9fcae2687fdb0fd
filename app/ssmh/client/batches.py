"""Any iterable of items as NDJSON batches of bounded size."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any
from uuid import UUID

from ssmh.answers import Failure
from ssmh.client.inputs import as_json, dumps, dumps_keeping_nan, read_input
from ssmh.errors import InvalidInput, SSMHError
from ssmh.item_json import ITEM_KEYS, check_modalities
from ssmh.items import Item, Picture

MAX_BYTES = 8 << 20
MAX_PICTURES = 64  # A neural backbone on a CPU reads this many well within the timeout.


@dataclass
class Batch:
    """The NDJSON lines of one request, and the items that failed before they could be sent."""

    lines: list[bytes] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)  # Each line's place in the whole iterable.
    failed: list[Failure] = field(default_factory=list)
    size: int = 0
    pictures: int = 0


def batches(items: Iterable[Item | Mapping[str, Any]], count: int) -> Iterator[Batch]:
    """Group items into batches of at most `count`, reading the iterable only as it is needed.

    An item of more than MAX_BYTES gets a batch of its own.
    """
    if isinstance(items, Mapping | Item | str | bytes | os.PathLike):
        raise InvalidInput(
            "invalid_item", f"The items are a {type(items).__name__}. Pass a list or an iterator."
        )
    batch = Batch()
    for position, item in enumerate(items):
        item_id = None
        try:
            fields = _fields(item)
            item_id = fields["id"] if isinstance(fields["id"], str) else None
            line, pictures = _line(fields)
        except SSMHError as error:
            batch.failed.append(
                Failure(position=position, id=item_id, code=error.code, message=error.message)
            )
            continue
        if batch.lines and batch.size + len(line) > MAX_BYTES:
            yield batch
            batch = Batch()
        batch.lines.append(line)
        batch.positions.append(position)
        batch.size += len(line)
        batch.pictures += pictures
        if len(batch.lines) >= count or batch.pictures >= MAX_PICTURES:
            yield batch
            batch = Batch()
    yield batch


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, Item):
        check_modalities(item)
        return {**item.inputs, "id": item.id, "labels": item.labels, "metadata": item.metadata}
    if not isinstance(item, Mapping):
        raise InvalidInput(
            "invalid_item",
            f"An item is a {type(item).__name__}. Pass a dictionary with an id and inputs.",
        )
    return {**item, "id": spelled_id(item.get("id"))}


def spelled_id(item_id: Any) -> Any:
    """Write a number, a UUID or a path as a string. Anything else is left for the service."""
    is_spelled = isinstance(item_id, Integral | UUID | os.PathLike)
    return str(item_id) if is_spelled and not isinstance(item_id, bool) else item_id


def _line(fields: dict[str, Any]) -> tuple[bytes, int]:
    """The item's line, and how many pictures it holds."""
    inputs = {
        modality: read_input(given, modality)
        for modality, given in fields.items()
        if modality not in ITEM_KEYS and given is not None
    }
    written = fields | {modality: as_json(given) for modality, given in inputs.items()}
    if written.get("metadata") is not None:
        written["metadata"] = dumps_keeping_nan(written["metadata"])
    return dumps(written) + b"\n", sum(isinstance(given, Picture) for given in inputs.values())
