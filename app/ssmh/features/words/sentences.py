"""The sentence encoders that `--text-features` names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from ssmh.errors import InvalidInput, brief
from ssmh.features.networks.hub import hub_file
from ssmh.features.networks.in_onnx import OnnxText
from ssmh.features.networks.in_torch import pooling_of
from ssmh.features.networks.known import SENTENCE_ENCODERS
from ssmh.features.networks.sources import ModelSource, checksum, verify_checksum
from ssmh.features.words.encoders import (
    TextEncoder,
    TextNetwork,
    load_text,
    tokenizer_checksum,
    try_out,
)

MINILM, MINILM_WIDTH = SENTENCE_ENCODERS["minilm"], 384
_FILES = ("tokenizer.json", "onnx/model_quantized.onnx")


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
        revision = hub_file(MINILM, _FILES[0], None, extra="text").parent.name
        return cls(MINILM, revision, checksum(_download(MINILM, revision)))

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
        files = _download(source.name, source.revision)
        verify_checksum(source.name, files, recorded)
        return OnnxText(*files)


def _download(name: str, revision: str) -> list[Path]:
    return [hub_file(name, filename, revision, extra="text") for filename in _FILES]
