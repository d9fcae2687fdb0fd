"""Pretrained vision networks as extractors: a Hugging Face model, or a local ONNX file."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssmh.errors import NotFound, SSMHError, import_extra
from ssmh.features.base import Floats
from ssmh.features.networks import Lazy, checksum, first_sentence, hub_file, unusable, verify
from ssmh.features.runtimes import OnnxNetwork, TorchNetwork

Network = Callable[[Floats], Floats]
"""(pictures, 3, height, width), normalised, to (pictures, features)."""

DINOV2 = "facebook/dinov2-small"
# 11 x 11 patches: under half the work of the model's usual 224 pixels, which matters on a CPU.
_DINOV2_SIDE = 154
_PREPROCESSOR = "preprocessor_config.json"


@dataclass(frozen=True)
class Preprocessing:
    """Scale the whole picture to `size`, then take (pixel * scale - mean) / std."""

    size: tuple[int, int] = (224, 224)
    scale: float = 1 / 255
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)  # ImageNet's.
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    version: int = 1

    @classmethod
    def read(cls, path: Path) -> "Preprocessing":
        """From a preprocessor_config.json, with the defaults for whatever it leaves out."""
        if not path.is_file():
            return cls()
        try:
            config = json.loads(path.read_bytes())
            cropped = config.get("do_center_crop", True) and config.get("crop_size")
            size: Any = cropped or config.get("size") or cls.size[0]
            if isinstance(size, dict):
                side = size.get("shortest_edge", cls.size[0])
                size = (size.get("width", side), size.get("height", side))
            width, height = np.broadcast_to(size, 2).tolist()
            normalised = config.get("do_normalize", True)
            mean = config.get("image_mean", cls.mean) if normalised else 0.0
            std = config.get("image_std", cls.std) if normalised else 1.0
            scale = config.get("rescale_factor", cls.scale) if config.get("do_rescale", True) else 1
            return cls((int(width), int(height)), float(scale), _triple(mean), _triple(std))
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise unusable(str(path), first_sentence(error)) from None

    def apply(self, pixels: NDArray[np.uint8]) -> Floats:
        mean, std = np.array([self.mean, self.std], dtype=np.float32)
        values = (pixels.astype(np.float32) * self.scale - mean) / std
        return np.ascontiguousarray(values.transpose(0, 3, 1, 2))


@dataclass(frozen=True)
class Source:
    """Where a network comes from, exactly."""

    type: str  # "huggingface", "folder" (a saved Hugging Face model) or "onnx".
    name: str  # A repository, or an absolute path.
    revision: str  # The repository's commit, or the files' checksum.

    def load(self) -> Network:
        if self.type == "huggingface":
            return TorchNetwork(self.name, _download(self.name, self.revision))
        path = Path(self.name)
        verify(self.name, _files(self.type, path), self.revision)
        return OnnxNetwork(path) if self.type == "onnx" else TorchNetwork(self.name, path)


class Backbone:
    """A network with all that fixes its output. It is loaded when a picture first needs it."""

    def __init__(
        self,
        source: Source,
        preprocessing: Preprocessing,
        width: int,
        network: Network | None = None,
    ) -> None:
        self._source = source
        self._preprocessing = preprocessing
        self._network = Lazy(source.load, network)
        self.width = width
        self.size = preprocessing.size
        remote = source.type == "huggingface"
        self.title = source.name if remote else Path(source.name).name
        # A local file's name is left out, so that a moved copy still fits the stored items.
        steps = hashlib.sha256(json.dumps(asdict(preprocessing)).encode()).hexdigest()[:8]
        self.signature = f"{source.name if remote else source.type}@{source.revision[:12]}/{steps}"

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Backbone":
        steps = config["preprocessing"]
        tuples = {key: tuple(steps[key]) for key in ("size", "mean", "std")}
        preprocessing = Preprocessing(**(steps | tuples))
        source = Source(config["type"], config["name"], config["revision"])
        return cls(source, preprocessing, config["width"])

    def load(self) -> None:
        self._network.get()

    def extract(self, pixels: NDArray[np.uint8]) -> Floats:
        return self._network.get()(self._preprocessing.apply(pixels))

    def to_config(self) -> dict[str, Any]:
        return asdict(self._source) | {
            "signature": self.signature,
            "width": self.width,
            "preprocessing": asdict(self._preprocessing),
        }


def hub_backbone(name: str) -> Backbone:
    """`name` is "dinov2", a repository, or a repository and revision as "owner/model@revision"."""
    repository, _, revision = (DINOV2 if name == "dinov2" else name).partition("@")
    folder = _download(repository, revision or None)
    commit = folder.name
    preprocessing = Preprocessing.read(hub_file(repository, _PREPROCESSOR, commit, extra="vision"))
    if name == "dinov2":
        preprocessing = replace(preprocessing, size=(_DINOV2_SIDE, _DINOV2_SIDE))
    network = TorchNetwork(repository, folder)
    return _probed(Source("huggingface", repository, commit), preprocessing, network)


def local_backbone(path: Path) -> Backbone:
    """An ONNX file, or a folder that a Hugging Face model was saved to."""
    path = path.expanduser().absolute()
    kind = "folder" if path.is_dir() else "onnx"
    try:
        source = Source(kind, str(path), checksum(_files(kind, path)))
    except OSError as error:
        raise NotFound(
            "missing_backbone",
            f"The backbone {error.filename} cannot be read ({error.strerror}). Check the path.",
        ) from None
    if kind == "folder":
        return _probed(
            source, Preprocessing.read(path / _PREPROCESSOR), TorchNetwork(str(path), path)
        )
    network = OnnxNetwork(path)
    preprocessing = Preprocessing.read(path.with_name(_PREPROCESSOR))
    return _probed(source, replace(preprocessing, size=network.size or preprocessing.size), network)


def _probed(source: Source, preprocessing: Preprocessing, network: Network) -> Backbone:
    """Run one blank picture, to learn the width and to fail before any real work."""
    width, height = preprocessing.size
    try:
        features = network(preprocessing.apply(np.zeros((1, height, width, 3), np.uint8)))
    except SSMHError:
        raise
    except Exception as error:  # Whatever the runtime raises, the network takes no such picture.
        raise unusable(source.name, first_sentence(error)) from None
    return Backbone(source, preprocessing, features.shape[1], network)


def _download(repository: str, revision: str | None) -> Path:
    """The folder of one commit, which is named after it. Weights are never read from a pickle."""
    import_extra("torch", extra="vision", purpose=f"The backbone {repository}")
    folder = hub_file(repository, "config.json", revision, extra="vision").parent
    hub_file(repository, "model.safetensors", folder.name, extra="vision")
    return folder


def _files(kind: str, path: Path) -> list[Path]:
    """The files that hold a local network."""
    if kind == "folder":
        return [path / "config.json", *sorted(path.glob("*.safetensors"))]
    weights = (path.with_name(f"{path.name}{ending}") for ending in (".data", "_data"))
    return [path, *(each for each in weights if each.is_file())]


def _triple(values: Any) -> tuple[float, ...]:
    return tuple(np.broadcast_to(np.array(values, dtype=float), 3).tolist())
