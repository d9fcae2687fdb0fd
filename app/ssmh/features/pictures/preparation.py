"""Turning a decoded picture into a network's input, by plain steps or a transformers processor."""

import hashlib
import json
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ssmh.errors import Conflict, brief, import_extra
from ssmh.features.networks.loading import Inputs, trying
from ssmh.features.networks.sources import PROCESSOR, ModelSource, read_json
from ssmh.features.pictures.decoding import scaled

logger = logging.getLogger(__name__)

MAX_ASPECT = 16
"""A longer picture is squeezed first, or scaling its short side up could take gigabytes."""


@dataclass(frozen=True)
class Preprocessing:
    """Scale the whole picture to `size`, then take (pixel * scale - mean) / std."""

    size: tuple[int, int] = (224, 224)
    scale: float = 1 / 255
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)  # ImageNet's.
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    bgr: bool = False

    @classmethod
    def of(cls, config: dict[str, Any], name: str) -> Self:
        """Derive the steps from an image processor's settings, ignoring its cropping.

        Settings that name no processor were written by hand, and what they leave out has a default.
        `name` is the network's name in messages.
        """
        with trying(name):
            kind = _kind(config)
            mobile, efficient = (kind.startswith(each) for each in ("MobileViT", "EfficientNet"))
            mean, std = np.zeros(3), np.ones(3)
            if config.get("do_normalize", True) and not mobile:
                if kind and not {"image_mean", "image_std"} <= config.keys():
                    raise ValueError(f"its settings for {kind} lack image_mean or image_std")
                mean += _channels(config, "image_mean", cls.mean)
                std *= _channels(config, "image_std", cls.std)
            if config.get("include_top", efficient):
                std *= _channels(config, "image_std", cls.std)
            scale = 1.0
            if config.get("do_rescale", True):
                scale = float(config.get("rescale_factor", cls.scale))
                mean += bool(config.get("rescale_offset"))
            bgr = bool(config.get("do_flip_channel_order", mobile))
            return cls(_size(config), scale, tuple(mean.tolist()), tuple(std.tolist()), bgr)

    def __call__(self, image: Image.Image) -> Inputs:
        mean, std = np.array([self.mean, self.std], dtype=np.float32)
        values = (scaled(image, self.size).astype(np.float32) * self.scale - mean) / std
        return {"pixel_values": values.transpose(2, 0, 1)[None, :: -1 if self.bgr else 1]}

    def to_config(self) -> dict[str, Any]:
        """Return the steps as `model.json` stores them."""
        # Stored vectors carry a digest of this, so neither its keys nor their order may change.
        steps = {"size": self.size, "scale": self.scale, "mean": self.mean, "std": self.std}
        return steps | ({"bgr": True} if self.bgr else {}) | {"version": 1}


