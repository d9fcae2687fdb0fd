"""Pretrained vision networks as extractors: a Hugging Face model, or a local ONNX file."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image

from ssmh.arrays import Floats
from ssmh.errors import Conflict
from ssmh.features.networks.in_onnx import BuiltTower, OnnxNetwork
from ssmh.features.networks.in_torch import TorchModel
from ssmh.features.networks.known import NETWORKS
from ssmh.features.networks.loading import Inputs, Lazy, trying, unusable
from ssmh.features.networks.sources import ModelSource, runs_built
from ssmh.features.pictures.preparation import (
    Preparation,
    choose_preparation,
    restore_preparation,
    signature_of,
)
from ssmh.features.words.encoders import TextEncoder, load_text, tokenizer_checksum, try_out
from ssmh.settings import Settings

logger = logging.getLogger(__name__)

Network = Callable[[Sequence[Inputs]], Floats]
"""Prepared pictures to (pictures, features)."""
_OPTIONAL = ("tokenizer", "uncropped", "int8")  # Stored under these names, if they are set.


@dataclass(eq=False)
class Backbone:
    """An `Extractor` that runs a pretrained network, which is loaded when it is first needed.

    With the checksum of a `tokenizer`, it has a text side. `uncropped` is the signature of the same
    network on whole pictures, whose features are near enough to be stored beside its own.
    """

    source: ModelSource
    preparation: Preparation
    width: int
    settings: Settings
    tokenizer: str | None = None
    uncropped: str | None = None
    int8: bool = False

    def __post_init__(self) -> None:
        source, tokenizer = self.source, self.tokenizer
        self._network = Lazy(partial(_load, source, self.settings, self.int8))
        self.size, self.title = self.preparation.size, source.title
        self.signature = signature_of(source, self.preparation) + "/int8" * self.int8
        self.text_side = None
        if tokenizer:
            load = partial(load_text, source, tokenizer, self.settings)
            self.text_side = TextEncoder(f"{source.signature}/{tokenizer[:12]}", self.width, load)

    @classmethod
    def named(cls, name: str, settings: Settings) -> Self | None:
        """Load and try out a network by a short name, a path or a repository, or return None."""
        known = NETWORKS.get(name.lower())
        source = ModelSource.on_hub(known.repository) if known else ModelSource.find(name)
        if source is None:
            return None
        int8 = name.lower() == "dinov2-int8"
        network = _load(source, settings, int8)
        size = (known.side, known.side) if known and known.side else getattr(network, "size", None)
        preparation, uncropped = choose_preparation(source, size)
        width = _try_out(source, preparation, network)
        has_text_side = getattr(network, "has_text_side", False)
        tokenizer = _text_side(source, settings, width) if has_text_side else None
        backbone = cls(source, preparation, width, settings, tokenizer, uncropped, int8)
        backbone.load()  # While the weights are still in memory.
        return backbone

    @classmethod
    def from_config(cls, config: dict[str, Any], settings: Settings) -> Self | None:
        """Undo `to_config`. None for an extractor of a later release."""
        preparation = restore_preparation(config.get("preprocessing", {}))
        if preparation is None or config["type"] not in ("huggingface", "folder", "onnx"):
            return None
        source = ModelSource(config["type"], config["name"], config["revision"])
        optional = {key: config[key] for key in _OPTIONAL if key in config}
        return cls(source, preparation, config["width"], settings, **optional)

    def load(self) -> None:
        """Get ready to extract, or raise the reason why not."""
        self._network.get()

    def prepare(self, image: Image.Image) -> Inputs:
        """Turn one decoded picture into what `extract` takes."""
        return self.preparation(image)

    def extract(self, prepared: Sequence[Inputs]) -> Floats:
        """Return the features of prepared pictures, (pictures, width)."""
        return self._network.get()(prepared)

    def to_config(self) -> dict[str, Any]:
        """Return the JSON values from which a stored model rebuilds this extractor."""
        return {
            "type": self.source.type,
            "name": self.source.name,
            "revision": self.source.revision,
            "signature": self.signature,
            "width": self.width,
            "preprocessing": self.preparation.to_config(),
            **{key: value for key in _OPTIONAL if (value := getattr(self, key))},
        }


def _load(source: ModelSource, settings: Settings, int8: bool) -> Network:
    if source.type == "onnx":
        return source.load("all", partial(OnnxNetwork, Path(source.name)))
    if runs_built(source.name, source.revision):
        tower = partial(BuiltTower, source, "vision", settings, int8=int8)
        return source.load(("vision", int8), tower)
    return source.load("all", partial(TorchModel, source))  # In floats, which 8 bits only approach.


def _try_out(source: ModelSource, preparation: Preparation, network: Network) -> int:
    """The width of the features. Refuses a network that takes no picture, or is not repeatable."""
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8))
    with trying(source.name):
        first, second = (network([preparation(picture)]) for _ in range(2))
    if np.linalg.norm(first - second) > 1e-4 * np.linalg.norm(first):
        raise unusable(source.name, "it gives one picture different features each time")
    return int(first.shape[1])


def _text_side(source: ModelSource, settings: Settings, width: int) -> str | None:
    """The checksum of its tokenizer, if the network can place words among its pictures."""
    try:
        tokenizer = tokenizer_checksum(source)
        network = load_text(source, tokenizer, settings)
        if (found := try_out(source.name, network)) != width:
            raise unusable(source.name, f"texts have {found} features, and pictures {width}")
    except Conflict as error:
        logger.warning("Only your own words will be found, since the text side fails. %s", error)
        return None
    return tokenizer
