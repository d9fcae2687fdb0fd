"""`ssmh count`, `ssmh update` and `ssmh rename-tag`."""

from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ssmh.cli import options, reading
from ssmh.cli.index import report_failures
from ssmh.errors import InvalidInput


def count(
    filter: options.Filter = None,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Print the number of items that a filter matches, or of all."""
    from ssmh.item_json import parse_json
    from ssmh.service import open_existing
    from ssmh.service.editing import items

    given = parse_json(filter.encode(errors="replace"), "--filter") if filter else None
    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        print(items.count(catalog, given))


def update(
    file: Annotated[Path, Argument(metavar="FILE", help="JSON Lines, with an update on each.")],
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Change only what each line gives of an item: its metadata, labels or text."""
    from ssmh.datasets import Problem
    from ssmh.datasets.text.decoding import read_text, split_lines
    from ssmh.item_json import parse_json
    from ssmh.service import open_existing
    from ssmh.service.editing import updating

    problems: list[Problem] = []
    lines = enumerate(split_lines(read_text(file, None, problems)), 1)
    reading.report_problems(problems)
    # All are read first, so that a broken line changes nothing.
    entries = iter([parse_json(line.encode(), f"Line {n}") for n, line in lines if line.strip()])
    changed, failed = 0, []
    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        while batch := list(islice(entries, catalog.settings.max_batch_items)):
            report = updating.update(catalog, batch)
            changed += len(report["changed"])
            failed += [
                (each["id"] or "without an id", each["message"]) for each in report["failed"]
            ]
    report_failures(failed)
    print(f"Changed {changed:,} items" + (f"; {len(failed):,} failed." if failed else "."))


def rename_tag(
    old: Annotated[str, Argument(metavar="TAG")],
    new: Annotated[str | None, Argument(metavar="[NEW]", help="It may be in use already.")] = None,
    remove: Annotated[bool, Option("--remove", help="Remove the tag instead.")] = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Rename, merge or remove a tag on every item."""
    from ssmh.service import open_existing
    from ssmh.service.editing import updating

    if remove == (new is not None):
        raise InvalidInput("invalid_option", "Give NEW or --remove, and only one of them.")
    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        report = updating.rename_tag(catalog, old, new)
    report_failures([(each["id"] or "", each["message"]) for each in report["failed"]])
    print(f"Changed {len(report['changed']):,} items.")
