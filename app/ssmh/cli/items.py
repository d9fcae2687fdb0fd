"""Commands for stored items: counting, editing and exporting them, and the trash."""

import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note, print_json, print_table, report_failures, report_problems
from ssmh.errors import Conflict, InvalidInput

if TYPE_CHECKING:
    from ssmh.items import Item
    from ssmh.service import Catalog

trash_app = options.Commands(
    help="Put items in the trash, list it, restore them or empty it.", no_args_is_help=True
)

Ids = Annotated[list[str], Argument(metavar="ID...")]


def count(filter: options.Filter = None, *, place: options.Place) -> None:
    """Print the number of items that a filter matches, or of all."""
    from ssmh.item_json import parse_json
    from ssmh.service.editing import items

    given = parse_json(filter.encode(errors="replace"), "--filter") if filter else None
    with place.open() as catalog:
        print(items.count(catalog, given))


def update(
    file: Annotated[Path, Argument(metavar="FILE", help="JSON Lines, with an update on each.")],
    place: options.Place,
) -> None:
    """Change only what each line gives of an item: its metadata, labels or text."""
    from ssmh.datasets import Problem
    from ssmh.datasets.decoding import read_text, split_lines
    from ssmh.item_json import parse_json
    from ssmh.service.editing import updating

    problems: list[Problem] = []
    lines = enumerate(split_lines(read_text(file, None, problems)), 1)
    report_problems(problems)
    # All are read first, so that a broken line changes nothing.
    entries = iter([parse_json(line.encode(), f"Line {n}") for n, line in lines if line.strip()])
    changed, failed = 0, []
    with place.open() as catalog:
        while batch := list(islice(entries, catalog.settings.max_batch_items)):
            report = updating.update(catalog, batch)
            changed += len(report["changed"])
            failed += report["failed"]
    report_failures([(each["id"] or "without an id", each["message"]) for each in failed])
    print(f"Changed {changed:,} items" + (f"; {len(failed):,} failed." if failed else "."))


def rename_tag(
    old: Annotated[str, Argument(metavar="TAG")],
    new: Annotated[str | None, Argument(metavar="[NEW]", help="It may be in use already.")] = None,
    remove: Annotated[bool, Option("--remove", help="Remove the tag instead.")] = False,
    *,
    place: options.Place,
) -> None:
    """Rename, merge or remove a tag on every item."""
    from ssmh.service.editing import updating

    if remove == (new is not None):
        raise InvalidInput("invalid_option", "Give NEW or --remove, and only one of them.")
    with place.open() as catalog:
        report = updating.rename_tag(catalog, old, new)
    report_failures([(each["id"] or "", each["message"]) for each in report["failed"]])
    print(f"Changed {len(report['changed']):,} items.")


def export(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="A .csv, .tsv or .jsonl file to write.")
    ] = None,
    xmp: Annotated[
        bool, Option("--xmp", help="Write tags and labels to sidecars beside the originals.")
    ] = False,
    *,
    place: options.Place,
) -> None:
    """Write the items as a manifest that `train` and `index` read, or their words to sidecars."""
    from ssmh.datasets import write_manifest
    from ssmh.index.records import damaged

    spoilt: list[str] = []

    def readable(catalog: "Catalog") -> Iterator["Item"]:
        for item in catalog.index.scan(thumbnails=True, damaged=True):
            if item.damaged:
                spoilt.append(item.id)
            else:
                yield item

    if not file and not xmp:
        raise InvalidInput("invalid_option", "There is nothing to write. Give FILE, or --xmp.")
    with place.open() as catalog:
        if file:
            count = write_manifest(readable(catalog), file)
            print(f"Exported {count:,} items to {file}.")
        if xmp:
            _write_sidecars(catalog)
    if spoilt:
        raise damaged(*spoilt)


def _write_sidecars(catalog: "Catalog") -> None:
    from ssmh.library.sidecars import is_in_bundle, write_sidecars

    bundled = [is_in_bundle(item) for item in catalog.index.scan() if item.original]
    if not bundled:
        raise Conflict(
            "no_originals", "No item is known to come from a file. Run `ssmh sync FOLDER`."
        )
    outcomes = list(write_sidecars(catalog))
    failed = [(item_id, reason) for item_id, reason in outcomes if reason]
    report_failures(failed)
    if any(bundled):
        note(f"{sum(bundled):,} photos lie in a photo manager's own folder, and get no sidecar.")
    print(f"Wrote {len(outcomes) - len(failed):,} sidecars.")
    if failed:
        raise Conflict(
            "unwritable_file",
            f"{len(failed):,} sidecars were not written. Mend the causes above, and run it again.",
        )


@trash_app.command()
def add(ids: Ids, place: options.Place) -> None:
    """Put items in the trash. No file is touched."""
    from ssmh.service.editing import deleting

    with place.open() as catalog:
        count = deleting.delete_many(catalog, ids, None, trash=True)["deleted"]
    print(f"Put {count:,} items in the trash.")


@trash_app.command("list")
def list_trash(as_json: options.AsJson = False, *, place: options.Place) -> None:
    """Show the trash, the last to be deleted first."""
    from ssmh.service.editing import trash

    with place.open() as catalog:
        listed = trash.page(catalog, None, sys.maxsize)
    if as_json:
        print_json(listed)
    else:
        print_table(("id", "deleted"), ((each["id"], each["trashed"]) for each in listed["items"]))


@trash_app.command()
def restore(ids: Ids, place: options.Place) -> None:
    """Bring items back as they were."""
    from ssmh.service.editing import trash

    with place.open() as catalog:
        report = trash.restore(catalog, ids)
    print(f"Restored {len(report['restored']):,} items.")
    if failed := report["failed"]:
        raise Conflict(failed[0]["code"], "\n".join(each["message"] for each in failed))


@trash_app.command()
def empty(place: options.Place) -> None:
    """Delete all that is in the trash, for good."""
    from ssmh.service.editing import trash

    with place.open() as catalog:
        print(f"Deleted {trash.empty(catalog)['deleted']:,} items.")
