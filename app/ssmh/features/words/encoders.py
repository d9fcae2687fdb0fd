"""Networks that turn a text into a vector: a sentence encoder, or a backbone's text side."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np

from ssmh.arrays import Floats, unit_rows
from ssmh.features.networks.in_onnx import SiglipText
from ssmh.features.networks.in_torch import TorchModel, TorchText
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
