"""Tags as a sparse vector over the vocabulary, reduced by PCA if that is asked for."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, SSMHError
from ssmh.features.base import (
    FeaturizerState,
    Matrix,
    check_vectors,
    clean_words,
    explain_misfit,
    form_of,
    not_finite,
    wrong_input,
)
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import Form, Input, Picture, Tags, Vector, captions_of, tags_of
from ssmh.progress import Progress, silent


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

    @cached_property
    def signature(self) -> str:
        """The origin of reduced vectors, by which those of another PCA are refused."""
        return f"tag-pca@{hashlib.sha256(self.axes.tobytes()).hexdigest()[:12]}"


class TagFeaturizer:
    """A column per known tag, holding the tag's weight: 1, unless a query sets it."""

    kinds: tuple[str, ...] = ("tags", "text", "features")
    origin = ""
    reads_meaning = False
    text_side = thesaurus = None

    def __init__(
        self,
        modality: str,
        vocabulary: Vocabulary,
        *,
        min_count: int = 1,
        components: int | None = None,
        reduction: TagPCA | None = None,
    ) -> None:
        self.modality = modality
        self.vocabulary: Vocabulary | None = vocabulary
        self.width = len(reduction.offset) if reduction else max(len(vocabulary), 1)
        self._known = vocabulary
        self._min_count = min_count
        self._components = components
        self._reduction = reduction

    def describe(self) -> str:
        tags = "1 tag" if len(self._known) == 1 else f"{len(self._known)} tags"
        return f"{tags}, by PCA" if self._reduction else tags

    def is_slow(self, input: Input) -> bool:
        return False

    def prepare(
        self, inputs: Sequence[Input], progress: Progress = silent
    ) -> list[Input | SSMHError]:
        return [self._prepare(each) for each in inputs]

    def fit(self, prepared: Sequence[Input]) -> "TagFeaturizer":
        vocabulary, reduction = self._known, self._reduction
        # A vector was sent for these columns, and new ones would make it meaningless.
        if not (vocabulary and any(isinstance(each, Vector) for each in prepared)):
            vocabulary = Vocabulary.learn(prepared, self._min_count)
            if self._components:
                reduction = TagPCA.learn(tag_matrix(vocabulary, prepared), self._components)
        return TagFeaturizer(
            self.modality,
            vocabulary,
            min_count=self._min_count,
            components=self._components,
            reduction=reduction,
        )

    def transform(self, prepared: Sequence[Input]) -> Matrix:
        reduced = {}
        for row, each in enumerate(prepared):
            if isinstance(each, Vector):
                if reason := self.misfit(form_of(self, each)):
                    raise InvalidInput("wrong_input", reason)
                if not self._is_tag_vector(each):
                    reduced[row] = each.values
        tags = tag_matrix(self._known, prepared)
        if self._reduction is None:
            return tags
        features = self._reduction.apply(tags)
        for row, values in reduced.items():
            features[row] = values
        return features

    def unknown(self, prepared: Input) -> list[str]:
        tags = [tag for tag in tags_of(prepared) if self._known.column(tag) is None]
        return tags + [word for text in captions_of(prepared) for word in self._known.read(text)[1]]

    def misfit(self, form: Form) -> str | None:
        if form.kind == "features" and form.width == len(self._known) and not form.origin:
            return None
        return explain_misfit(self, form, self._origin)

    def check(self) -> None:
        """There is nothing to load."""

    def to_state(self) -> FeaturizerState:
        config = {
            "type": "tags",
            "modality": self.modality,
            "min_count": self._min_count,
            "components": self._components,
            "vocabulary": self._known.to_config(),
        }
        if self._reduction is None:
            return config, {}
        return config, {"axes": self._reduction.axes, "offset": self._reduction.offset}

    @property
    def _origin(self) -> str:
        return self._reduction.signature if self._reduction else ""

    def _is_tag_vector(self, vector: Vector) -> bool:
        return vector.values.shape == (len(self._known),) and not vector.origin

    def _prepare(self, input: Input) -> Input | SSMHError:
        if isinstance(input, Picture):
            return wrong_input(self, input)
        if not isinstance(input, Vector):
            return clean_words(input)
        if self._is_tag_vector(input):
            # Stored by name, the tags still mean the same under the next model's vocabulary.
            if not np.isfinite(input.values).all():
                return not_finite(self, input.values)
            spellings, values = self._known.spellings, input.values
            return Tags(
                {spellings[column]: float(values[column]) for column in values.nonzero()[0]}
            )
        if not self._known:
            return wrong_input(self, input)
        [checked] = check_vectors(self, [input])
        # Reduced values mean nothing under another PCA, so they carry this one's name.
        return checked if isinstance(checked, SSMHError) else Vector(input.values, self._origin)


def tag_matrix(vocabulary: Vocabulary, prepared: Sequence[Input]) -> csr_array:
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
