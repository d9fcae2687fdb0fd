"""`ssmh migrate`: copy the local collection into Milvus."""

from typing import Annotated

from typer import Option

from ssmh.cli.console import note, showing_progress
from ssmh.cli.options import DataDir, ModelStore
from ssmh.errors import InvalidInput, NotFound


def migrate(
    milvus_uri: Annotated[
        str | None, Option(help="Where Milvus is (default: SSMH_MILVUS_URI).", metavar="URI")
    ] = None,
    model_store: ModelStore = None,
    data_dir: DataDir = None,
    if_empty: Annotated[
        bool, Option("--if-empty", help="Do nothing if Milvus already holds items.")
    ] = False,
) -> None:
    """Copy the local collection into Milvus. Its items replace those with the same ids."""
    from ssmh.index.local import DATABASE_NAME
    from ssmh.service.catalog import Catalog
    from ssmh.service.transfer import copy_items
    from ssmh.settings import load_settings

    settings = load_settings(milvus_uri=milvus_uri, model_store=model_store, data_dir=data_dir)
    if not settings.milvus_uri:
        raise InvalidInput(
            "missing_milvus",
            "There is no Milvus to copy into. Set SSMH_MILVUS_URI, or pass --milvus-uri.",
        )
    if not (settings.data_dir / DATABASE_NAME).exists():
        raise NotFound(
            "no_items",
            f"There is no collection in {settings.data_dir}. Name its folder with --data-dir.",
        )
    local = settings.model_copy(update={"milvus_uri": None})
    with Catalog(local) as source, Catalog(settings) as target:
        if if_empty and (held := target.index.counts().items):
            print(f"Copied nothing. Milvus already holds {held:,} items.")
            return
        with showing_progress() as progress:
            copied = copy_items(source, target, progress)
        print(f"Copied {copied:,} items. Milvus now holds {target.index.counts().items:,}.")
    note(f"Serve them with SSMH_MILVUS_URI set. {settings.data_dir} is no longer needed for that.")
