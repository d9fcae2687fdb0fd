"""`ssmh collections` and `ssmh keys`. All are safe while a service runs."""

from typing import Annotated

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note, print_json, print_table
from ssmh.errors import InvalidInput, brief

app = options.Commands(help="List, create and delete collections.", no_args_is_help=True)
keys_app = options.Commands(
    help="List, create and revoke a collection's keys.", no_args_is_help=True
)

Name = Annotated[str, Argument(metavar="NAME", help="The collection's name.")]


@app.command("list")
def list_collections(as_json: options.AsJson = False, *, folders: options.Folders) -> None:
    """Show every collection with its size."""
    from ssmh.service.collections.creating import describe_all

    listed = describe_all(folders.registry())
    if as_json:
        print_json({"collections": listed})
    else:
        print_table(("name", "items"), ((c["name"], c.get("error", c["items"])) for c in listed))


@app.command()
def create(
    name: Name,
    image_features: options.ImageFeatures = None,
    dimensions: Annotated[
        str | None, Option(metavar="image=N,text=N", help="The sizes of your own vectors.")
    ] = None,
    same_space: Annotated[
        bool, Option("--same-space", help="One network made all those vectors.")
    ] = False,
    *,
    folders: options.Folders,
) -> None:
    """Create an empty collection, which ranks by cosine until a service has retrained it."""
    from ssmh.service.collections import creating

    pairs = (each.partition("=") for each in dimensions.split(",")) if dimensions else ()
    try:
        sizes = {modality.strip(): int(size) for modality, _, size in pairs}
    except ValueError:
        message = f"--dimensions is {brief(dimensions)}. Write it as image=512,text=512."
        raise InvalidInput("invalid_option", message) from None
    is_new = creating.create(folders.registry(), name, image_features, sizes, same_space=same_space)
    note(f"Created the collection {name}." if is_new else f"The collection {name} is there.")


@app.command()
def delete(name: Name, folders: options.Folders) -> None:
    """Remove a collection with its items, models and keys, for good."""
    folders.registry().delete(name)
    note(f"Deleted the collection {name}.")


@keys_app.command("list")
def list_keys(name: Name, folders: options.Folders) -> None:
    """Show the ids of a collection's keys."""
    from ssmh.service.collections import keys

    listed = keys.list_keys(folders.registry(), name)
    rows = ((k["id"], k["created"], "reads" if k["read_only"] else "writes") for k in listed)
    print_table(("id", "created", "access"), rows)


@keys_app.command("create")
def create_key(
    name: Name,
    read_only: Annotated[bool, Option("--read-only", help="It only searches and reads.")] = False,
    *,
    folders: options.Folders,
) -> None:
    """Print a new key that opens only this collection."""
    from ssmh.service.collections import keys

    made = keys.create_key(folders.registry(), name, read_only=read_only)
    note(f"This key has the id {made['id']}, and cannot be shown again.")
    print(made["key"])


@keys_app.command()
def revoke(
    name: Name,
    key_id: Annotated[str, Argument(metavar="ID", help="As `ssmh keys list` shows it.")],
    folders: options.Folders,
) -> None:
    """Revoke a key."""
    from ssmh.service.collections import keys

    keys.revoke_key(folders.registry(), name, key_id)
    note(f"Revoked the key {key_id}.")
