"""`ssmh export`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note
from ssmh.cli.index import report_failures
from ssmh.errors import Conflict, InvalidInput

if TYPE_CHECKING:
    from ssmh.items import Item
    from ssmh.service import Catalog


def export(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="A .csv, .tsv or .jsonl file to write.")
    ] = None,
    xmp: Annotated[
        bool, Option("--xmp", help="Write tags and labels to sidecars beside the originals.")
    ] = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Write the items as a manifest that `train` and `index` read, or their words to sidecars."""
    from ssmh.datasets import write_manifest
    from ssmh.index.records import damaged
    from ssmh.service import open_existing

    spoilt: list[str] = []

    def readable(catalog: "Catalog") -> Iterator["Item"]:
        for item in catalog.index.scan(thumbnails=True, damaged=True):
            if item.damaged:
                spoilt.append(item.id)
            else:
                yield item

    if not file and not xmp:
        raise InvalidInput("invalid_option", "There is nothing to write. Give FILE, or --xmp.")
    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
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
