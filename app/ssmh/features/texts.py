"""Tags and captions to features: a column for each known tag, or a sentence encoder's vector."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from ssmh.arrays import Floats, unit_rows
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features.base import Featurizer, FeaturizerState, Matrix
from ssmh.features.words.encoders import SentenceEncoder
from ssmh.features.words.spelling import clean_text, clean_weights, content_words, fold, normalise
from ssmh.features.words.thesaurus import MAX_WORDS, Thesaurus
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import Form, Input, Tags, Text, Vector, Worded, captions_of, tags_of, words_input

_LARGEST_WEIGHT = float(np.finfo(np.float32).max)
_LANDMARKS = 2_000  # Bounds the model's size, and the cost of reading an unseen word.
_TEMPERATURE = 0.03  # A landmark whose cosine is lower by this much gets 1/e of the weight.
_BLOCK = 1024  # Inputs whose captions are embedded together.


@dataclass(eq=False)
class _WordFeaturizer(Featurizer):
    """Takes tags and captions. Its vocabulary has the words that `min_count` items have."""

    kinds = ("tags", "text", "features")

    modality: str
    min_count: int
    vocabulary: Vocabulary = field(default_factory=Vocabulary, kw_only=True)

    def _prepare(self, input: Input) -> Input | SSMHError:
        """Tidy tags and captions for storing. A weight that is not finite gives an error."""
        if not isinstance(input, Worded):
            return super()._prepare(input)
        for tag, weight in tags_of(input).items():
            if not abs(weight) <= _LARGEST_WEIGHT:  # NaN fails every comparison.
                return InvalidInput(
                    "not_finite",
                    f"The tag {brief(tag)} has the weight {brief(weight)}. "
                    "Give a finite number that fits a 32-bit float.",
                )
        if isinstance(input, Text):
            return Text(clean_text(input.text))
        captions = [text for text in map(clean_text, captions_of(input)) if text]
        return words_input(clean_weights(input.weights), captions)

    def _config(self, type: str, **own: Any) -> dict[str, Any]:
        shared = {"type": type, "modality": self.modality, "min_count": self.min_count}
        return {**shared, **own, "vocabulary": self.vocabulary.to_config()}


@dataclass(frozen=True, eq=False)
class TagPCA:
    """Principal components of the tag vectors."""

    axes: Floats  # (tags, components)
    offset: Floats  # The mean tag vector on those axes.

    @classmethod
    def learn(cls, tags: csr_array, components: int) -> "TagPCA | None":
        """Fit a PCA to (items, tags). Returns None if there are too few of either to reduce."""
        from sklearn.decomposition import PCA

        tags = tags[np.diff(tags.indptr) > 0]
        items, width = tags.shape
        if components >= width or items < 2 or (tags[1:] != tags[:-1]).nnz == 0:
            return None
        solver = "covariance_eigh" if width <= 4096 else "arpack"
        pca = PCA(min(components, items - 1), svd_solver=solver, random_state=0).fit(tags)
        axes = np.ascontiguousarray(pca.components_.T, dtype=np.float32)
        return cls(axes, (pca.mean_ @ axes).astype(np.float32))

    def apply(self, tags: csr_array) -> Floats:
        """Project (items, tags) to (items, components). An item with no tags stays zero."""
        reduced = tags @ self.axes - self.offset
        reduced[np.diff(tags.indptr) == 0] = 0
        return reduced


@dataclass(eq=False)
class TagFeaturizer(_WordFeaturizer):
    """A column per known tag, holding the tag's weight: 1, unless a query sets it.

    With `components`, `fit` learns a `reduction` to so many columns.
    """

    components: int | None
    reduction: TagPCA | None = None

    def __post_init__(self) -> None:
        self.width = len(self.reduction.offset) if self.reduction else max(len(self.vocabulary), 1)

    @cached_property
    def origins(self) -> tuple[str, ...]:  # type: ignore[override]
        """The origin of reduced vectors, by which those of another PCA are refused."""
        if self.reduction is None:
            return ()
        return (f"tag-pca@{hashlib.sha256(self.reduction.axes.tobytes()).hexdigest()[:12]}",)

    def describe(self) -> str:
        tags = "1 tag" if len(self.vocabulary) == 1 else f"{len(self.vocabulary)} tags"
        return f"{tags}, by PCA" if self.reduction else tags

    def fit(self, prepared: Sequence[Input]) -> Self:
        vocabulary, reduction = self.vocabulary, self.reduction
        # A vector was sent for these columns, and new ones would make it meaningless.
        if not (vocabulary and any(isinstance(each, Vector) for each in prepared)):
            vocabulary = Vocabulary.learn(prepared, self.min_count)
            if self.components:
                reduction = TagPCA.learn(_tag_matrix(vocabulary, prepared), self.components)
        return replace(self, vocabulary=vocabulary, reduction=reduction)

    def transform(self, prepared: Sequence[Input]) -> Matrix:
        vectors = {row: each for row, each in enumerate(prepared) if isinstance(each, Vector)}
        for vector in vectors.values():
            if error := self._misfit(vector):
                raise error
        tags = _tag_matrix(self.vocabulary, prepared)
        if self.reduction is None:
            return tags
        features = self.reduction.apply(tags)
        for row, vector in vectors.items():
            if not self._is_tag_vector(vector):
                features[row] = vector.values
        return features

    def unknown(self, prepared: Input) -> list[str]:
        known = self.vocabulary
        tags = [tag for tag in tags_of(prepared) if known.column(tag) is None]
        return tags + [word for text in captions_of(prepared) for word in known.read(text)[1]]

    def misfit(self, form: Form) -> str | None:
        if form.kind == "features" and form.width == len(self.vocabulary) and not form.origin:
            return None
        return super().misfit(form)

    def to_state(self) -> FeaturizerState:
        config, pca = self._config("tags", components=self.components), self.reduction
        return config, {"axes": pca.axes, "offset": pca.offset} if pca else {}

    def _is_tag_vector(self, vector: Vector) -> bool:
        return vector.values.shape == (len(self.vocabulary),) and not vector.origin

    def _prepare(self, input: Input) -> Input | SSMHError:
        if not isinstance(input, Vector):
            return super()._prepare(input)
        if self._is_tag_vector(input):
            # Stored by name, the tags still mean the same under the next model's vocabulary.
            spellings, values = self.vocabulary.spellings, input.values
            weights = {spellings[column]: float(values[column]) for column in values.nonzero()[0]}
            return self._not_finite(values) or Tags(weights)
        if not self.vocabulary:
            return self._wrong_input(input)
        if isinstance(checked := super()._prepare(input), SSMHError):
            return checked
        # Reduced values mean nothing under another PCA, so they carry this one's name.
        return Vector(input.values, self.origins[0] if self.origins else "")


@dataclass(eq=False)
class SentenceFeaturizer(_WordFeaturizer):
    """Embeds each sentence whole, and tags one by one, so that their order does not matter.

    A model that was trained on tags alone is most accurate near those tags. So an unseen tag, or a
    sentence, is moved halfway to the nearest of the `landmarks`, which are the embeddings of the
    most used tags, (tags, width). With MiniLM, that raised the validation MAP of synonyms from .30
    to .38. `meanings` are the `vectors` of its `Thesaurus`.
    """

    reads_meaning = True

    encoder: SentenceEncoder
    landmarks: Floats | None = None
    meanings: Floats | None = None

    def __post_init__(self) -> None:
        self.width = self.encoder.width
        if self.meanings is not None:
            words = _most_used(self.vocabulary, len(self.meanings) - 1)
            self.thesaurus = Thesaurus(self.encoder, words, self.meanings)

    def describe(self) -> str:
        return self.encoder.title

    def is_slow(self, input: Input) -> bool:
        return isinstance(input, Worded)

    def fit(self, prepared: Sequence[Input]) -> Self:
        vocabulary = Vocabulary.learn(prepared, self.min_count)
        landmarks = None
        if vocabulary and not any(map(captions_of, prepared)):
            landmarks = np.array(list(map(self._embed, _most_used(vocabulary, _LANDMARKS))))
        common = _most_used(vocabulary, MAX_WORDS)
        worded = [each for each in prepared if not isinstance(each, Vector)]
        uses = _tag_matrix(vocabulary, worded)[:, list(map(vocabulary.column, common))] > 0
        meanings = Thesaurus.learn(self.encoder, common, uses.astype(np.float64))
        return replace(self, vocabulary=vocabulary, landmarks=landmarks, meanings=meanings)

    def transform(self, prepared: Sequence[Input]) -> Floats:
        features = np.zeros((len(prepared), self.width), np.float32)
        for start in range(0, len(prepared), _BLOCK):
            block = prepared[start : start + _BLOCK]
            texts = [fold(text) for each in block for text in captions_of(each)]
            many = len(texts) > 1  # A lone text may be a query, which is worth remembering.
            vectors = iter(self.encoder.encode_many(texts) if many else map(self._embed, texts))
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
        return [part for part in parts if not self.encoder.knows(fold(part))]

    def check(self) -> None:
        self.encoder.load()

    def to_state(self) -> FeaturizerState:
        config = self._config("sentences", encoder=self.encoder.to_config())
        arrays = {"landmarks": self.landmarks, "meanings": self.meanings}
        return config, {name: array for name, array in arrays.items() if array is not None}

    def _embed(self, text: str) -> Floats:
        return self.encoder.encode(fold(text))

    def _embed_tags(self, weights: Mapping[str, float]) -> Floats:
        total = np.zeros(self.width)
        for key, weight in sorted((fold(tag), weight) for tag, weight in weights.items()):
            embedding = self._embed(key)
            if self.vocabulary.column(key) is None:
                embedding = self._toward_landmarks(embedding)
            total += weight * embedding.astype(np.float64)
        return _unit(total)

    def _toward_landmarks(self, embedding: Floats) -> Floats:
        """Move an embedding halfway to the softmax-weighted mean of the landmarks."""
        if self.landmarks is None or not embedding.any():
            return embedding
        cosines = self.landmarks @ embedding
        weights = np.exp((cosines - cosines.max()) / _TEMPERATURE)
        return _unit(embedding + _unit(weights @ self.landmarks))


def _tag_matrix(vocabulary: Vocabulary, prepared: Sequence[Input]) -> csr_array:
    """Each known tag's weight in each input, as (inputs, tags)."""
    columns: list[int] = []
    weights: list[float] = []
    ends = [0]
    for each in prepared:
        row = _tag_row(vocabulary, each)
        for column in sorted(row):
            if row[column]:
                columns.append(column)
                weights.append(row[column])
        ends.append(len(columns))
    return csr_array(
        (np.array(weights, np.float32), np.array(columns, np.int32), np.array(ends, np.int32)),
        shape=(len(prepared), max(len(vocabulary), 1)),
    )


def _tag_row(vocabulary: Vocabulary, input: Input) -> dict[int, float]:
    if isinstance(input, Vector) and input.values.size == len(vocabulary):
        return {int(column): input.values[column] for column in input.values.nonzero()[0]}
    in_captions = [(tag, 1.0) for text in captions_of(input) for tag in vocabulary.find(text)]
    row: dict[int, float] = {}
    for tag, weight in (*tags_of(input).items(), *in_captions):
        if (column := vocabulary.column(tag)) is not None:
            row.setdefault(column, weight)
    return row


def _most_used(vocabulary: Vocabulary, count: int) -> list[str]:
    return [word for word, _ in vocabulary.complete("", count)]


def _unit(values: Any) -> Floats:
    return unit_rows(values).astype(np.float32)
