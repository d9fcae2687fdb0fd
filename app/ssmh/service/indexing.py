"""Putting items in. Good ones go in although others fail."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from ssmh.errors import InvalidInput, SSMHError
from ssmh.index import Encoded
from ssmh.item_json import item_from_json, parse_json
from ssmh.items import Input, Item, Worded, captions_of, tags_of
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog
from ssmh.service.limits import check_item, shown_id

BATCH = 2000
"""Items to a transaction: enough to hide the cost of a commit, too few to hold up other writers."""


class Rejected(NamedTuple):
    """In the place of an item that could not be read."""

    id: str | None
    error: SSMHError


@dataclass
class Report:
    indexed: int = 0
    failed: list[dict[str, Any]] = field(default_factory=list)

    @property
    def seen(self) -> int:
        return self.indexed + len(self.failed)


def read_item(value: Any) -> Item | Rejected:
    try:
        return item_from_json(value)
    except SSMHError as error:
        item_id = value.get("id") if isinstance(value, dict) else None
        return Rejected(item_id if isinstance(item_id, str) else None, error)


def read_line(line: bytes) -> Item | Rejected:
    try:
        return read_item(parse_json(line, "The line"))
    except SSMHError as error:
        return Rejected(None, error)


def upsert(
    catalog: Catalog,
    entries: Iterable[Item | Rejected],
    report: Report | None = None,
    progress: Progress = silent,
    *,
    keep_labels: bool = False,
) -> Report:
    """Store items durably. Positions go on from `report`, if one is given.

    With `keep_labels`, an item that comes with no labels keeps those stored under its id.
    """
    report = report or Report()
    entries = iter(entries)
    while batch := list(islice(entries, BATCH)):
        errors = catalog.with_model(partial(_store, catalog, batch, progress, keep_labels))
        start = report.seen
        report.indexed += len(batch) - len(errors)
        for row, error in sorted(errors.items()):
            shown = shown_id(batch[row].id, catalog.settings)
            report.failed.append(
                {"position": start + row, "id": shown, "code": error.code, "message": error.message}
            )
    return report


def _store(
    catalog: Catalog,
    batch: Sequence[Item | Rejected],
    progress: Progress,
    keep_labels: bool,
    model: Model,
) -> dict[int, SSMHError]:
    errors: dict[int, SSMHError] = {}
    checked: dict[int, Item] = {}
    for row, entry in enumerate(batch):
        if isinstance(entry, Rejected):
            errors[row] = entry.error
            continue
        try:
            check_item(entry, catalog.settings)
            checked[row] = entry
        except SSMHError as error:
            errors[row] = error.with_traceback(None)
    latest: dict[str, Item] = {}
    for row, item in zip(checked, model.prepare(list(checked.values()), progress), strict=True):
        if isinstance(item, SSMHError):
            errors[row] = item
            continue
        if not all(map(_has_content, item.inputs.values())):
            inputs = {name: given for name, given in item.inputs.items() if _has_content(given)}
            item = replace(item, inputs=inputs)
        if item.inputs:
            latest.pop(item.id, None)
            latest[item.id] = item
        else:
            errors[row] = InvalidInput(
                "empty_item",
                f"The item has no input. Give it one under {' or '.join(model.featurizers)}.",
            )
    if keep_labels:
        bare = [item.id for item in latest.values() if not item.labels]
        for item_id, labels in catalog.index.labels(bare).items():
            latest[item_id] = replace(latest[item_id], labels=labels)
    if items := list(latest.values()):
        catalog.index.upsert(model.version, items, Encoded(*model.represent(items)))
    return errors


def _has_content(given: Input) -> bool:
    return not isinstance(given, Worded) or bool(tags_of(given) or any(captions_of(given)))
