"""Flags that several commands share, singly or in groups."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from ssmh.cli.console import note, report_problems
from ssmh.errors import SSMHError

if TYPE_CHECKING:
    from ssmh.datasets import Dataset, ReadOptions
    from ssmh.features import FeatureOptions
    from ssmh.service import Catalog
    from ssmh.service.collections.registry import Registry
    from ssmh.settings import Settings

Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A folder of pictures, a manifest (.csv, .jsonl, .json, .xlsx, .parquet), a .tar, an "
        "array file (.mat, .npz, .h5), or a folder of such files.",
    ),
]
ModelStore = Annotated[
    Path | None,
    Option(help="Folder of models (default: SSMH_MODEL_STORE, or model_store).", metavar="DIR"),
]
DataDir = Annotated[
    Path | None, Option(help="Folder of items (default: SSMH_DATA_DIR, or data).", metavar="DIR")
]
Filter = Annotated[str | None, Option(metavar="JSON", help='As in {"year": 2020}.')]
Url = Annotated[
    str | None,
    Option(help="Work through the service at this address. SSMH_API_KEY holds its key."),
]
Prefix = Annotated[
    str,
    Option(
        metavar="P", help="Start the folder's ids with this, such as phone/.", show_default=False
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
TagWeight = Annotated[
    float | None, Option(help="How much tags count beside classes; 0 is classes only.")
]
ImageFeatures = Annotated[
    str | None,
    Option(help="siglip2, siglip, clip, dinov2, gist, a Hugging Face model or an .onnx file."),
]


class Commands(Typer):
    """Commands in which a parameter that is a dataclass stands for all of its fields' flags."""

    def command(self, *arguments: Any, **options: Any) -> Callable[[Any], Any]:
        register = super().command(*arguments, **options)
        return lambda command: register(_spread(command))


def _spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each group's flags in its place, and gather them again for the command."""
    groups, flags = {}, []
    for name, parameter in signature(command).parameters.items():
        if isinstance(group := parameter.annotation, type) and is_dataclass(group):
            groups[name] = group
            flags += list(signature(group).parameters.values())
        else:
            flags.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*map(given.pop, signature(group).parameters))
        command(**given)

    flags = [each.replace(kind=Parameter.KEYWORD_ONLY) for each in flags]
    run.__signature__ = Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flags}
    return run


@dataclass
class Folders:
    """Where the collections are kept."""

    model_store: ModelStore = None
    data_dir: DataDir = None

    def settings(self, folder: Path | None = None) -> "Settings":
        """The settings that open what these flags name, or else the home of a `folder`."""
        from ssmh.settings import load_settings

        return at_home(load_settings(model_store=self.model_store, data_dir=self.data_dir), folder)

    def registry(self) -> "Registry":
        """The collections that are kept there."""
        from ssmh.service.collections.registry import Registry

        return Registry(self.settings())


@dataclass
class Place(Folders):
    """The one collection to work in."""

    collection: Annotated[
        str | None, Option(metavar="NAME", help="The collection to work in (default: default).")
    ] = None

    def settings(self, folder: Path | None = None) -> "Settings":
        settings = super().settings(folder)
        if self.collection is None:
            return settings
        from ssmh.service.collections.registry import Registry

        return Registry(settings).settings_of(self.collection)

    def open(self) -> "Catalog":
        """Open the collection, which must exist."""
        from ssmh.service import open_existing

        return open_existing(self.settings())


@dataclass
class Features:
    """How pictures and words become features."""

    image_features: ImageFeatures = None
    text_features: Annotated[
        str | None,
        Option(
            help="tags (the default); minilm or multilingual for captions, synonyms and "
            "translations."
        ),
    ] = None
    min_tag_count: Annotated[
        int | None, Option(min=1, help="Leave out tags that fewer items than this carry.")
    ] = None
    tag_pca: Annotated[int | None, Option(min=1, help="Reduce tags to this width by PCA.")] = None

    def options(self) -> "FeatureOptions":
        """The options, with the default for each flag that was not given."""
        from ssmh.features import FeatureOptions

        return FeatureOptions(**{name: flag for name, flag in vars(self).items() if flag})


@dataclass
class Reading:
    """How a data set is read."""

    encoding: Annotated[
        str | None,
        Option(metavar="NAME", help="Text encoding, such as cp1252. Detected if left out."),
    ] = None
    delimiter: Annotated[
        str | None, Option(metavar="CHAR", help="What separates columns, such as ';' or 'tab'.")
    ] = None
    image_key: Annotated[
        str | None, Option(metavar="KEY", help="Column of pictures, or array of image features.")
    ] = None
    text_key: Annotated[
        str | None,
        Option(metavar="KEY", help="Columns of tags or captions, or array of text features."),
    ] = None
    label_key: Annotated[
        str | None,
        Option(metavar="KEY", help="Columns or array of labels; 'none' reads no labels."),
    ] = None
    image_root: Annotated[
        str | None, Option(metavar="DIR", help="The folder that holds a manifest's pictures.")
    ] = None
    exclude: Annotated[
        list[str] | None,
        Option(
            metavar="GLOB", help="Leave out a folder's files and folders that match. Repeatable."
        ),
    ] = None
    folder_labels: Annotated[
        bool,
        Option(
            "--folder-labels", help="Take dates, shard numbers and camera folders for labels too."
        ),
    ] = False
    no_manifest: Annotated[
        bool,
        Option("--no-manifest", help="Read a folder as plain pictures, whatever else it holds."),
    ] = False

    def options(self) -> "ReadOptions":
        """The options, with the default for each flag that was not given."""
        from ssmh.datasets import ReadOptions

        return ReadOptions(**{name: flag for name, flag in vars(self).items() if flag})

    def read(self, data: Path) -> "Dataset":
        """Read a data set, and say on standard error what was skipped or guessed."""
        from ssmh.datasets import read_dataset

        dataset = read_dataset(data, self.options())
        report_problems(dataset.problems)
        return dataset


def at_home(settings: "Settings", folder: Path | None) -> "Settings":
    """Go to the folder's remembered collection. Where there is none, name the remembered ones."""
    from ssmh.library import homes

    settings = homes.at_home(settings, folder)
    if not homes.is_placed(settings) and (
        others := [pair for pair in homes.remembered().items() if pair[1].exists]
    ):
        note(f"There is no collection in {settings.data_dir.resolve()} yet. ssmh remembers these:")
        for other, home in others:
            note(f"  {other}: --data-dir {shlex.quote(str(home.data_dir))}")
    return settings


def settle_in(settings: "Settings", folder: Path) -> None:
    """Remember that the collection has this folder's items, and say where they are."""
    from ssmh.library import homes

    if settings.milvus_uri:
        note(f"The items and edits of {folder} are kept in Milvus.")
        return
    place = settings.data_dir.resolve()
    note(f"The items and edits of {folder} are kept in {place}.")
    try:
        if (home := homes.remember(settings, folder)).data_dir != place:
            note(
                f"warning: Its first collection, with other edits, is in {home.data_dir}. A start "
                f"from elsewhere opens that one, unless you change {homes.homes_file()}."
            )
    except (SSMHError, OSError, RuntimeError) as error:  # The last, if the user has no home.
        note(f"warning: That cannot be remembered, so give --data-dir from elsewhere. {error}")
