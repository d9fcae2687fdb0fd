"""`ssmh migrate`: copy the local collections into Milvus."""

from typing import Annotated

from typer import Option

from ssmh.cli.backup import Only
from ssmh.cli.console import note, showing_progress
from ssmh.cli.options import DataDir, ModelStore
from ssmh.errors import InvalidInput, NotFound, Unavailable


def migrate(
    milvus_uri: Annotated[
        str | None, Option(help="Where Milvus is (default: SSMH_MILVUS_URI).", metavar="URI")
    ] = None,
    model_store: ModelStore = None,
    data_dir: DataDir = None,
    if_empty: Annotated[
        bool, Option("--if-empty", help="Do nothing if Milvus already holds items.")
    ] = False,
    collection: Only = None,
) -> None:
    """Copy the local collections into Milvus. Their items replace those with the same ids."""
    from ssmh.service import has_collection
    from ssmh.service.backups.transfer import copy_collection
    from ssmh.service.collections.creating import describe_all
    from ssmh.service.collections.registry import DEFAULT, Registry
    from ssmh.service.supervision.versions import active_version
    from ssmh.settings import load_settings

    settings = load_settings(milvus_uri=milvus_uri, model_store=model_store, data_dir=data_dir)
    if not settings.milvus_uri:
        raise InvalidInput(
            "missing_milvus",
            "There is no Milvus to copy into. Set SSMH_MILVUS_URI, or pass --milvus-uri.",
        )
    source, target = Registry(settings.model_copy(update={"milvus_uri": None})), Registry(settings)
    has_default = has_collection(source.settings) and active_version(source.settings)
    names = [collection] if collection else [DEFAULT] * bool(has_default) + source.names()
    if not names:
        raise NotFound(
            "no_items",
            f"There is no collection in {settings.data_dir}. Name its folder with --data-dir.",
        )

    def held() -> int:
        described = describe_all(target)
        if errors := [each["error"] for each in described if "error" in each]:
            raise Unavailable("milvus_unavailable", errors[0])  # It must not pass for empty.
        return sum(each["items"] for each in described)

    if if_empty and (count := held()):
        print(f"Copied nothing. Milvus already holds {count:,} items.")
        return
    with showing_progress() as progress:
        copied = sum(copy_collection(source, target, name, progress) for name in names)
    print(f"Copied {copied:,} items. Milvus now holds {held():,}.")
    note(f"Serve them with SSMH_MILVUS_URI set. {settings.data_dir} is no longer needed for that.")
