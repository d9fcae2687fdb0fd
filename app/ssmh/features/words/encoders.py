"""Networks that turn a text into a vector: a sentence encoder, or a backbone's text side."""

import json
import logging
import string
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ssmh.arrays import Floats, unit_rows
from ssmh.errors import Unavailable, Unsupported, import_extra
from ssmh.features.networks.built import BuiltTower
from ssmh.features.networks.loading import Inputs, Lazy, first_sentence, onnx_session, unusable
from ssmh.features.networks.runtimes import TorchModel, quietly
from ssmh.features.networks.sources import (
    PIECES,
    TOKENIZER,
    ModelFiles,
    ModelSource,
    checksum,
    read_json,
    runs_built,
    verify_checksum,
)
from ssmh.settings import Settings
from ssmh.waiting import give_way, may_block

logger = logging.getLogger(__name__)

MAX_TOKENS = 256  # The length that MiniLM was made for.
MAX_CHARACTERS = 16 * MAX_TOKENS  # Spares tokenising text that would be cut off anyway.
CACHED_VALUES = 12_000_000  # The cache of recent texts' vectors holds 48 MB of float32.
POOLING = "1_Pooling/config.json"
_POOLS: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "cls": ("cls_token", lambda tokens: tokens[:, 0]),
    "max": ("max_tokens", lambda tokens: tokens.max(1)),
    "mean": ("mean_tokens", lambda tokens: tokens.mean(1)),
    "mean_sqrt_len_tokens": ("mean_sqrt_len_tokens", lambda t: t.sum(1) / t.shape[1] ** 0.5),
    "weightedmean": ("weightedmean_tokens", lambda t: np.average(t, 1, range(1, t.shape[1] + 1))),
    "lasttoken": ("lasttoken", lambda tokens: tokens[:, -1]),
}
"""From (texts, tokens, features) to (texts, features), under sentence-transformers' names: the one
in `pooling_mode`, and the end of the flag that its earlier releases saved."""
_WORD_TABLE = "text_model.embeddings.token_embedding.weight"
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)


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


class _PooledModel(TorchModel):
    """A model of text alone, whose tokens are pooled in these ways and laid end to end."""

    def __init__(self, source: ModelSource, pooling: Sequence[str]) -> None:
        super().__init__(source)
        self._pools = [_POOLS[mode][1] for mode in pooling]

    def texts(self, texts: Sequence[Inputs], *, first_token: bool) -> Floats:
        if self.has_text_side:
            return super().texts(texts, first_token=first_token)

        def pool(output: Any) -> Floats:
            tokens = output["last_hidden_state"].cpu().numpy()
            return np.hstack([each(tokens) for each in self._pools], dtype=np.float32)

        return self._run(self._model.forward, texts, pool)


class TorchText:
    """A `transformers` model with the tokenizer that was saved beside it."""

    def __init__(self, source: ModelSource, model: TorchModel) -> None:
        self._model = model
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


class SiglipText:
    """The text side of a SigLIP as a `BuiltTower`, with its SentencePiece tokenizer."""

    def __init__(self, source: ModelSource, tower: BuiltTower) -> None:
        from sentencepiece import SentencePieceProcessor

        folder = source.fetch(TOKENIZER)
        files = PIECES.files(source.fetch(PIECES))  # transformers may have cached the rest alone.
        try:
            self._pieces = SentencePieceProcessor(str(files[0]))
        except (IndexError, OSError, RuntimeError):
            raise unusable(source.name, "its SentencePiece model is missing or damaged") from None
        # The first SigLIP was trained without punctuation, and padded with its end mark.
        config = read_json(folder / TOKENIZER.last[0])
        is_first = config.get("tokenizer_class", "").startswith("Siglip")
        self._is_first, self._end = is_first, self._pieces.eos_id()
        self._padding = self._end if is_first else self._pieces.pad_id()
        # The word table is most of SigLIP 2, so it stays in its file.
        self._tower, self._table = tower, tower.weights().get_slice(_WORD_TABLE)

    def tokens(self, text: str) -> list[str]:
        return [self._pieces.id_to_piece(n) for n in self._ids(text) if n != self._pieces.unk_id()]

    def inputs(self, text: str) -> Inputs:
        """What transformers would give the network for a text."""
        ids = [*self._ids(text), self._end]
        return {"input_ids": np.array([ids + [self._padding] * (self._tower.shape[0] - len(ids))])}

    def __call__(self, texts: Sequence[str]) -> Floats:
        padded = (self.inputs(text)["input_ids"][0].tolist() for text in texts)
        words = (np.array([self._table[n, :] for n in ids], np.float32) for ids in padded)
        return np.array([self._tower.run(each) for each in words])

    def _ids(self, text: str) -> list[int]:
        if self._is_first:
            text = " ".join(text.translate(_NO_PUNCTUATION).split())
        return self._pieces.encode(text.lower())[: self._tower.shape[0] - 1]


def load_text(
    source: ModelSource,
    tokenizer: str,
    settings: Settings | None = None,
    *,
    verified: bool = False,
    pooling: Sequence[str] = (),
) -> TorchText | SiglipText:
    """Load a saved model, and refuse changed files. `tokenizer` is from `tokenizer_checksum`.

    Only a backbone's text side comes with `settings`, and may do without PyTorch. `pooling` is
    from `pooling_of`. Models of earlier releases have none, and pool as they were trained to.
    """
    if source.type != "huggingface":
        verify_checksum(source.name, TOKENIZER.files(Path(source.name)), tokenizer)
    if pooling:
        model = partial(_PooledModel, source, pooling)
        return TorchText(source, source.load(tuple(pooling), model, verified=verified))
    if not (settings and runs_built(source.name, source.revision)):
        return TorchText(source, source.load("all", partial(TorchModel, source), verified=verified))
    tower = partial(BuiltTower, source, "text", settings)
    return source.load("text", lambda: SiglipText(source, tower()), verified=verified)


def pooling_of(source: ModelSource) -> list[str]:
    """How a sentence encoder pools its tokens. One that does not say takes their mean."""
    try:  # Another program may have cached the model without this file.
        config = read_json(source.fetch(ModelFiles((POOLING,))) / POOLING)
    except Unavailable as error:
        logger.warning("The mean of the tokens is used, which may not suit the encoder. %s", error)
        config = {}
    flagged = [mode for mode, (flag, _) in _POOLS.items() if config.get(f"pooling_mode_{flag}")]
    named = config.get("pooling_mode") or flagged or "mean"
    modes = list(map(str, named if isinstance(named, list) else [named]))
    if not _POOLS.keys() >= set(modes):
        raise unusable(source.name, f"it pools by {named!r}, and ssmh knows {', '.join(_POOLS)}")
    return modes


def try_out(name: str, network: TextNetwork) -> int:
    """The width of a text's vector. Refuses a network that takes no text."""
    try:
        return int(network(["a photo"]).shape[1])
    except Exception as error:  # Each architecture fails in its own way.
        raise unusable(name, first_sentence(error)) from None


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
