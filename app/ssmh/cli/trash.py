"""`ssmh trash`. All of its commands are safe while a service runs."""

import sys
from typing import Annotated

from typer import Argument, Typer

from ssmh.cli import options
from ssmh.cli.console import print_json, print_table
from ssmh.errors import Conflict

app = Typer(help="Put items in the trash, list it, restore them or empty it.", no_args_is_help=True)

Ids = Annotated[list[str], Argument(metavar="ID...")]


@app.command()
def add(
    ids: Ids,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Put items in the trash. No file is touched."""
    from ssmh.service import open_existing
    from ssmh.service.editing import deleting

    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        count = deleting.delete_many(catalog, ids, None, trash=True)["deleted"]
    print(f"Put {count:,} items in the trash.")


@app.command("list")
def list_trash(
    as_json: options.AsJson = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Show the trash, the last to be deleted first."""
    from ssmh.service import open_existing
    from ssmh.service.editing import trash

    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        listed = trash.page(catalog, None, sys.maxsize)
    if as_json:
        print_json(listed)
    else:
        print_table(("id", "deleted"), ((each["id"], each["trashed"]) for each in listed["items"]))


@app.command()
def restore(
    ids: Ids,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Bring items back as they were."""
    from ssmh.service import open_existing
    from ssmh.service.editing import trash

    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        report = trash.restore(catalog, ids)
    print(f"Restored {len(report['restored']):,} items.")
    if failed := report["failed"]:
        raise Conflict(failed[0]["code"], "\n".join(each["message"] for each in failed))


@app.command()
def empty(
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Delete all that is in the trash, for good."""
    from ssmh.service import open_existing
    from ssmh.service.editing import trash

    with open_existing(options.settings_of(collection, model_store, data_dir)) as catalog:
        print(f"Deleted {trash.empty(catalog)['deleted']:,} items.")
