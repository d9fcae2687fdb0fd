"""Flags that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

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
    collection: str | None, model_store: Path | None, data_dir: Path | None
) -> "Settings":
    """Turn the flags that say where to work into the settings that open that collection."""
    from ssmh.settings import load_settings

    settings = load_settings(model_store=model_store, data_dir=data_dir)
    if collection is None:
        return settings
    from ssmh.service.collections.registry import Registry

    return Registry(settings).settings_of(collection)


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
