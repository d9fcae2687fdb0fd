"""Tags and captions as sentence embeddings, so that unseen words mean something."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ssmh.arrays import Floats, unit_rows
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features.base import (
    SENTENCE_ENCODERS,
    FeaturizerState,
    check_vectors,
    clean_words,
    explain_misfit,
    wrong_input,
)
from ssmh.features.networks.hub import hub_file
from ssmh.features.networks.sources import ModelSource, checksum, verify_checksum
from ssmh.features.words.encoders import (
    OnnxText,
    TextEncoder,
    TextNetwork,
    load_text,
    pooling_of,
    tokenizer_checksum,
    try_out,
)
from ssmh.features.words.pieces import content_words, normalise
from ssmh.features.words.spelling import fold
from ssmh.features.words.tag_vectors import tag_matrix
from ssmh.features.words.thesaurus import MAX_WORDS, Thesaurus
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import Form, Input, Picture, Vector, Worded, captions_of, tags_of
from ssmh.progress import Progress, silent

MINILM, MINILM_WIDTH = SENTENCE_ENCODERS["minilm"], 384
_FILES = ("tokenizer.json", "onnx/model_quantized.onnx")
_LANDMARKS = 2_000  # Bounds the model's size, and the cost of reading an unseen word.
_TEMPERATURE = 0.03  # A landmark whose cosine is lower by this much gets 1/e of the weight.
_BLOCK = 1024  # Inputs whose captions are embedded together.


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
        network = load_text(source, tokenizer, verified=True, pooling=pooling)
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
        config: dict[str, Any] = {
            "name": source.name,
            "revision": source.revision,
            "checksum": self._checksum,
        }
        config |= {"pooling": self._pooling} if self._pooling else {}
        return {**config, "type": source.type, "width": self.width} if source.type else config

    def _load(self) -> TextNetwork:
        source, recorded = self._source, self._checksum
        if source.type:
            return load_text(source, recorded, pooling=self._pooling)
        files = _download(source.name, source.revision)
        verify_checksum(source.name, files, recorded)
        return OnnxText(*files)


class SentenceFeaturizer:
    """Embeds each sentence whole, and tags one by one, so that their order does not matter.

    A model that was trained on tags alone is most accurate near those tags. So an unseen tag, or a
    sentence, is moved halfway to the nearest of the `landmarks`, which are the embeddings of the
    most used tags, (tags, width). With MiniLM, that raised the validation MAP of synonyms from .30
    to .38. `meanings` are the `vectors` of its `Thesaurus`.
    """

    kinds: tuple[str, ...] = ("tags", "text", "features")
    origin = ""
    reads_meaning = True
    text_side = None

    def __init__(
        self,
        modality: str,
        vocabulary: Vocabulary,
        encoder: SentenceEncoder,
        *,
        min_count: int = 1,
        landmarks: Floats | None = None,
        meanings: Floats | None = None,
    ) -> None:
        self.modality = modality
        self.vocabulary: Vocabulary | None = vocabulary
        self._known = vocabulary
        self._encoder = encoder
        self._min_count = min_count
        self._landmarks = landmarks
        self.thesaurus = None
        if meanings is not None:
            self.thesaurus = Thesaurus(encoder, _most_used(vocabulary, len(meanings) - 1), meanings)
        self.width = encoder.width

    def describe(self) -> str:
        return self._encoder.title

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
            landmarks = np.array(list(map(self._embed, _most_used(vocabulary, _LANDMARKS))))
        common = _most_used(vocabulary, MAX_WORDS)
        worded = [each for each in prepared if not isinstance(each, Vector)]
        uses = tag_matrix(vocabulary, worded)[:, list(map(vocabulary.column, common))] > 0
        return SentenceFeaturizer(
            self.modality,
            vocabulary,
            self._encoder,
            min_count=self._min_count,
            landmarks=landmarks,
            meanings=Thesaurus.fit(self._encoder, common, uses.astype(np.float64)).vectors,
        )

    def transform(self, prepared: Sequence[Input]) -> Floats:
        features = np.zeros((len(prepared), self.width), np.float32)
        for start in range(0, len(prepared), _BLOCK):
            block = prepared[start : start + _BLOCK]
            texts = [fold(text) for each in block for text in captions_of(each)]
            many = len(texts) > 1  # A lone text may be a query, which is worth remembering.
            vectors = iter(self._encoder.encode_many(texts) if many else map(self._embed, texts))
            for row, each in enumerate(block, start):
                if isinstance(each, Vector):
                    features[row] = each.values
                else:
                    captions = [self._toward_landmarks(next(vectors)) for _ in captions_of(each)]
                    features[row] = _unit(np.sum([self._embed_tags(tags_of(each)), *captions], 0))
        return features

    def unknown(self, prepared: Input) -> list[str]:
        in_captions = (
            word for text in captions_of(prepared) for word in content_words(normalise(text))
        )
        parts = dict.fromkeys([*tags_of(prepared), *in_captions])
        return [part for part in parts if not self._encoder.knows(fold(part))]

    def misfit(self, form: Form) -> str | None:
        return explain_misfit(self, form, origin="")

    def check(self) -> None:
        self._encoder.load()

    def to_state(self) -> FeaturizerState:
        config = {
            "type": "sentences",
            "modality": self.modality,
            "min_count": self._min_count,
            "encoder": self._encoder.to_config(),
            "vocabulary": self._known.to_config(),
        }
        meanings = self.thesaurus.vectors if self.thesaurus else None
        arrays = {"landmarks": self._landmarks, "meanings": meanings}
        return config, {name: array for name, array in arrays.items() if array is not None}

    def _embed(self, text: str) -> Floats:
        return self._encoder.encode(fold(text))

    def _embed_tags(self, weights: Mapping[str, float]) -> Floats:
        total = np.zeros(self.width)
        for key, weight in sorted((fold(tag), weight) for tag, weight in weights.items()):
            embedding = self._embed(key)
            if self._known.column(key) is None:
                embedding = self._toward_landmarks(embedding)
            total += weight * embedding.astype(np.float64)
        return _unit(total)

    def _toward_landmarks(self, embedding: Floats) -> Floats:
        """Move an embedding halfway to the softmax-weighted mean of the landmarks."""
        if self._landmarks is None or not embedding.any():
            return embedding
        cosines = self._landmarks @ embedding
        weights = np.exp((cosines - cosines.max()) / _TEMPERATURE)
        return _unit(embedding + _unit(weights @ self._landmarks))


def _most_used(vocabulary: Vocabulary, count: int) -> list[str]:
    return [word for word, _ in vocabulary.complete("", count)]


def _download(name: str, revision: str) -> list[Path]:
    return [hub_file(name, filename, revision, extra="text") for filename in _FILES]


def _unit(values: Any) -> Floats:
    return unit_rows(values).astype(np.float32)
