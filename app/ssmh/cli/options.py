"""Flags that several commands share."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ssmh.cli.console import note
from ssmh.errors import SSMHError

if TYPE_CHECKING:
    from ssmh.features import FeatureOptions
    from ssmh.settings import Settings

ModelStore = Annotated[
    Path | None,
    Option(help="Folder of models (default: SSMH_MODEL_STORE, or model_store).", metavar="DIR"),
]
DataDir = Annotated[
    Path | None, Option(help="Folder of items (default: SSMH_DATA_DIR, or data).", metavar="DIR")
]
Collection = Annotated[
    str | None, Option(metavar="NAME", help="The collection to work in (default: default).")
]
Filter = Annotated[str | None, Option(metavar="JSON", help='As in {"year": 2020}.')]
Url = Annotated[
    str | None,
    Option(help="Work through the service at this address. SSMH_API_KEY holds its key."),
]
Port = Annotated[int, Option(min=1, max=65535, help="Port to listen on.")]
Host = Annotated[str, Option(help="Address to listen on. Beyond loopback, set SSMH_API_KEY.")]
AllowNoKey = Annotated[
    bool, Option("--allow-no-key", help="Listen beyond loopback although no key is set.")
]
Prefix = Annotated[
    str,
    Option(
        metavar="P", help="Start the folder's ids with this, such as phone/.", show_default=False
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]

Solver = Annotated[str, Option(help="closed-form, or paper for the published algorithm.")]
TagWeight = Annotated[
    float | None, Option(help="How much tags count beside classes; 0 is classes only.")
]
ImageFeatures = Annotated[
    str | None,
    Option(help="siglip2, siglip, clip, dinov2, gist, a Hugging Face model or an .onnx file."),
]
TextFeatures = Annotated[
    str | None,
    Option(
        help="tags (the default); minilm or multilingual for captions, synonyms and translations."
    ),
]
MinTagCount = Annotated[
    int | None, Option(min=1, help="Leave out tags that fewer items than this carry.")
]
TagPca = Annotated[int | None, Option(min=1, help="Reduce tags to this width by PCA.")]


def settings_of(
    collection: str | None,
    model_store: Path | None,
    data_dir: Path | None,
    folder: Path | None = None,
) -> "Settings":
    """Turn the flags that say where to work into the settings that open that collection."""
    from ssmh.settings import load_settings

    settings = at_home(load_settings(model_store=model_store, data_dir=data_dir), folder)
    if collection is None:
        return settings
    from ssmh.service.collections.registry import Registry

    return Registry(settings).settings_of(collection)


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


def feature_options(
    image_features: str | None,
    text_features: str | None,
    min_tag_count: int | None,
    tag_pca: int | None,
) -> "FeatureOptions":
    """Turn the feature flags into options, with the default for each one that was not given."""
    from ssmh.features import FeatureOptions

    return FeatureOptions(
        image_features=image_features or FeatureOptions.image_features,
        text_features=text_features or FeatureOptions.text_features,
        min_tag_count=min_tag_count or FeatureOptions.min_tag_count,
        tag_pca=tag_pca,
    )
