"""Storing items. An item that fails does not stop the others."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ssmh.answers import Failure
from ssmh.datasets.photos.embedded import completed
from ssmh.errors import InvalidInput, SSMHError
from ssmh.features.pictures.media import digest_of
from ssmh.files import write_atomically
from ssmh.item_json import item_from_json, parse_json
from ssmh.items import Input, Item, Original, Picture, Worded, captions_of, tags_of
from ssmh.locks import locked
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, Changes, batches, encode_stored
from ssmh.service.editing import edits
from ssmh.service.files.originals import UPLOADED, UPLOADS_LOCK, uploads_folder, with_file
from ssmh.service.limits import check_item, failures

BATCH = 2000
"""Items to a transaction: enough to hide the cost of a commit, too few to hold up other writers."""
_Write = Callable[[], dict[int, SSMHError]]  # Stores a batch, and gives its errors by position.


class Rejected(NamedTuple):
    """Stands in a batch for an item that could not be read, so that positions stay right."""

    id: str | None
    error: SSMHError


@dataclass
class Report:
    """How many items were stored, and the position, id and error of each that failed."""

    indexed: int = 0
    failed: list[Failure] = field(default_factory=list)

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

    def store(batch: list[Item | Rejected], model: Model, write: _Write) -> None:
        errors = catalog.with_model(lambda now: write() if now is model else ready(batch, now)())
        ids = [entry.id for entry in batch]
        report.failed += failures(errors, ids, catalog.settings, report.seen)
        report.indexed += len(batch) - len(errors)

    ready = partial(_ready, catalog, report, options, progress)
    for batch in batches(entries, BATCH):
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
    report: Report,
    options: Options,
    progress: Progress,
    batch: Sequence[Item | Rejected],
    model: Model,
) -> _Write:
    """Do the work that depends on no stored item, and return the rest."""
    files: dict[str, bytes] = {}
    batch = [_with_original(e, options, files) if isinstance(e, Item) else e for e in batch]
    items, errors = prepare(catalog, model, batch, progress)
    is_blind = not (files or options.keep_edits or options.keep_labels)
    encoded = encode_stored(model, list(items.values())) if items and is_blind else None

    def write() -> dict[int, SSMHError]:
        late: dict[str, SSMHError] = {}
        if encoded:
            catalog.index.upsert(model.version, list(items.values()), encoded)
        elif items and files:
            late = _upload(catalog, model, items, files, report)
        elif items:
            late = _merge(catalog, model, items, options, report)
        return {row: late[each.id] for row, each in enumerate(batch) if each.id in late} | errors

    return write


def _upload(
    catalog: Catalog, model: Model, items: dict[str, Item], files: dict[str, bytes], report: Report
) -> dict[str, SSMHError]:
    """Store items and keep their files. One whose picture is there already adds to that item."""
    folder, twins = uploads_folder(catalog.settings), dict[str, str]()

    def step(item_id: str, stored: Mapping[str, Item]) -> Changes:
        twins.pop(item_id, None)
        if old := edits.twin(new := items[item_id], stored):
            check_item(new := edits.joined(old, new), catalog.settings)
            twins[item_id] = old.id
        if (file := new.original) and file.stamp == UPLOADED:
            write_atomically(folder / file.digest, files[file.digest])
        return {new.id: new}

    with locked(folder / UPLOADS_LOCK):
        holders = [row[0] for row in catalog.index.copies(files)]
        errors = catalog.revise(items, step, holders, model)
    if isinstance(report, UploadReport):
        report.twins |= twins
    return errors


def _merge(
    catalog: Catalog, model: Model, items: dict[str, Item], options: Options, report: Report
) -> dict[str, SSMHError]:
    """Store items with the labels, or with all the edits, that are stored under their ids."""
    replaced = set()

    def step(item_id: str, stored: Mapping[str, Item]) -> Changes:
        new, old = items[item_id], stored.get(item_id)
        if not (old and options.keep_edits):
            kept = old.labels if old and not old.withdrawn else ()
            return {item_id: replace(new, labels=new.labels or kept)}
        before, now = old.original, new.original
        is_same_path = bool(before and now and before.path == now.path)
        if before and now and is_same_path:  # A synced picture stays synced.
            file = now._replace(folder=now.folder or before.folder, stamp=before.stamp)
            new = replace(new, original=file)
        if not edits.inherits(old, new):
            if not is_same_path and not old.withdrawn:
                replaced.add(item_id)
            return {item_id: new, **(edits.set_aside(old) if edits.is_edited(old) else {})}
        if not old.inputs:  # It had been deleted.
            return {item_id: new}
        merged = edits.merge(old, items[item_id], labels_if_none=options.keep_labels)
        merged.labels = merged.labels if options.keep_labels else new.labels
        merged.original = new.original or (before and before._replace(state="present"))
        return {item_id: merged}

    errors = catalog.revise(items, step, prepared_by=model)
    if isinstance(report, MergeReport):
        report.replaced += sorted(replaced)
    return errors


def _with_original(item: Item, options: Options, uploaded: dict[str, bytes]) -> Item:
    """Record the picture's file, if it has one. A file that cannot be read fails later.

    An upload that is to be kept is added to `uploaded`, by its digest.
    """
    for source in (given.source for given in item.inputs.values() if isinstance(given, Picture)):
        if isinstance(source, bytes) and options.keep_originals:
            uploaded[digest := hashlib.sha256(source).hexdigest()] = source
            return replace(item, original=Original("", digest, len(source), stamp=UPLOADED))
        if isinstance(source, Path):
            with suppress(OSError):
                if source.is_file():
                    size = source.stat().st_size
                    file = Original(str(source), digest_of(source), size, options.folder)
                    return with_file(item, file)
    return item


def with_time_and_place(item: Item) -> Item:
    """Add when and where its picture was taken to the metadata, unless that says so already."""
    for given in item.inputs.values():
        if isinstance(given, Picture):
            item = replace(item, metadata=completed(item.metadata, given))
    return item


def _has_content(given: Input) -> bool:
    return not isinstance(given, Worded) or bool(tags_of(given) or any(captions_of(given)))
