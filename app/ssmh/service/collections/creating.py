"""Creating an empty collection, and describing those that exist."""

import re
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any, cast

from ssmh import answers
from ssmh.errors import Conflict, InvalidInput, NotFound, Unavailable, brief
from ssmh.features import FeatureOptions, Featurizer, choose_featurizer
from ssmh.features.base import VectorFeaturizer
from ssmh.index import open_index
from ssmh.item_json import ITEM_KEYS
from ssmh.items import IMAGE, WORDS, Picture
from ssmh.locks import locked
from ssmh.models import Model, ModelStore, TrainOptions
from ssmh.models.training import cosine_model
from ssmh.service.catalog import Catalog
from ssmh.service.collections.registry import DEFAULT, Record, Registry, exists_already
from ssmh.service.supervision.versions import active_version
from ssmh.settings import Settings

MAX_MODALITIES, MAX_DIMENSIONS = 4, 4096
_MODALITY = re.compile(r"[a-z][a-z0-9_]{0,31}")


def create(
    registry: Registry,
    name: str,
    image_features: str | None = None,
    dimensions: Mapping[str, int] | None = None,
    *,
    same_space: bool = False,
) -> bool:
    """Make a collection that takes items at once. Returns False if just this one was there."""
    inputs = _checked(image_features, dimensions, same_space=same_space)
    if _is_there(registry, name, inputs):
        return False
    model = _first_model(inputs, registry.settings)  # This may download a network.
    with locked(registry.root / "create.lock"):
        if _is_there(registry, name, inputs):
            return False
        keys = registry.record(name).keys if name == DEFAULT else []
        with registry.adding(name, Record(inputs=inputs, keys=keys)) as settings:
            ModelStore(settings).save(model)
            with Catalog(settings, model) as catalog:
                catalog.open()
    return True


def describe(registry: Registry, name: str) -> answers.Collection:
    """A collection's name, its size and what it takes. One that is broken has an `error`."""
    described: answers.Collection = {"name": name, "items": 0}
    try:
        record = registry.record(name)
        with closing(open_index(registry.settings_in(record.folder))) as index:
            described["items"] = index.size()
    except (Conflict, Unavailable) as error:
        return described | {"error": error.message}
    return described | cast(answers.Collection, record.inputs)


def describe_all(registry: Registry) -> list[answers.Collection]:
    """Describe every collection. `default` comes first, once it has a model."""
    described = []
    for name in [DEFAULT] * bool(active_version(registry.settings)) + registry.names():
        with suppress(NotFound):  # It has just been deleted.
            described.append(describe(registry, name))
    return described


def _is_there(registry: Registry, name: str, inputs: dict[str, Any]) -> bool:
    record = registry.find(name)
    if not (active_version(registry.settings) if name == DEFAULT else record):
        return False
    if not record or record.inputs != inputs:
        raise exists_already(name)
    return True


def _first_model(inputs: dict[str, Any], settings: Settings) -> Model:
    features = FeatureOptions(inputs.get("image_features", FeatureOptions.image_features))
    featurizers: dict[str, Featurizer] = {
        name: VectorFeaturizer(name, width) for name, width in inputs.get("dimensions", {}).items()
    }
    if not featurizers:
        featurizers[IMAGE] = choose_featurizer(IMAGE, [Picture(b"")], features, settings)
    same_space = inputs.get("same_space", False)
    options = TrainOptions(features=features, from_cosine=True, same_space=same_space)
    return cosine_model(featurizers, options, settings)


def _checked(
    image_features: str | None, dimensions: Mapping[str, int] | None, *, same_space: bool
) -> dict[str, Any]:
    if bool(image_features) == bool(dimensions) or (image_features and same_space):
        raise _invalid(
            'Give a network, as in {"image_features": "siglip2"}, or else the sizes of your own '
            'vectors, as in {"dimensions": {"image": 512, "text": 512}, "same_space": true}.'
        )
    if not dimensions:
        return {"image_features": image_features}
    if len(dimensions) > MAX_MODALITIES:
        raise _invalid(f"There are {len(dimensions):,} modalities. Give at most {MAX_MODALITIES}.")
    for name, width in dimensions.items():
        if not _MODALITY.fullmatch(name) or name in (*ITEM_KEYS, WORDS):
            raise _invalid(
                f"{brief(name)} cannot name a modality. Use up to 32 of a-z, 0-9 and '_', starting "
                f"with a letter, and none of {', '.join((*ITEM_KEYS, WORDS))}."
            )
        if not 0 < width <= MAX_DIMENSIONS:
            raise _invalid(f"{name} has {brief(width)} dimensions. Give 1 to {MAX_DIMENSIONS:,}.")
    if same_space and len(set(dimensions.values())) > 1:
        raise _invalid(
            f"The dimensions are {dict(dimensions)}, so they share no space. Give equal ones, or "
            "leave same_space out."
        )
    ordered = dict(sorted(dimensions.items(), key=lambda pair: pair[0] != IMAGE))
    return {"dimensions": ordered, "same_space": same_space}


def _invalid(message: str) -> InvalidInput:
    return InvalidInput("invalid_option", message)
