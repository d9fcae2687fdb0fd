"""`ssmh sync`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ssmh.cli import options, reading
from ssmh.cli.console import note, print_table, showing_progress
from ssmh.cli.index import report_failures

if TYPE_CHECKING:
    from ssmh.datasets import ReadOptions
    from ssmh.library import Sync


@reading.with_flags
def sync(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="A folder of pictures.")],
    prune: Annotated[
        bool, Option("--prune", help="Remove the items whose files are gone, with their edits.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the plan, and change nothing.")
    ] = False,
    prefix: options.Prefix = "",
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
    *,
    how: "ReadOptions",
) -> None:
    """Update the items to match a folder, keeping every edit. Safe while a service runs."""
    from ssmh.library import Library, Sync
    from ssmh.library.passes import later_steps
    from ssmh.service import open_existing
    from ssmh.service.collections.registry import DEFAULT

    settings = options.settings_of(collection, model_store, data_dir, folder)
    with open_existing(settings) as catalog:
        work = Sync(catalog, Library(folder, prefix, how))
        if not dry_run and collection in (None, DEFAULT):
            options.settle_in(settings, folder.resolve())
        if dry_run:
            _print_plan(work, prune)
        else:
            with showing_progress() as progress:
                if has_work := work.has_work or bool(prune and work.plan.gone):
                    catalog.open()
                    work.run(progress, prune=prune)
                for step in later_steps(catalog, work.problems):
                    has_work = True
                    progress(*step)
                if has_work:
                    catalog.settle()
    reading.report_problems(work.problems)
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
