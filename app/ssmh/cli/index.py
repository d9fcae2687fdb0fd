"""`ssmh index` and `ssmh sync`, which bring items in."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note, print_table, report_failures, report_problems, showing_progress
from ssmh.errors import InvalidInput
from ssmh.progress import Progress

if TYPE_CHECKING:
    from ssmh.datasets import Dataset, ReadOptions
    from ssmh.items import Item
    from ssmh.library import Sync
    from ssmh.settings import Settings


def index(
    data: options.Data,
    url: options.Url = None,
    replace_labels: Annotated[
        bool,
        Option("--replace-labels", help="Clear the stored labels of items that have none in DATA."),
    ] = False,
    *,
    place: options.Place,
    reading: options.Reading,
) -> None:
    """Add a data set's items, or update them by id, keeping edits. Safe while a service runs."""
    settings = None if url else place.settings()
    dataset = reading.read(data)
    if settings:
        report = index_locally(dataset, settings, not replace_labels, reading.options())
    else:
        report = _through(str(url), place.collection, dataset, not replace_labels)
    indexed, failed, replaced = report["indexed"], report["failed"], report.get("replaced")
    if failed and not indexed:
        first = failed[0]
        raise InvalidInput(
            first["code"], f"No item could be indexed. The first, {first['id']}: {first['message']}"
        )
    report_failures([(failure["id"], failure["message"]) for failure in failed])
    if replaced:
        note(
            f"warning: {len(replaced):,} ids, such as {replaced[0]}, belonged to other pictures, "
            "which were replaced. To keep two folders apart, use `ssmh sync FOLDER --prefix P`."
        )
    print(f"Indexed {indexed:,} items" + (f"; {len(failed):,} failed." if failed else "."))


def index_locally(
    dataset: "Dataset",
    settings: "Settings",
    keep_labels: bool = True,
    how: "ReadOptions | None" = None,
) -> Mapping[str, Any]:
    """Store a data set's items without a service, and return the report as a dict.

    Given the options `how` a folder of pictures was read, it first follows files that were renamed.
    """
    from ssmh.library import Library, Sync
    from ssmh.service import open_existing
    from ssmh.service.editing import indexing

    folder = str(dataset.folder.resolve()) if dataset.folder else ""
    with open_existing(settings) as catalog, showing_progress() as progress:
        catalog.open()
        if dataset.folder and how and catalog.index.counts().items:
            Sync(catalog, Library(dataset.folder, options=how), may_clash=True).follow_moves()
        report = indexing.upsert(
            catalog,
            _counted(dataset, progress),
            progress=progress,
            keep_labels=keep_labels,
            keep_edits=True,
            folder=folder,
        )
        progress("Building the index", 0, 1)
        catalog.settle()
        progress("Building the index", 1, 1)
    return vars(report)


def _through(
    url: str, collection: str | None, dataset: "Dataset", keep_labels: bool
) -> Mapping[str, Any]:
    from ssmh.client import Client
    from ssmh.features.pictures.media import kind_of

    def can_be_sent(item: "Item") -> bool:
        if any(kind_of(getattr(given, "source", None)) for given in item.inputs.values()):
            kept_back.append((item.id, "A video or a raw file cannot be sent. Leave out --url."))
            return False
        return True

    kept_back: list[tuple[str, str]] = []
    with Client(url, collection=collection) as client, showing_progress() as progress:
        items = filter(can_be_sent, _counted(dataset, progress))
        report = client.index(items, keep_labels=keep_labels, keep_edits=True)
    report_failures(kept_back)
    return report


def _counted(dataset: "Dataset", progress: Progress) -> Iterator["Item"]:
    for done, item in enumerate(dataset.items()):
        if done % 100 == 0:
            progress("Indexing", done, len(dataset))
        yield item
    progress("Indexing", len(dataset), len(dataset))


def sync(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="A folder of pictures.")],
    prune: Annotated[
        bool, Option("--prune", help="Remove the items whose files are gone, with their edits.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the plan, and change nothing.")
    ] = False,
    prefix: options.Prefix = "",
    *,
    place: options.Place,
    reading: options.Reading,
) -> None:
    """Update the items to match a folder, keeping every edit. Safe while a service runs."""
    from ssmh.library import Library, Sync
    from ssmh.library.passes import later_steps
    from ssmh.service import open_existing
    from ssmh.service.collections.registry import DEFAULT

    settings = place.settings(folder)
    with open_existing(settings) as catalog:
        work = Sync(catalog, Library(folder, prefix, reading.options()))
        if dry_run:
            _print_plan(work, prune)
        else:
            if place.collection in (None, DEFAULT):
                options.settle_in(settings, folder.resolve())
            with showing_progress() as progress:
                if has_work := work.has_work or bool(prune and work.plan.gone):
                    catalog.open()
                    work.run(progress, prune=prune)
                for step in later_steps(catalog, work.problems):
                    has_work = True
                    progress(*step)
                if has_work:
                    catalog.settle()
    report_problems(work.problems)
    report_failures([(item_id, error.message) for item_id, error in work.failed.items()])
    if work.is_empty:
        note(f"{folder} holds no picture, so no item was hidden or removed. Is its disk mounted?")
    print(("Nothing was changed. The plan: " if dry_run else "Synced: ") + _summary(work, prune))
    if clash := next((error for error in work.failed.values() if error.code == "id_clash"), None):
        raise clash


def _print_plan(work: "Sync", prune: bool) -> None:
    from ssmh.service.editing.edits import last_id

    plan = work.plan
    rows = [
        *(("add", item_id) for item_id in sorted(plan.added)),
        *(("update", item_id) for item_id in sorted(plan.changed)),
        *(("move", f"{last_id(old)} -> {new}") for new, old in sorted(plan.moved.items())),
        *(("remove", last_id(item_id)) for item_id in plan.gone if prune),
        *(("hide", item_id) for item_id in plan.missing if not prune),
    ]
    if rows:
        print_table(("would", "item"), rows)


def _summary(work: "Sync", prune: bool) -> str:
    plan, undone = work.plan, {*work.failed, *work.waiting}
    counts = {
        "added": len(set(plan.added) - undone),
        "updated": len(set(plan.changed) - undone),
        "moved": len(plan.moved.keys() - undone),
        "removed" if prune else "hidden": len(plan.gone if prune else plan.missing),
        "unchanged": plan.unchanged,
    }
    rare = {
        "left out as deleted": plan.deleted,
        "still being written": work.waiting,
        "failed": work.failed,
    }
    counts |= {name: len(ids) for name, ids in rare.items() if ids}
    return ", ".join(f"{count:,} {name}" for name, count in counts.items()) + "."
