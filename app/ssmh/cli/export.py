"""`ssmh export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ssmh.cli import options


def export(
    file: Annotated[Path, Argument(metavar="FILE", help="A .csv, .tsv or .jsonl file to write.")],
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
) -> None:
    """Write the stored items and their labels as a manifest that `train` and `index` read."""
    from ssmh.datasets import write_manifest
    from ssmh.service import open_existing
    from ssmh.settings import load_settings

    with open_existing(load_settings(model_store=model_store, data_dir=data_dir)) as catalog:
        count = write_manifest(catalog.index.scan(thumbnails=True), file)
    print(f"Exported {count:,} items to {file}.")
