"""Networks that turn a text into a vector: a sentence encoder, or a backbone's text side.

A text side's cosines are read beside those of everyday words, and by the network's own limits.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from ssmh.arrays import Floats, unit_rows
from ssmh.errors import InvalidInput, brief
from ssmh.features.networks.hub import hub_file
from ssmh.features.networks.in_onnx import OnnxText, SiglipText
from ssmh.features.networks.in_torch import TorchModel, TorchText, pooling_of
from ssmh.features.networks.known import SENTENCE_ENCODERS, Limits, known_as
from ssmh.features.networks.loading import MAX_TOKENS, Lazy, trying, unusable
from ssmh.features.networks.sources import (
    TOKENIZER,
    ModelSource,
    checksum,
    runs_built,
    verify_checksum,
)
from ssmh.settings import Settings
from ssmh.waiting import give_way, may_block

MAX_CHARACTERS = 16 * MAX_TOKENS  # Spares tokenising text that would be cut off anyway.
CACHED_VALUES = 12_000_000  # The cache of recent texts' vectors holds 48 MB of float32.

MINILM, MINILM_WIDTH = SENTENCE_ENCODERS["minilm"], 384
_MINILM_FILES = ("tokenizer.json", "onnx/model_quantized.onnx")

EVERYDAY_WORDS = """
person woman child family crowd face dog bird horse fish animal flower tree grass forest mountain
sea river beach snow sky sunset night field park street city house church bridge room office
restaurant table window wall food fruit drink car train boat sign book screen toy sport music party
holiday painting clothes light pattern rock wood
""".split()  # noqa: SIM905
"""Some pictures lie near every word. Taking these words' mean off a keyword evens that out."""
EVERYDAY_SHARE = 0.9
"""So much of the mean is taken off. On Corel5k's training photos, that adds .02 to a word's MAP."""

USUAL_LIMITS = Limits(2.3, 3.5)
"""For another network, in standard deviations of the everyday words' cosines above their mean.
These are SigLIP's, so measured."""


class TextNetwork(Protocol):
    """A tokenizer with its network. Threads may share one."""

    def tokens(self, text: str) -> list[str]:
        """The text's tokens, without special tokens and those that stand for unknown letters."""

    def __call__(self, texts: Sequence[str]) -> Floats:
        """Embed texts as (texts, features)."""


