"""Where a pretrained network comes from, exactly: a hub's commit, or local files' checksum."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import lru_cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ssmh.errors import Conflict, NotFound, Unavailable, import_extra
from ssmh.features.networks.hub import from_hub, hub_file
from ssmh.features.networks.known import known_as
from ssmh.features.networks.loading import first_sentence, shared
from ssmh.files import sha256

T = TypeVar("T")


class ModelFiles(NamedTuple):
    """Glob patterns for one part of a saved model, such as its weights.

    The files in `last` are downloaded last, so if one of them is there, the part is complete.
    """

    last: tuple[str, ...]
    others: tuple[str, ...] = ()

    def files(self, folder: Path) -> list[Path]:
        """The matching files that a folder holds."""
        return [path for each in self.others + self.last for path in sorted(folder.glob(each))]


# Weights are never read from a pickle.
WEIGHTS = ModelFiles(
    ("model.safetensors", "model.safetensors.index.json"), ("model-*.safetensors",)
)
PROCESSOR = ModelFiles(("preprocessor_config.json", "processor_config.json"))
TOKENIZER = ModelFiles(
    ("tokenizer_config.json",),
    ("tokenizer.json", "*.model", "vocab.*", "merges.txt", "*_tokens*.json", "1_Pooling/*.json"),
)
PIECES = ModelFiles(("spiece.model", "tokenizer.model"))

_REPOSITORY = re.compile(r"\w[\w.-]*/[\w.-]+(@[\w./-]+)?")
_PACKAGES = {
    "photos": ("huggingface_hub", "onnxruntime", "onnx", "safetensors", "sentencepiece"),
    "vision": ("torch", "transformers"),
}


@dataclass(frozen=True)
class ModelSource:
    """One exact version of a network.

    `type` is "huggingface", "folder" (a saved Hugging Face model) or "onnx".
    """

    type: str
    name: str  # A repository, or an absolute path.
    revision: str  # The repository's commit, or the checksum of the weights.

    @classmethod
    def find(cls, name: str) -> "ModelSource | None":
        """Resolve a path, "owner/model" or "owner/model@revision". Anything else gives None."""
        if name.lower().endswith(".onnx") or os.path.isdir(os.path.expanduser(name)):  # noqa: PTH111, PTH112
            return cls._local(Path(name).expanduser().absolute())
        return cls.on_hub(name) if _REPOSITORY.fullmatch(name) else None

    @classmethod
    def on_hub(cls, name: str) -> "ModelSource":
        """The commit that a repository's name stands for. A cached one is preferred."""
        repository, _, revision = name.partition("@")
        runs_built(repository)  # Raises before anything is downloaded in vain.
        config = hub_file(repository, "config.json", revision or None, extra="vision")
        return cls("huggingface", repository, config.parent.name)

    @classmethod
    def _local(cls, path: Path) -> "ModelSource":
        kind = "folder" if path.is_dir() else "onnx"
        try:
            return cls(kind, str(path), checksum(_weights(kind, path)))
        except OSError as error:
            raise NotFound(
                "missing_backbone",
                f"The backbone {error.filename} cannot be read ({error.strerror}). Check the path.",
            ) from None

    @property
    def title(self) -> str:
        """A name for messages."""
        return self.name if self.type == "huggingface" else Path(self.name).name

    @property
    def signature(self) -> str:
        """A short identity. It omits a local path, so that a moved copy fits the stored items."""
        return f"{self.name if self.type == 'huggingface' else self.type}@{self.revision[:12]}"

    def fetch(self, part: ModelFiles) -> Path:
        """Download a part of a hub model if it is missing, and return the network's path."""
        if self.type != "huggingface":
            return Path(self.name)
        folder = hub_file(self.name, "config.json", self.revision, extra="vision").parent
        if not any((folder / name).is_file() for name in part.last):
            with from_hub(self.name, self.revision, part.last[0], "vision") as hub:
                listed = hub.model_info(self.name, revision=self.revision, timeout=10).siblings
            for pattern, name in product(part.others + part.last, (f.rfilename for f in listed)):
                if fnmatch(name, pattern) and name.count("/") == pattern.count("/"):
                    hub_file(self.name, name, self.revision, extra="vision")
        return folder

    def load(self, part: Hashable, load: Callable[[], T]) -> T:
        """Return the process's one copy of a part of this network, loading it if there is none.

        Local weights that have changed are refused.
        """

        def checked() -> T:
            if self.type != "huggingface":
                verify_checksum(self.name, _weights(self.type, Path(self.name)), self.revision)
            return load()

        return shared((self, part), checked)


def runs_built(name: str, revision: str = "") -> bool:
    """Whether a repository or a folder runs as a `BuiltTower`. Raises if nothing can run it.

    The known networks prefer that, and others of their architectures prefer PyTorch.
    """
    known, folder = known_as(name, revision), Path(name)
    can_build = bool(known and known.is_built)
    if folder.is_absolute():
        kind = read_json(folder / "config.json").get("model_type")
        fits = kind == "dinov2" or (kind == "siglip" and bool(PIECES.files(folder)))
        can_build = fits and (can_build or not _has("vision"))
    if can_build and _has("photos"):
        return True
    is_gone = folder.is_absolute() and not folder.exists()  # Which loading will explain.
    if not (_has("vision") or is_gone):
        extra = "photos" if can_build else "vision"
        for package in _PACKAGES[extra]:
            import_extra(package, extra=extra, purpose=f"The backbone {name}")
    return False


def read_json(path: Path) -> dict[str, Any]:
    """A model's description file; empty if there is none."""
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else {}
        return {**content}
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise Conflict(
            "unusable_backbone",
            f"{path} cannot be used: {first_sentence(error)}. Save or download the model again.",
        ) from None


def stamp_of(path: Path) -> tuple[int, ...]:
    """What changes whenever a file does."""
    stat = path.stat()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def checksum(paths: Iterable[Path]) -> str:
    """One file's SHA-256, or that of several files' in turn."""
    digests = [_sha256(path, stamp_of(path)) for path in paths]
    if len(digests) == 1:
        return digests[0]
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def verify_checksum(name: str, paths: list[Path], recorded: str) -> None:
    """Refuse a backbone other than the one that the model was trained with."""
    try:
        found = checksum(paths)
    except OSError as error:
        raise Unavailable(
            "missing_backbone",
            f"The model was trained with the backbone {name}, which cannot be read "
            f"({error.strerror}). Put it back there, or train a new model.",
        ) from None
    if found != recorded:
        raise Conflict(
            "backbone_differs",
            f"The backbone {name} differs from the one that the model was trained with: its "
            f"checksum is {found[:12]}, not {recorded[:12]}. Restore it, or train a new model.",
        )


@lru_cache(maxsize=64)
def _sha256(path: Path, stamp: tuple[int, ...]) -> str:
    """Weights are checked when they are found and as each side loads, but are read only once."""
    return sha256(path)


def _has(extra: str) -> bool:
    return all(map(find_spec, _PACKAGES[extra]))


def _weights(kind: str, path: Path) -> list[Path]:
    """The files that hold a local network."""
    if kind == "folder":
        return [path / "config.json", *sorted(path.glob("*.safetensors"))]
    weights = (path.with_name(f"{path.name}{ending}") for ending in (".data", "_data"))
    return [path, *(each for each in weights if each.is_file())]
