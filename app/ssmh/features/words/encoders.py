"""Networks that turn a text into a vector: a sentence encoder, or a backbone's text side."""

import json
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from ssmh.errors import Unsupported, import_extra
from ssmh.features.base import Floats
from ssmh.features.networks.loading import Inputs, Lazy, first_sentence, onnx_session, unusable
from ssmh.features.networks.runtimes import TorchModel, quietly
from ssmh.features.networks.sources import (
    TOKENIZER,
    ModelSource,
    checksum,
    read_json,
    verify_checksum,
)
from ssmh.waiting import may_block

MAX_TOKENS = 256  # The length that MiniLM was made for.
MAX_CHARACTERS = 16 * MAX_TOKENS  # Spares tokenising text that would be cut off anyway.
CACHED_VALUES = 12_000_000  # The cache of recent texts' vectors holds 48 MB of float32.
POOLING = "1_Pooling/config.json"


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
            vectors[rows] = self._network.get()([texts[row][:MAX_CHARACTERS] for row in rows])
        return unit_rows(vectors)

    def _encode_one(self, text: str) -> Floats:
        return self.encode_many([text])[0]


class OnnxText:
    """A BERT-like graph with its tokenizer.json. A text's vector is the mean of its tokens'."""

    def __init__(self, tokenizer: Path, graph: Path) -> None:
        tokenizers = import_extra("tokenizers", extra="text", purpose="MiniLM")
        # Before and after its version 1, `tokenizers` sets these through different calls.
        cut = {"max_length": MAX_TOKENS, "strategy": "LongestFirst", "stride": 0}
        description = read_json(tokenizer) | {"padding": None, "truncation": cut}
        loaded = tokenizers.Tokenizer.from_str(json.dumps(description))
        self._tokenizer = loaded.compile() if hasattr(loaded, "compile") else loaded
        self._session = onnx_session(graph, extra="text")

    def tokens(self, text: str) -> list[str]:
        tokens = map(self._tokenizer.id_to_token, self._tokenizer.encode(text).ids[1:-1])
        return [token for token in tokens if token != "[UNK]"]

    def __call__(self, texts: Sequence[str]) -> Floats:
        # One at a time: a quantised network scales by the whole batch's range.
        return np.array([self._run(text) for text in texts])

    def _run(self, text: str) -> Floats:
        ids = np.array([self._tokenizer.encode(text).ids], dtype=np.int64)
        feed = {
            "input_ids": ids,
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
        }
        return self._session.run(None, feed)[0][0].mean(axis=0)


class TorchText:
    """A `transformers` model with the tokenizer that was saved beside it."""

    def __init__(self, source: ModelSource, model: TorchModel) -> None:
        self._name, self._model = source.name, model
        folder = source.fetch(TOKENIZER)
        self._tokenizer = _load_tokenizer(source.name, folder)
        self._special = set(self._tokenizer.all_special_tokens)
        self._tokenizing = threading.Lock()  # Each call sets its padding and truncation.
        config = model.config.get_text_config()
        places = getattr(config, "max_position_embeddings", MAX_TOKENS)
        self._length = min(places, self._tokenizer.model_max_length, MAX_TOKENS)
        # SigLIP reads the last place, so it needs the full length. It was trained on lower case,
        # which the tokenizer of SigLIP 2's checkpoints does not see to.
        self._is_siglip = config.model_type.startswith("siglip")
        self._first_token = bool(read_json(folder / POOLING).get("pooling_mode_cls_token"))

    @classmethod
    def load(cls, source: ModelSource, tokenizer: str) -> Self:
        """Load a model, and refuse changed files. `tokenizer` is from `tokenizer_checksum`."""
        model = TorchModel.load(source)
        if source.type != "huggingface":
            verify_checksum(source.name, TOKENIZER.files(Path(source.name)), tokenizer)
        return cls(source, model)

    def try_out(self) -> int:
        """The width of a text's vector. Refuses a network that takes no text."""
        try:
            return int(self(["a photo"]).shape[1])
        except Exception as error:  # Each architecture fails in its own way.
            raise unusable(self._name, first_sentence(error)) from None

    def tokens(self, text: str) -> list[str]:
        with self._tokenizing:
            ids = self._tokenizer(self._cased(text), truncation=True, max_length=self._length)
            tokens = self._tokenizer.convert_ids_to_tokens(ids["input_ids"])
        return [token for token in tokens if token not in self._special]

    def inputs(self, text: str) -> Inputs:
        """What the network is given for a text."""
        padding = "max_length" if self._is_siglip else False
        with self._tokenizing:
            found = self._tokenizer(
                [self._cased(text)], padding=padding, truncation=True, max_length=self._length
            )
        return {name: np.array(values, np.int64) for name, values in found.items()}

    def __call__(self, texts: Sequence[str]) -> Floats:
        return self._model.texts(list(map(self.inputs, texts)), first_token=self._first_token)

    def _cased(self, text: str) -> str:
        return text.lower() if self._is_siglip else text


def unit_rows(rows: Floats) -> Floats:
    """Each row at length 1. A zero row stays zero."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)


def tokenizer_checksum(source: ModelSource) -> str:
    """What identifies a saved model's tokenizer, which is downloaded if need be."""
    files = TOKENIZER.files(source.fetch(TOKENIZER))
    if not files:  # transformers would make up an empty one.
        raise unusable(source.name, "it has no tokenizer, which `save_pretrained` would add")
    return source.revision if source.type == "huggingface" else checksum(files)


def _load_tokenizer(name: str, folder: Path) -> Any:
    transformers = import_extra("transformers", extra="vision", purpose=f"The backbone {name}")
    try:
        with quietly(transformers):
            return transformers.AutoTokenizer.from_pretrained(
                folder, local_files_only=True, trust_remote_code=False
            )
    except ImportError as error:
        raise Unsupported(
            "missing_extra",
            f"The tokenizer of {name} needs a package that is missing ({first_sentence(error)}). "
            "Install the usual ones with: pip install 'ssmh[vision]'",
        ) from None
    except Exception as error:  # Each kind of tokenizer fails in its own way.
        raise unusable(name, f"its tokenizer does not load ({first_sentence(error)})") from None
