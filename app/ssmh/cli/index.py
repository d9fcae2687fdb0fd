"""`ssmh index`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ssmh.cli import options, reading
from ssmh.cli.console import note, showing_progress
from ssmh.errors import InvalidInput
from ssmh.progress import Progress

if TYPE_CHECKING:
    from ssmh.datasets import Dataset
    from ssmh.items import Item
    from ssmh.settings import Settings

FAILURES_SHOWN = 20


def index(
    data: reading.Data,
    url: options.Url = None,
    replace_labels: Annotated[
        bool,
        Option("--replace-labels", help="Clear the stored labels of items that have none in DATA."),
    ] = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    image_key: reading.ImageKey = None,
    text_key: reading.TextKey = None,
    label_key: reading.LabelKey = None,
) -> None:
    """Add a data set's items, or replace them by id. Safe beside a running service."""
    from ssmh.settings import load_settings

    settings = load_settings(model_store=model_store, data_dir=data_dir)
    dataset = reading.read(data, encoding, delimiter, image_key, text_key, label_key)
    keep = not replace_labels
    indexed, failed = (
        _through(url, dataset, keep) if url else index_locally(dataset, settings, keep)
    )
    if failed and not indexed:
        first = failed[0]
        raise InvalidInput(
            first["code"], f"No item could be indexed. The first, {first['id']}: {first['message']}"
        )
    for failure in failed[:FAILURES_SHOWN]:
        note(f"item {failure['id']}: {failure['message']}")
    if len(failed) > FAILURES_SHOWN:
        note(f"... and {len(failed) - FAILURES_SHOWN:,} more.")
    print(f"Indexed {indexed:,} items" + (f"; {len(failed):,} failed." if failed else "."))


def index_locally(
    dataset: "Dataset", settings: "Settings", keep_labels: bool = True
) -> tuple[int, list[dict[str, Any]]]:
    from ssmh.service import indexing, open_existing

    with open_existing(settings) as catalog, showing_progress() as progress:
        catalog.open()
        report = indexing.upsert(
            catalog, _counted(dataset, progress), progress=progress, keep_labels=keep_labels
        )
        progress("Building the index", 0, 1)
        catalog.settle()
        progress("Building the index", 1, 1)
    return report.indexed, report.failed


def _through(url: str, dataset: "Dataset", keep_labels: bool) -> tuple[int, list[dict[str, Any]]]:
    from ssmh.client import Client

    with Client(url) as client, showing_progress() as progress:
        report = client.index(_counted(dataset, progress), keep_labels=keep_labels)
    return report["indexed"], [dict(failure) for failure in report["failed"]]


def _counted(dataset: "Dataset", progress: Progress) -> Iterator["Item"]:
    for done, item in enumerate(dataset.items()):
        if done % 100 == 0:
            progress("Indexing", done, len(dataset))
        yield item
    progress("Indexing", len(dataset), len(dataset))
