"""Pretrained vision networks as extractors: a Hugging Face model, or a local ONNX file."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ssmh.arrays import Floats
from ssmh.errors import Conflict, SSMHError
from ssmh.features.networks.built import BuiltTower
from ssmh.features.networks.known import NETWORKS
from ssmh.features.networks.loading import Inputs, Lazy, first_sentence, unusable
from ssmh.features.networks.runtimes import OnnxNetwork, TorchModel
from ssmh.features.networks.sources import PROCESSOR, ModelSource, runs_built
from ssmh.features.pictures.preparation import (
    Preparation,
    Preprocessing,
    Processor,
    preparation_digest,
    processor_settings,
    restore_preparation,
)
from ssmh.features.words.encoders import TextEncoder, load_text, tokenizer_checksum, try_out
from ssmh.settings import Settings

logger = logging.getLogger(__name__)

Network = Callable[[Sequence[Inputs]], Floats]
"""Prepared pictures to (pictures, features)."""


class Backbone:
    """An `Extractor` that runs a pretrained network, which is loaded when it is first needed.

    With the checksum of a `tokenizer`, it has a text side. `uncropped` is the signature of the same
    network on whole pictures, whose features are near enough to be stored beside its own.
    """

    def __init__(
        self,
        source: ModelSource,
        preparation: Preparation,
        width: int,
        settings: Settings,
        *,
        tokenizer: str | None = None,
        uncropped: str | None = None,
        int8: bool = False,
        network: Network | None = None,
    ) -> None:
        self._source, self._preparation = source, preparation
        self._optional_config = {"tokenizer": tokenizer, "uncropped": uncropped, "int8": int8}
        self._network = Lazy(partial(_load, source, settings, int8=int8), network)
        self.width, self.size, self.title = width, preparation.size, source.title
        self.signature = _signature(source, preparation) + "/int8" * int8
        self.origins = frozenset({self.signature, uncropped or self.signature})
        self.text_side = None
        if tokenizer:
            load = partial(load_text, source, tokenizer, settings)
            self.text_side = TextEncoder(f"{source.signature}/{tokenizer[:12]}", width, load)

    @classmethod
    def named(cls, name: str, settings: Settings) -> "Backbone | None":
        """Load and try out a network by a short name, a path or a repository, or return None."""
        known = NETWORKS.get(name.lower())
        source = ModelSource.on_hub(known.repository) if known else ModelSource.find(name)
        if source is None:
            return None
        int8 = name.lower() == "dinov2-int8"
        network, path = _load(source, settings, verified=True, int8=int8), source.fetch(PROCESSOR)
        # An export's folder holds the settings, and often the graph in a folder of its own.
        folders = (path.parent, path.parent.parent) if source.type == "onnx" else (path,)
        steps, uncropped = processor_settings(source.name, *folders), None
        preparation: Preparation
        if isinstance(network, OnnxNetwork):
            preparation = Preprocessing.of(steps, source.name)
            preparation = replace(preparation, size=network.size or preparation.size)
        elif known and known.side:
            preparation = replace(Preprocessing.of(steps, source.name), size=(known.side,) * 2)
        else:
            preparation, uncropped = _by_processor(source, steps)
        width = _try_out(source, preparation, network)
        has_text_side = getattr(network, "has_text_side", False)
        return cls(
            source,
            preparation,
            width,
            settings,
            tokenizer=_text_side(source, settings, width) if has_text_side else None,
            uncropped=uncropped,
            int8=int8,
            network=network,
        )

    @classmethod
    def from_config(cls, config: dict[str, Any], settings: Settings) -> "Backbone | None":
        """Undo `to_config`. None for an extractor of a later release."""
        preparation = restore_preparation(config.get("preprocessing", {}))
        if preparation is None or config["type"] not in ("huggingface", "folder", "onnx"):
            return None
        return cls(
            ModelSource(config["type"], config["name"], config["revision"]),
            preparation,
            config["width"],
            settings,
            tokenizer=config.get("tokenizer"),
            uncropped=config.get("uncropped"),
            int8=config.get("int8", False),
        )

    def load(self) -> None:
        self._network.get()

    def prepare(self, image: Image.Image) -> Inputs:
        return self._preparation(image)

    def extract(self, prepared: Sequence[Inputs]) -> Floats:
        return self._network.get()(prepared)

    def to_config(self) -> dict[str, Any]:
        return {
            "type": self._source.type,
            "name": self._source.name,
            "revision": self._source.revision,
            "signature": self.signature,
            "width": self.width,
            "preprocessing": self._preparation.to_config(),
            **{key: value for key, value in self._optional_config.items() if value},
        }


def _load(
    source: ModelSource, settings: Settings, *, verified: bool = False, int8: bool = False
) -> Network:
    load = partial(source.load, verified=verified)
    if source.type == "onnx":
        return load("all", partial(OnnxNetwork, Path(source.name)))
    if runs_built(source.name, source.revision):
        return load(("vision", int8), partial(BuiltTower, source, "vision", settings, int8=int8))
    return load("all", partial(TorchModel, source))  # In floats, which 8 bits only approach.


def _signature(source: ModelSource, preparation: Preparation) -> str:
    return f"{source.signature}/{preparation_digest(preparation)}"


def _by_processor(source: ModelSource, settings: dict[str, Any]) -> tuple[Preparation, str | None]:
    """transformers' own processor if it can be had, and the signature of the plain steps."""
    try:
        available = (processor := Processor(settings)).is_available()
    except (ValueError, TypeError) as error:
        raise unusable(source.name, first_sentence(error)) from None
    if not available:
        return Preprocessing.of(settings, source.name), None
    with suppress(Conflict):
        return processor, _signature(source, Preprocessing.of(settings, source.name))
    return processor, None


def _try_out(source: ModelSource, preparation: Preparation, network: Network) -> int:
    """The width of the features. Refuses a network that takes no picture, or is not repeatable."""
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8))
    try:
        first, second = (network([preparation(picture)]) for _ in range(2))
    except SSMHError:
        raise
    except Exception as error:  # Whatever the runtime raises, the network takes no such picture.
        raise unusable(source.name, first_sentence(error)) from None
    if np.linalg.norm(first - second) > 1e-4 * np.linalg.norm(first):
        raise unusable(source.name, "it gives one picture different features each time")
    return int(first.shape[1])


def _text_side(source: ModelSource, settings: Settings, width: int) -> str | None:
    """The checksum of its tokenizer, if the network can place words among its pictures."""
    try:
        tokenizer = tokenizer_checksum(source)
        network = load_text(source, tokenizer, settings, verified=True)
        if (found := try_out(source.name, network)) != width:
            raise unusable(source.name, f"texts have {found} features, and pictures {width}")
    except Conflict as error:
        logger.warning("Only your own words will be found, since the text side fails. %s", error)
        return None
    return tokenizer
