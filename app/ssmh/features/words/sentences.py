"""Tags and captions as MiniLM sentence embeddings, so that unseen words mean something."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.errors import SSMHError, import_extra
from ssmh.features.base import (
    Floats,
    State,
    check_vectors,
    clean_words,
    explain_misfit,
    wrong_input,
)
from ssmh.features.networks import Lazy, checksum, hub_file, onnx_session, verify
from ssmh.features.words.pieces import normalise, words
from ssmh.features.words.spelling import fold
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import Form, Input, Picture, Vector, Worded, captions_of, tags_of
from ssmh.progress import Progress, silent

MINILM = "Xenova/all-MiniLM-L6-v2"
_FILES = ("tokenizer.json", "onnx/model_quantized.onnx")
_WIDTH = 384
_MAX_TOKENS = 256  # The length that the model was made for.
_REMEMBERED_TAGS = 30_000
_LANDMARKS = 2_000
_SOFTNESS = 0.03  # A landmark whose cosine is lower by this much pulls 1/e as hard.


class SentenceEncoder:
    """MiniLM at one revision, loaded when a text first needs it."""

    def __init__(self, name: str, revision: str, checksum: str) -> None:
        self.config = {"name": name, "revision": revision, "checksum": checksum}
        self._parts = Lazy(self._load)
        self.encode_tag = lru_cache(_REMEMBERED_TAGS)(self.encode)

    @classmethod
    def minilm(cls) -> "SentenceEncoder":
        revision = hub_file(MINILM, _FILES[0], None, extra="text").parent.name
        return cls(MINILM, revision, checksum(_download(MINILM, revision)))

    def load(self) -> None:
        self._parts.get()

    def knows(self, text: str) -> bool:
        """Whether any of a text's letters are in the model's alphabet. Emoji are not."""
        tokenizer = self._parts.get()[0]
        tokens = map(tokenizer.id_to_token, tokenizer.encode(text).ids[1:-1])
        return any(token != "[UNK]" and any(map(str.isalnum, token)) for token in tokens)

    def encode(self, text: str) -> Floats:
        """The mean of the token vectors, at unit length; zeros for a text that it cannot read.

        Texts go one at a time: a quantised network scales by the whole batch's range.
        """
        if not self.knows(text):
            return np.zeros(_WIDTH, np.float32)
        tokenizer, session = self._parts.get()
        ids = np.array([tokenizer.encode(text).ids], dtype=np.int64)
        feed = {
            "input_ids": ids,
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
        }
        return _unit(session.run(None, feed)[0][0].mean(axis=0))

    def _load(self) -> tuple[Any, Any]:
        files = _download(self.config["name"], self.config["revision"])
        verify(self.config["name"], files, self.config["checksum"])
        return _tokenizer(files[0]), onnx_session(files[1], extra="text")


class SentenceFeaturizer:
    """Embeds each sentence whole, and tags one by one, so that their order does not matter.

    A model that was trained on tags alone is surest at those tags. So an unseen tag, or a sentence,
    is moved halfway to the nearest of the `landmarks`: the embeddings of the most used tags.
    """

    kinds: tuple[str, ...] = ("tags", "text", "features")
    reads_meaning = True
    width = _WIDTH

    def __init__(
        self,
        modality: str,
        vocabulary: Vocabulary,
        encoder: SentenceEncoder,
        *,
        min_count: int = 1,
        landmarks: Floats | None = None,
    ) -> None:
        self.modality = modality
        self.vocabulary: Vocabulary | None = vocabulary
        self._known = vocabulary
        self._encoder = encoder
        self._min_count = min_count
        self._landmarks = landmarks

    def describe(self) -> str:
        return "MiniLM"

    def is_slow(self, input: Input) -> bool:
        return isinstance(input, Worded)

    def prepare(
        self, inputs: Sequence[Input], progress: Progress = silent
    ) -> list[Input | SSMHError]:
        results = check_vectors(self, inputs)
        for row, each in enumerate(inputs):
            if isinstance(each, Picture):
                results[row] = wrong_input(self, each)
            elif not isinstance(each, Vector):
                results[row] = clean_words(each)
        return results

    def fit(self, prepared: Sequence[Input]) -> "SentenceFeaturizer":
        vocabulary = Vocabulary.learn(prepared, self._min_count)
        landmarks = None
        if vocabulary and not any(map(captions_of, prepared)):
            common = vocabulary.complete("", _LANDMARKS)
            landmarks = np.array([self._encoder.encode_tag(fold(tag)) for tag, _ in common])
        return SentenceFeaturizer(
            self.modality, vocabulary, self._encoder, min_count=self._min_count, landmarks=landmarks
        )

    def transform(self, prepared: Sequence[Input]) -> Floats:
        features = np.zeros((len(prepared), self.width), np.float32)
        for row, each in enumerate(prepared):
            if isinstance(each, Vector):
                features[row] = each.values
            else:
                captions = (self._encoder.encode(fold(text)) for text in captions_of(each))
                parts = [self._embed_tags(tags_of(each)), *map(self._familiar, captions)]
                features[row] = _unit(np.sum(parts, axis=0))
        return features

    def unknown(self, prepared: Input) -> list[str]:
        in_captions = (word for text in captions_of(prepared) for word in words(normalise(text)))
        parts = dict.fromkeys([*tags_of(prepared), *in_captions])
        return [part for part in parts if not self._encoder.knows(fold(part))]

    def misfit(self, form: Form) -> str | None:
        return explain_misfit(self, form, origin="")

    def check(self) -> None:
        self._encoder.load()

    def to_state(self) -> State:
        config = {
            "type": "sentences",
            "modality": self.modality,
            "min_count": self._min_count,
            "encoder": self._encoder.config,
            "vocabulary": self._known.to_config(),
        }
        return config, {} if self._landmarks is None else {"landmarks": self._landmarks}

    def _embed_tags(self, weights: Mapping[str, float]) -> Floats:
        total = np.zeros(self.width)
        for key, weight in sorted((fold(tag), weight) for tag, weight in weights.items()):
            embedding = self._encoder.encode_tag(key)
            if self._known.column(key) is None:
                embedding = self._familiar(embedding)
            total += weight * embedding.astype(np.float64)
        return _unit(total)

    def _familiar(self, embedding: Floats) -> Floats:
        if self._landmarks is None or not embedding.any():
            return embedding
        cosines = self._landmarks @ embedding
        pulls = np.exp((cosines - cosines.max()) / _SOFTNESS)
        return _unit(embedding + _unit(pulls @ self._landmarks))


def _tokenizer(path: Path) -> Any:
    """One that truncates and never pads, from `tokenizers` before or after its version 1."""
    tokenizers = import_extra("tokenizers", extra="text", purpose="MiniLM")
    # The two versions set these through different calls, but read the same description.
    description = json.loads(path.read_bytes())
    description["padding"] = None
    description["truncation"] = {"max_length": _MAX_TOKENS, "strategy": "LongestFirst", "stride": 0}
    tokenizer = tokenizers.Tokenizer.from_str(json.dumps(description))
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def _download(name: str, revision: str) -> list[Path]:
    return [hub_file(name, filename, revision, extra="text") for filename in _FILES]


def _unit(values: Any) -> Floats:
    return (values / (np.linalg.norm(values) or 1)).astype(np.float32)
