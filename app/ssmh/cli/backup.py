"""`ssmh backup` and `ssmh restore`."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ssmh.cli import options

File = Annotated[Path, Argument(metavar="FILE", help="The backup, a zip file.")]
Only = Annotated[str | None, Option(metavar="NAME", help="Only this collection (default: all).")]


@contextmanager
def _cleaning_up() -> Iterator[None]:
    """Turn SIGTERM into an exception, so that no half-made copy stays behind."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def backup(file: File, folders: options.Folders, collection: Only = None) -> None:
    """Write the items and the models to one file. Safe while a service runs."""
    from ssmh.service import Catalog, open_existing
    from ssmh.service.backups.backup import back_up

    registry = folders.registry()
    opening = Catalog if registry.names() else open_existing
    with _cleaning_up(), opening(registry.settings) as catalog:
        manifest = back_up(catalog, file, collection)
    print(f"Saved {_counted(manifest)} and the models to {file}.")


def restore(
    file: File,
    force: Annotated[bool, Option("--force", help="Replace the items that are there.")] = False,
    *,
    folders: options.Folders,
    collection: Only = None,
) -> None:
    """Check a backup, then put its items and models in place. Stop the service first."""
    from ssmh.service.backups import backup as backups

    with _cleaning_up():
        manifest = backups.restore(folders.settings(), file, overwrite=force, only=collection)
    active = f", with model {manifest['active']} active" * (len(manifest["collections"]) == 1)
    print(f"Restored {_counted(manifest)}{active}.")


def _counted(manifest: dict[str, Any]) -> str:
    count = len(manifest["collections"])
    return f"{manifest['items']:,} items" + f" in {count:,} collections" * (count > 1)