class TextEncoder:
    """A text network, loaded when first needed. `signature` names all that fixes its output."""

    def __init__(self, signature: str, width: int, load: Callable[[], TextNetwork]) -> None:
        self.signature, self.width = signature, width
        self._network = Lazy(load)
        self._encode_cached = lru_cache(CACHED_VALUES // max(width, 384))(self._encode_one)

    def load(self) -> None:
        """Load the network and run it once, since its first run is its slowest."""
        self.encode("a")

    def tokens(self, text: str) -> list[str]:
        """The tokens of a text that are in the network's vocabulary."""
        return self._network.get().tokens(text[:MAX_CHARACTERS])

    def knows(self, text: str) -> bool:
        """Whether any of a text's letters are in the network's alphabet. Emoji seldom are."""
        return any(letter.isalnum() for token in self.tokens(text) for letter in token)

    def encode(self, text: str) -> Floats:
        """Embed one text as `encode_many` does, through a cache of recent texts."""
        return self._encode_cached(text[:MAX_CHARACTERS])

    def encode_many(self, texts: Sequence[str]) -> Floats:
        """Rows of unit length, (texts, width); zeros for a text that it cannot read."""
        vectors = np.zeros((len(texts), self.width), np.float32)
        if rows := [row for row, text in enumerate(texts) if self.knows(text)]:
            may_block()
            give_way()
            vectors[rows] = self._network.get()([texts[row][:MAX_CHARACTERS] for row in rows])
        return unit_rows(vectors)

    def _encode_one(self, text: str) -> Floats:
        return self.encode_many([text])[0]


def load_text(
    source: ModelSource,
    tokenizer: str,
    settings: Settings | None = None,
    pooling: Sequence[str] = (),
) -> TorchText | SiglipText:
    """Load a saved model, and refuse changed files. `tokenizer` is from `tokenizer_checksum`.

    Only a backbone's text side comes with `settings`, and may do without PyTorch.
    """
    if source.type != "huggingface":
        verify_checksum(source.name, TOKENIZER.files(Path(source.name)), tokenizer)
    if settings and runs_built(source.name, source.revision):
        return source.load("text", partial(SiglipText, source, settings))
    return TorchText(source, source.load("all", partial(TorchModel, source)), pooling)


def try_out(name: str, network: TextNetwork) -> int:
    """The width of a text's vector. Refuses a network that takes no text."""
    with trying(name):
        return int(network(["a photo"]).shape[1])


def tokenizer_checksum(source: ModelSource) -> str:
    """What identifies a saved model's tokenizer, which is downloaded if need be."""
    files = TOKENIZER.files(source.fetch(TOKENIZER))
    if not files:  # transformers would make up an empty one.
        raise unusable(source.name, "it has no tokenizer, which `save_pretrained` would add")
    return source.revision if source.type == "huggingface" else checksum(files)


class SentenceEncoder(TextEncoder):
    """A text encoder at one exact revision.

    With the `type` of a `ModelSource`, PyTorch runs it. Without one, it is MiniLM's ONNX export.
    """

    def __init__(
        self,
        name: str,
        revision: str,
        checksum: str,
        type: str = "",
        width: int = MINILM_WIDTH,
        pooling: Sequence[str] = (),
    ) -> None:
        super().__init__(f"{name}@{revision[:12]}", width, self._load)
        self._source, self._checksum = ModelSource(type, name, revision), checksum
        self._pooling = list(pooling)
        self.title = Path(name).name if type else "MiniLM"

    @classmethod
    def minilm(cls) -> Self:
        """MiniLM at the revision that is cached, or else downloaded now."""
        revision = hub_file(MINILM, _MINILM_FILES[0], None, extra="text").parent.name
        return cls(MINILM, revision, checksum(_download_minilm(MINILM, revision)))

    @classmethod
    def named(cls, name: str) -> Self:
        """Find an encoder by a short name, a folder or a repository."""
        if (name := SENTENCE_ENCODERS.get(name, name)) == MINILM:
            return cls.minilm()
        source = ModelSource.find(name)
        if source is None or source.type == "onnx":
            raise InvalidInput(
                "unknown_features",
                f"The text features {brief(name)} are neither a Hugging Face model nor a folder "
                "that holds one. Check the name.",
            )
        tokenizer, pooling = tokenizer_checksum(source), pooling_of(source)
        network = load_text(source, tokenizer, pooling=pooling)
        width = try_out(name, network)
        encoder = cls(source.name, source.revision, tokenizer, source.type, width, pooling)
        encoder.load()  # While the weights are still in memory.
        return encoder

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Rebuild an encoder from `to_config`, without loading its network."""
        kind, width = config.get("type", ""), config.get("width", MINILM_WIDTH)
        pooling = config.get("pooling", ())
        return cls(config["name"], config["revision"], config["checksum"], kind, width, pooling)

    def to_config(self) -> dict[str, Any]:
        """Return what `model.json` stores. MiniLM has neither a type nor a width there."""
        source = self._source
        config = {"name": source.name, "revision": source.revision, "checksum": self._checksum}
        pooling = {"pooling": self._pooling} if self._pooling else {}
        saved = {"type": source.type, "width": self.width} if source.type else {}
        return {**config, **pooling, **saved}

    def _load(self) -> TextNetwork:
        source, recorded = self._source, self._checksum
        if source.type:
            return load_text(source, recorded, pooling=self._pooling)
        files = _download_minilm(source.name, source.revision)
        verify_checksum(source.name, files, recorded)
        return OnnxText(*files)


def _download_minilm(name: str, revision: str) -> list[Path]:
    return [hub_file(name, filename, revision, extra="text") for filename in _MINILM_FILES]


def keywords(meanings: Floats, everyday: Floats) -> Floats:
    """Short texts' vectors, (texts, features), less what they share with the `everyday` words'."""
    return (meanings - EVERYDAY_SHARE * everyday.mean(axis=0)) * meanings.any(axis=1, keepdims=True)


def limits_of(signature: str) -> Limits | None:
    """The limits that were measured for the text encoder with this signature, if any."""
    name, _, revision = signature.partition("@")
    network = known_as(name, revision)
    return network.limits if network else None
