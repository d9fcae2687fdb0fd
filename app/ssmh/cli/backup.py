"""`ssmh backup` and `ssmh restore`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ssmh.cli import options

File = Annotated[Path, Argument(metavar="FILE", help="The backup, a zip file.")]


def backup(
    file: File, model_store: options.ModelStore = None, data_dir: options.DataDir = None
) -> None:
    """Write the items and the models to one file. Safe while a service runs."""
    from ssmh.service import open_existing
    from ssmh.service.backup import back_up
    from ssmh.settings import load_settings

    with open_existing(load_settings(model_store=model_store, data_dir=data_dir)) as catalog:
        manifest = back_up(catalog, file)
    print(f"Saved {manifest['items']:,} items and the models to {file}.")


def restore(
    file: File,
    force: Annotated[bool, Option("--force", help="Replace the items that are there.")] = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
) -> None:
    """Check a backup, then put its items and models in place. Stop the service first."""
    from ssmh.service import backup as backups
    from ssmh.settings import load_settings

    settings = load_settings(model_store=model_store, data_dir=data_dir)
    manifest = backups.restore(settings, file, overwrite=force)
    print(f"Restored {manifest['items']:,} items, with model {manifest['active']} active.")
