"""Which featurizer suits a column of inputs, and which one a stored model describes.

Pillow, the FFT and the networks are imported only for a modality that needs them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from ssmh.errors import Conflict, InvalidInput, brief
from ssmh.features.base import FeatureOptions, Featurizer, Matrix, VectorFeaturizer
from ssmh.features.networks.known import NETWORKS
from ssmh.features.texts import SentenceFeaturizer, TagFeaturizer, TagPCA
from ssmh.features.words.encoders import SentenceEncoder
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import IMAGE, Input, Picture, Tags, Text, Vector, Words
from ssmh.settings import Settings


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
        return _for_pictures(modality, options.image_features, settings)
    if kinds[Vector] and not worded:
        vectors = [each for each in column if isinstance(each, Vector)]
        [(width, _)] = Counter(each.values.size for each in vectors).most_common(1)
        origins = {each.origin for each in vectors} - {""}
        return _for_vectors(modality, max(width, 1), origins, options, settings)
    if options.text_features != "tags":
        encoder = SentenceEncoder.named(options.text_features)
        return SentenceFeaturizer(modality, options.min_tag_count, encoder)
    return TagFeaturizer(modality, options.min_tag_count, options.tag_pca)


def load_featurizer(
    config: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], settings: Settings
) -> Featurizer:
    """Rebuild a featurizer from `to_state`. A backbone is loaded only when it is needed."""
    modality, kind = config["modality"], config["type"]
    if kind == "vectors":
        return VectorFeaturizer(modality, config["width"])
    if kind == "pictures":
        from ssmh.features.pictures.featurizer import PictureFeaturizer

        if featurizer := PictureFeaturizer.restore(modality, config["extractor"], settings):
            return featurizer
        raise _from_later_release(config["extractor"]["signature"])
    if kind not in ("tags", "sentences"):
        raise _from_later_release(kind)
    known = Vocabulary(config["vocabulary"]["spellings"], config["vocabulary"]["counts"])
    min_count = config["min_count"]
    if kind == "tags":
        reduction = TagPCA(arrays["axes"], arrays["offset"]) if arrays else None
        return TagFeaturizer(modality, min_count, config["components"], reduction, vocabulary=known)
    encoder = SentenceEncoder.from_config(config["encoder"])
    landmarks, meanings = arrays.get("landmarks"), arrays.get("meanings")
    return SentenceFeaturizer(modality, min_count, encoder, landmarks, meanings, vocabulary=known)


def check_extractor(name: str, settings: Settings) -> None:
    """Refuse a name that stands for no picture features, without loading any."""
    if name.lower() not in NETWORKS and "/" not in name and not Path(name).exists():
        _for_pictures(IMAGE, name, settings)


def _for_pictures(modality: str, name: str, settings: Settings) -> Featurizer:
    from ssmh.features.pictures.featurizer import PictureFeaturizer

    return PictureFeaturizer.named(modality, name, settings)


def _for_vectors(
    modality: str, width: int, origins: set[str], options: FeatureOptions, settings: Settings
) -> Featurizer:
    """If the chosen extractor made these vectors, keep it, so that the model takes pictures.

    Vectors without an origin are taken for its own if the user has named one.
    """
    is_named = modality == IMAGE and options.image_features != FeatureOptions.image_features
    if origins or is_named:
        named = _for_pictures(modality, options.image_features, settings)
        if origins.intersection(named.origins or ()) or (not origins and named.width == width):
            return named
        if not origins:
            raise InvalidInput(
                "wrong_dimension",
                f"The image features have {width} values, but {named.describe()} gives "
                f"{named.width}. Name the network that made them, or leave out "
                "--image-features.",
            )
    return VectorFeaturizer(modality, width)


def _from_later_release(features: str) -> Conflict:
    return Conflict(
        "newer_format",
        f"The model uses the features {brief(features)}, which this ssmh does not have. "
        "Upgrade ssmh to open it.",
    )
