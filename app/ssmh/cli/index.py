"""`ssmh index`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ssmh.cli import options, reading
from ssmh.cli.console import note, showing_progress
from ssmh.errors import InvalidInput
from ssmh.progress import Progress

if TYPE_CHECKING:
    from ssmh.datasets import Dataset, ReadOptions
    from ssmh.items import Item
    from ssmh.settings import Settings

FAILURES_SHOWN = 20  # About a screenful.


@reading.with_flags
def index(
    data: reading.Data,
    url: options.Url = None,
    replace_labels: Annotated[
        bool,
        Option("--replace-labels", help="Clear the stored labels of items that have none in DATA."),
    ] = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
    *,
    how: "ReadOptions",
) -> None:
    """Add a data set's items, or update them by id, keeping edits. Safe while a service runs."""

    settings = None if url else options.settings_of(collection, model_store, data_dir)
    dataset = reading.read(data, how)
    keep = not replace_labels
    report = (
        index_locally(dataset, settings, keep, how)
        if settings
        else _through(str(url), collection, dataset, keep)
    )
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


def report_failures(failed: Sequence[tuple[str, str]]) -> None:
    """Print the first few failures, each an item's id and a message."""
    for item_id, message in failed[:FAILURES_SHOWN]:
        note(f"item {item_id}: {message}")
    if len(failed) > FAILURES_SHOWN:
        note(f"... and {len(failed) - FAILURES_SHOWN:,} more.")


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
