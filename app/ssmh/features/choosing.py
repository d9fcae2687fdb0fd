"""Which featurizer suits a column of inputs, and which one a stored model describes.

Pillow, the FFT and the networks are imported only for a modality that needs them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from ssmh.errors import Conflict, InvalidInput, brief
from ssmh.features.base import FeatureOptions, Featurizer, Matrix
from ssmh.features.networks.known import NETWORKS
from ssmh.features.vectors import VectorFeaturizer
from ssmh.features.words.sentences import SentenceEncoder, SentenceFeaturizer
from ssmh.features.words.tag_vectors import TagFeaturizer, TagPCA
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import IMAGE, Input, Picture, Tags, Text, Vector, Words
from ssmh.settings import Settings

if TYPE_CHECKING:
    from ssmh.features.pictures.featurizer import Extractor


def choose_featurizer(
    modality: str,
    column: Matrix | Sequence[Input | None],
    options: FeatureOptions,
    settings: Settings,
) -> Featurizer:
    """A featurizer that can `prepare` this column, and has yet to `fit` it.

    Pictures, tags and sentences decide before vectors, since their featurizers take vectors too.
    """
    if isinstance(column, np.ndarray) or issparse(column):
        return _for_vectors(modality, np.shape(column)[1], set(), options, settings)  # type: ignore[arg-type]
    kinds = Counter(map(type, column))
    worded = kinds[Tags] + kinds[Text] + kinds[Words]
    if kinds[Picture] > worded:
        return _for_pictures(
            modality, _choose_extractor(options.image_features, settings), settings
        )
    if kinds[Vector] and not worded:
        vectors = [each for each in column if isinstance(each, Vector)]
        [(width, _)] = Counter(each.values.size for each in vectors).most_common(1)
        origins = {each.origin for each in vectors} - {""}
        return _for_vectors(modality, max(width, 1), origins, options, settings)
    if options.text_features != "tags":
        encoder = SentenceEncoder.named(options.text_features)
        return SentenceFeaturizer(modality, Vocabulary(), encoder, min_count=options.min_tag_count)
    return TagFeaturizer(
        modality, Vocabulary(), min_count=options.min_tag_count, components=options.tag_pca
    )


def load_featurizer(
    config: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], settings: Settings
) -> Featurizer:
    """Rebuild a featurizer from `to_state`. A backbone is loaded only when it is needed."""
    modality = config["modality"]
    match config["type"]:
        case "vectors":
            return VectorFeaturizer(modality, config["width"])
        case "pictures":
            return _for_pictures(modality, _load_extractor(config["extractor"], settings), settings)
        case "tags":
            return TagFeaturizer(
                modality,
                _load_vocabulary(config["vocabulary"]),
                min_count=config["min_count"],
                components=config["components"],
                reduction=TagPCA(arrays["axes"], arrays["offset"]) if arrays else None,
            )
        case "sentences":
            return SentenceFeaturizer(
                modality,
                _load_vocabulary(config["vocabulary"]),
                SentenceEncoder.from_config(config["encoder"]),
                min_count=config["min_count"],
                landmarks=arrays.get("landmarks"),
                meanings=arrays.get("meanings"),
            )
    raise _from_later_release(config["type"])


def check_extractor(name: str, settings: Settings) -> None:
    """Refuse a name that stands for no picture features, without loading any."""
    if name.lower() not in NETWORKS and "/" not in name and not Path(name).exists():
        _choose_extractor(name, settings)


def _for_pictures(modality: str, extractor: "Extractor", settings: Settings) -> Featurizer:
    from ssmh.features.pictures.featurizer import PictureFeaturizer

    return PictureFeaturizer(modality, extractor, settings)


def _for_vectors(
    modality: str, width: int, origins: set[str], options: FeatureOptions, settings: Settings
) -> Featurizer:
    """If the chosen extractor made these vectors, keep it, so that the model takes pictures.

    Vectors without an origin are taken for its own if the user has named one.
    """
    is_named = modality == IMAGE and options.image_features != FeatureOptions.image_features
    if origins or is_named:
        extractor = _choose_extractor(options.image_features, settings)
        if extractor.origins & origins or (not origins and extractor.width == width):
            return _for_pictures(modality, extractor, settings)
        if not origins:
            raise InvalidInput(
                "wrong_dimension",
                f"The image features have {width} values, but {extractor.title} gives "
                f"{extractor.width}. Name the network that made them, or leave out "
                "--image-features.",
            )
    return VectorFeaturizer(modality, width)


def _choose_extractor(name: str, settings: Settings) -> "Extractor":
    from ssmh.features.pictures import backbones, gist

    known = name.lower().replace("color", "colour")
    for extractor in (gist.Gist(), gist.ColourGist()):
        if known == extractor.name:
            return extractor
    if backbone := backbones.Backbone.named(name, settings):
        return backbone
    raise InvalidInput(
        "unknown_features",
        f"There are no image features called {brief(name)}. Choose 'colour-gist', 'gist', "
        f"{', '.join(map(repr, NETWORKS))}, a Hugging Face model such as "
        "'microsoft/resnet-50', a folder that holds one, or an .onnx file.",
    )


def _load_vocabulary(config: Mapping[str, Any]) -> Vocabulary:
    return Vocabulary(config["spellings"], config["counts"])


def _load_extractor(config: dict[str, Any], settings: Settings) -> "Extractor":
    from ssmh.features.pictures import backbones, gist

    for extractor in (gist.Gist(), gist.ColourGist()):
        if config["signature"] == extractor.signature:
            return extractor
    if backbone := backbones.Backbone.from_config(config, settings):
        return backbone
    raise _from_later_release(config["signature"])


def _from_later_release(features: str) -> Conflict:
    return Conflict(
        "newer_format",
        f"The model uses the features {brief(features)}, which this ssmh does not have. "
        "Upgrade ssmh to open it.",
    )
