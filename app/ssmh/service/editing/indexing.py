"""Storing items. An item that fails does not stop the others."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ssmh.datasets.photos.embedded import completed
from ssmh.errors import InvalidInput, SSMHError
from ssmh.item_json import item_from_json, parse_json
from ssmh.items import Input, Item, Picture, Worded, captions_of, tags_of
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, Changes, encode_stored
from ssmh.service.editing import edits
from ssmh.service.files import uploads
from ssmh.service.files.originals import identify
from ssmh.service.limits import check_item, shown_id

BATCH = 2000
"""Items to a transaction: enough to hide the cost of a commit, too few to hold up other writers."""


class Rejected(NamedTuple):
    """Stands in a batch for an item that could not be read, so that positions stay right."""

    id: str | None
    error: SSMHError


@dataclass
class Report:
    """How many items were stored, and the position, id and error of each that failed."""

    indexed: int = 0
    failed: list[dict[str, Any]] = field(default_factory=list)

    @property
    def seen(self) -> int:
        """The number of items so far, stored or failed."""
        return self.indexed + len(self.failed)


@dataclass
class MergeReport(Report):
    """The report of an upsert that keeps edits."""

    replaced: list[str] = field(default_factory=list)  # Ids that another picture has taken.


@dataclass
class UploadReport(MergeReport):
    """The report of an upsert that keeps originals."""

    twins: dict[str, str] = field(default_factory=dict)  # The stored id by the one that was sent.


class Options(NamedTuple):
    """How items are stored. `upsert` explains each."""

    keep_labels: bool = False
    keep_edits: bool = False
    folder: str = ""
    keep_originals: bool = False


class _Outcome(NamedTuple):
    errors: dict[int, SSMHError]  # By position in the batch.
    replaced: Sequence[str] = ()
    twins: Mapping[str, str] = {}


def read_item(value: Any) -> Item | Rejected:
    """Read an item from parsed JSON, and return its error in place of raising it."""
    try:
        return item_from_json(value)
    except SSMHError as error:
        item_id = value.get("id") if isinstance(value, dict) else None
        return Rejected(item_id if isinstance(item_id, str) else None, error)


def read_line(line: bytes) -> Item | Rejected:
    """Do as `read_item` does, for one line of NDJSON."""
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
    keep_edits: bool = False,
    folder: str = "",
    keep_originals: bool = False,
) -> Report:
    """Store items durably, and add the outcome to `report` if one is given.

    With `keep_labels`, an item that comes with no labels keeps those stored under its id. With
    `keep_edits`, people's edits stay, but edits to labels only if `keep_labels` is set too.
    `folder` is the folder that listed the pictures, if one did. With `keep_originals`, uploaded
    pictures are kept, and one that is already stored only adds to that item.
    """
    if keep_originals and (keep_labels or keep_edits):
        raise InvalidInput(
            "invalid_option",
            "keep_originals keeps all labels and edits of a picture that is there already. "
            "Send it without keep_labels and keep_edits.",
        )
    report = report or (UploadReport if keep_originals else MergeReport if keep_edits else Report)()
    options = Options(keep_labels, keep_edits, folder, keep_originals)
    for store in stage(catalog, entries, report, options, progress):
        store()
    return report


def stage(
    catalog: Catalog,
    entries: Iterable[Item | Rejected],
    report: Report,
    options: Options,
    progress: Progress = silent,
) -> Iterator[Callable[[], None]]:
    """Get each batch ready, and yield a function that stores it and adds to `report`.

    Call those in order. Getting ready reads no stored item, so it may overlap an earlier write.
    """

    def store(batch: list[Item | Rejected], model: Model, write: Callable[[], _Outcome]) -> None:
        errors, replaced, twins = catalog.with_model(
            lambda now: write() if now is model else ready(batch, now)()
        )
        if isinstance(report, MergeReport):
            report.replaced += replaced
        if isinstance(report, UploadReport):
            report.twins |= twins
        start = report.seen
        report.indexed += len(batch) - len(errors)
        for row, error in sorted(errors.items()):
            shown = shown_id(batch[row].id, catalog.settings)
            report.failed.append(
                {"position": start + row, "id": shown, "code": error.code, "message": error.message}
            )

    ready, entries = partial(_ready, catalog, progress, options), iter(entries)
    while batch := list(islice(entries, BATCH)):
        model = catalog.model()
        yield partial(store, batch, model, ready(batch, model))


def prepare(
    catalog: Catalog, model: Model, batch: Sequence[Item | Rejected], progress: Progress = silent
) -> tuple[dict[str, Item], dict[int, SSMHError]]:
    """Check a batch and extract its features. Returns items by id, and errors by position."""
    errors: dict[int, SSMHError] = {}
    checked: dict[int, Item] = {}
    for row, entry in enumerate(batch):
        if isinstance(entry, Rejected):
            errors[row] = entry.error
            continue
        try:
            check_item(entry, catalog.settings)
            checked[row] = with_time_and_place(entry)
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
    return latest, errors


def _ready(
    catalog: Catalog,
    progress: Progress,
    options: Options,
    batch: Sequence[Item | Rejected],
    model: Model,
) -> Callable[[], _Outcome]:
    """Do the work that depends on no stored item, and return the rest."""
    batch = [
        _with_original(each, options.folder) if isinstance(each, Item) else each for each in batch
    ]
    files: dict[str, bytes] = {}
    if options.keep_originals:
        batch = [uploads.identified(e, files) if isinstance(e, Item) else e for e in batch]
    items, errors = prepare(catalog, model, batch, progress)

    def upload() -> _Outcome:
        twins, failed = uploads.store(catalog, model, items, files)
        late = {row: failed[each.id] for row, each in enumerate(batch) if each.id in failed}
        return _Outcome(late | errors, twins=twins)

    if not items:
        return lambda: _Outcome(errors)
    if files:
        return upload
    if options.keep_edits:
        return lambda: _Outcome(errors, _merge(catalog, model, items, options.keep_labels))
    if options.keep_labels:
        return lambda: _Outcome(errors, _keep_labels(catalog, model, items))
    encoded = encode_stored(model, list(items.values()))

    def write() -> _Outcome:
        catalog.index.upsert(model.version, list(items.values()), encoded)
        return _Outcome(errors)

    return write


def _keep_labels(catalog: Catalog, model: Model, items: dict[str, Item]) -> list[str]:
    def change(stored: Mapping[str, Item], _: Model) -> Changes:
        bare = (old for old in stored.values() if not old.withdrawn and not items[old.id].labels)
        return {**items, **{old.id: replace(items[old.id], labels=old.labels) for old in bare}}

    catalog.rewrite(list(items), change, model)
    return []


def _merge(catalog: Catalog, model: Model, items: dict[str, Item], keep_labels: bool) -> list[str]:
    """Store items with the edits made under their ids. Returns the ids that changed picture."""
    replaced: dict[str, None] = {}

    def change(stored: Mapping[str, Item], _: Model) -> Changes:
        changes: Changes = dict(items)
        for item_id in stored.keys() & items.keys():
            old, new = stored[item_id], items[item_id]
            before, now = old.original, new.original
            is_same_path = bool(before and now and before.path == now.path)
            if before and now and is_same_path:  # A synced picture stays synced.
                new = replace(
                    new,
                    original=now._replace(folder=now.folder or before.folder, stamp=before.stamp),
                )
            if is_same_path:
                is_same = not edits.is_edited(old) or edits.shows_same_picture(old, new)
            elif before and now and Path(before.path).exists():
                is_same = before.digest == now.digest
            else:
                is_same = edits.shows_same_picture(old, new)
            if not is_same:
                if not is_same_path and not old.withdrawn:
                    replaced[item_id] = None
                changes |= {item_id: new, **(edits.set_aside(old) if edits.is_edited(old) else {})}
            elif not old.inputs:  # It had been deleted.
                changes[item_id] = new
            else:
                merged = edits.merge(old, replace(new, original=now), labels_if_none=keep_labels)
                merged.labels = merged.labels if keep_labels else new.labels
                merged.original = new.original or (before and before._replace(state="present"))
                changes[item_id] = merged
        return changes

    catalog.rewrite(list(items), change, model)
    return sorted(replaced)


def _with_original(item: Item, folder: str) -> Item:
    """Record the picture's file, if it has one. A file that cannot be read fails later."""
    for modality, given in item.inputs.items():
        if isinstance(given, Picture) and isinstance(path := given.source, Path):
            with suppress(OSError):
                if path.is_file():
                    file = identify(path, folder)
                    known = replace(given, digest=bytes.fromhex(file.digest))
                    return replace(item, inputs=item.inputs | {modality: known}, original=file)
    return item


def with_time_and_place(item: Item) -> Item:
    """Add when and where its picture was taken to the metadata, unless that says so already."""
    for given in item.inputs.values():
        if isinstance(given, Picture):
            item = replace(item, metadata=completed(item.metadata, given))
    return item


def _has_content(given: Input) -> bool:
    return not isinstance(given, Worded) or bool(tags_of(given) or any(captions_of(given)))