@dataclass(frozen=True, eq=False)
class Processor:
    """The image processor that these settings name. transformers runs all but the simplest."""

    settings: dict[str, Any]

    @property
    def size(self) -> tuple[int, int]:
        """The least width and height at which a picture is decoded."""
        size = self.settings.get("size") or Preprocessing.size[0]
        sides = size.values() if isinstance(size, dict) else np.ravel(size).tolist()
        side = int(max(filter(None, sides)))
        return side, side

    def __call__(self, image: Image.Image) -> Inputs:
        if max(image.size) > (longest := MAX_ASPECT * min(image.size)):
            image = image.resize((min(image.width, longest), min(image.height, longest)))
        if self._is_simple:
            return Preprocessing.of(self.settings, "The processor")(self._framed(image))
        prepared = self._processor(images=[image], return_tensors="pt")
        return {name: np.asarray(values) for name, values in prepared.items()}

    def is_available(self) -> bool:
        """Whether it can be loaded. Some need torchvision, or the repository's own code."""
        try:
            return self._is_simple or self._processor is not None
        except (ImportError, AttributeError):
            return False

    def to_config(self) -> dict[str, Any]:
        """Return the settings as `model.json` stores them."""
        return {"processor": self.settings, "version": 2}

    @cached_property
    def _is_simple(self) -> bool:
        """Whether it only resizes and crops, as SigLIP's and DINOv2's do, and says just how."""
        settings, size = self.settings, self.settings.get("size")
        if not all(map(settings.get, ("do_resize", "resample", "image_mean", "image_std"))):
            return False
        crops = bool(settings.get("do_center_crop") and settings.get("crop_size"))
        return (_kind(settings), crops, sorted(size) if isinstance(size, dict) else None) in (
            ("SiglipImageProcessor", False, ["height", "width"]),
            ("BitImageProcessor", True, ["shortest_edge"]),
        )

    def _framed(self, image: Image.Image) -> Image.Image:
        size, resample = self.settings["size"], self.settings["resample"]
        if "shortest_edge" not in size:
            return image.resize((size["width"], size["height"]), resample)
        width, height = (size["shortest_edge"] * side // min(image.size) for side in image.size)
        kept_width, kept_height = _size(self.settings)
        left, top = (width - kept_width) // 2, (height - kept_height) // 2
        resized = image.resize((width, height), resample)
        return resized.crop((left, top, left + kept_width, top + kept_height))

    @cached_property
    def _processor(self) -> Any:
        kind = _kind(self.settings)
        transformers = import_extra("transformers", extra="vision", purpose=f"The processor {kind}")
        # Pillow's kind gives the same pixels whether or not torchvision is installed.
        found = getattr(transformers, f"{kind}Pil", None) or getattr(transformers, kind)
        return found.from_dict(self.settings)


Preparation = Preprocessing | Processor


def choose_preparation(
    source: ModelSource, size: tuple[int, int] | None
) -> tuple[Preparation, str | None]:
    """Take plain steps for an ONNX file or a fixed `size`, and else transformers' own processor.

    With a processor comes the signature that the plain steps would give, if they can be had.
    """
    settings = _processor_settings(source)
    with trying(source.name):
        processor = Processor(settings)
        is_plain = size or source.type == "onnx" or not processor.is_available()
    if is_plain:
        steps = Preprocessing.of(settings, source.name)
        return replace(steps, size=size or steps.size), None
    with suppress(Conflict):
        return processor, signature_of(source, Preprocessing.of(settings, source.name))
    return processor, None


def restore_preparation(config: dict[str, Any]) -> Preparation | None:
    """Undo `to_config`. None for a preparation of a later release."""
    if config.get("version") == 1:
        size, mean, std = (tuple(config[key]) for key in ("size", "mean", "std"))
        return Preprocessing(size, config["scale"], mean, std, config.get("bgr", False))
    return Processor(config["processor"]) if config.get("version") == 2 else None


def signature_of(source: ModelSource, preparation: Preparation) -> str:
    """The origin of a network's features, which ends in a short hash of the stored config."""
    digest = hashlib.sha256(json.dumps(preparation.to_config()).encode()).hexdigest()
    return f"{source.signature}/{digest[:8]}"


def _processor_settings(source: ModelSource) -> dict[str, Any]:
    """An image processor's settings from the first folder with any, as transformers finds them."""
    path = source.fetch(PROCESSOR)
    # An export's folder holds the settings, and often the graph in a folder of its own.
    for folder in (path.parent, path.parent.parent) if source.type == "onnx" else (path,):
        plain, nested = (read_json(folder / each) for each in PROCESSOR.last)
        if isinstance(settings := nested.get("image_processor") or plain, dict) and settings:
            return settings
    logger.warning(
        "%s has no %s, so its pictures are prepared with ImageNet's mean and deviation. "
        "If it was trained otherwise, save its image processor beside it.",
        source.name,
        " or ".join(PROCESSOR.last),
    )
    return {}


def _kind(settings: dict[str, Any]) -> str:
    """The processor's class, by its present name; empty if the settings name none."""
    name = str(settings.get("image_processor_type") or settings.get("feature_extractor_type") or "")
    return (
        name.replace("FeatureExtractor", "ImageProcessor").removesuffix("Fast").removesuffix("Pil")
    )


def _channels(
    settings: dict[str, Any], key: str, default: tuple[float, ...]
) -> NDArray[np.float64]:
    with suppress(ValueError, TypeError):
        values = np.broadcast_to(np.array(settings.get(key, default), float), 3)
        if np.isfinite(values).all():
            return values
    raise ValueError(f"its {key} is {brief(settings[key])}, and must be one number or three")


def _size(settings: dict[str, Any]) -> tuple[int, int]:
    """The width and height that the network sees."""
    cropped = settings.get("do_center_crop", True) and settings.get("crop_size")
    size: Any = cropped or settings.get("size") or Preprocessing.size[0]
    if isinstance(size, dict):
        side = size.get("shortest_edge") or Preprocessing.size[0]
        size = (size.get("width") or side, size.get("height") or side)
    width, height = np.broadcast_to(size, 2).tolist()
    return int(width), int(height)
