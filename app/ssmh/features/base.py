"""What every featurizer offers, and the checks that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features.words.encoders import TextEncoder
from ssmh.features.words.spelling import clean_text, clean_weights
from ssmh.features.words.thesaurus import Thesaurus
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import (
    Form,
    Input,
    Picture,
    Tags,
    Text,
    Vector,
    Worded,
    Words,
    captions_of,
    tags_of,
    words_input,
)
from ssmh.progress import Progress, silent

Matrix: TypeAlias = Floats | csr_array
# A featurizer as a model stores it: JSON values, and arrays by name.
FeaturizerState: TypeAlias = tuple[dict[str, Any], dict[str, NDArray[Any]]]

_MULTILINGUAL = "paraphrase-multilingual-MiniLM-L12-v2"
SENTENCE_ENCODERS = {
    "minilm": "Xenova/all-MiniLM-L6-v2",
    "multilingual": f"sentence-transformers/{_MULTILINGUAL}",
    _MULTILINGUAL: f"sentence-transformers/{_MULTILINGUAL}",
}

_KINDS = {Vector: "features", Picture: "picture", Tags: "tags", Text: "text", Words: "text"}
_NOUNS = {"features": "features", "picture": "a picture", "tags": "tags", "text": "a sentence"}
_BLOCK_VALUES = 1 << 20  # Values checked at a time: 4 MiB as float32.
_LARGEST_WEIGHT = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class FeatureOptions:
    """How pictures and tags become features. docs/features.md explains each choice."""

    image_features: str = "colour-gist"
    text_features: str = "tags"
    min_tag_count: int = 1
    tag_pca: int | None = None

    def __post_init__(self) -> None:
        if self.text_features not in ("tags", *SENTENCE_ENCODERS) and "/" not in self.text_features:
            raise InvalidInput(
                "unknown_features",
                f"There are no text features called {brief(self.text_features)}. "
                "Choose 'tags', 'minilm', 'multilingual', a Hugging Face sentence encoder as "
                "'owner/model', or a folder that holds one as './folder'.",
            )
        for name in ("min_tag_count", "tag_pca"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise InvalidInput("invalid_option", f"{name} is {value}. Give 1 or more.")
        if self.tag_pca is not None and self.text_features != "tags":
            raise InvalidInput(
                "invalid_option",
                f"tag_pca reduces tag vectors, but the text features are {self.text_features!r}. "
                "Leave out one of the two.",
            )


class Featurizer(Protocol):
    """Turns one modality's raw inputs into rows of features. Threads may share one.

    `prepare` gives the form that an item stores, `fit` learns from that form, and `transform` turns
    it into features.
    """

    modality: str
    width: int
    vocabulary: Vocabulary | None
    kinds: tuple[str, ...]  # The inputs it takes, of "features", "picture", "tags" and "text".
    origin: str  # The signature of its picture extractor; empty if it takes no pictures.
    reads_meaning: bool  # Whether it understands words that it was not trained on.

    @property
    def text_side(self) -> TextEncoder | None:
        """The text encoder of a picture-and-text model, if this modality uses such a model."""

    @property
    def thesaurus(self) -> Thesaurus | None:
        """What finds known words of similar meaning, if there is a sentence encoder."""

    def describe(self) -> str:
        """A name for messages: "GIST", "347 tags", "ready-made features"."""

    def is_slow(self, input: Input) -> bool:
        """Whether this input needs a picture decoded or a network run."""

    def prepare(
        self, inputs: Sequence[Input], progress: Progress = silent
    ) -> list[Input | SSMHError]:
        """Check the inputs and convert them to the form that an item stores.

        A bad input gives an error in its place, and preparing an input twice changes nothing. A
        fault of the featurizer itself, such as a missing backbone, is raised.
        """

    def fit(self, prepared: Sequence[Input]) -> "Featurizer":
        """A new featurizer with the same settings that has learned from these inputs."""

    def transform(self, prepared: Sequence[Input]) -> Matrix:
        """The features, (inputs, width). An input with nothing known gives a row of zeros."""

    def unknown(self, prepared: Input) -> list[str]:
        """The tags, or a sentence's words, that `transform` cannot use."""

    def misfit(self, form: Form) -> str | None:
        """Why stored inputs of this form cannot be transformed, or None if they can."""

    def check(self) -> None:
        """Load the backbone, if there is one. Raises if it is missing or differs."""

    def to_state(self) -> FeaturizerState:
        """Return the JSON values and arrays from which `load_featurizer` rebuilds it.

        Released models hold these keys, so they must never be renamed.
        """


def kind_of(input: Input) -> str:
    """An input's kind, as `Featurizer.kinds` names it. Tags with captions count as "text"."""
    return _KINDS[type(input)]


def wrong_input(featurizer: Featurizer, input: Input) -> InvalidInput:
    """The error for an input of a kind that the featurizer does not take."""
    taken = " or ".join(_NOUNS[kind] for kind in featurizer.kinds if kind != kind_of(input))
    return InvalidInput(
        "wrong_input",
        f"The modality {brief(featurizer.modality)} was trained on {featurizer.describe()}, "
        f"so it cannot take {_NOUNS[kind_of(input)]}. Send {taken}.",
    )


def check_vectors(featurizer: Featurizer, inputs: Sequence[Input]) -> list[Input | SSMHError]:
    """Replace each unusable vector by its error. Other kinds of input pass unchecked."""
    results: list[Input | SSMHError] = list(inputs)
    shape = (featurizer.width,)
    rows, values = [], []
    fitting = {""}  # The origins that have passed.
    for row, each in enumerate(inputs):
        if not isinstance(each, Vector):
            continue
        if each.values.shape != shape:
            results[row] = wrong_dimension(featurizer, each)
        elif each.origin not in fitting and (
            reason := featurizer.misfit(form_of(featurizer, each))
        ):
            results[row] = InvalidInput("wrong_input", reason)
        else:
            fitting.add(each.origin)
            rows.append(row)
            values.append(each.values)
    step = max(1, _BLOCK_VALUES // featurizer.width)
    for start in range(0, len(rows), step):
        finite = np.isfinite(np.array(values[start : start + step]))
        if not finite.all():
            for bad in start + np.flatnonzero(~finite.all(axis=1)):
                results[rows[bad]] = not_finite(featurizer, values[bad])
    return results


def form_of(featurizer: Featurizer, vector: Vector) -> Form:
    """The modality, width and origin of a vector, as `Featurizer.misfit` takes them."""
    return Form(featurizer.modality, "features", vector.values.size, vector.origin)


def wrong_dimension(featurizer: Featurizer, vector: Vector) -> InvalidInput:
    """The error for a vector whose width is not the featurizer's."""
    values, width = vector.values, featurizer.width
    found = f"{values.size} values" if values.ndim == 1 else f"the shape {values.shape}"
    others = "".join(f", or {_NOUNS[kind]}" for kind in featurizer.kinds if kind != "features")
    return InvalidInput(
        "wrong_dimension",
        f"The features for {brief(featurizer.modality)} have {found}, but the model takes "
        f"{width} ({featurizer.describe()}). Send {width} values{others}.",
    )


def not_finite(featurizer: Featurizer, values: Floats) -> InvalidInput:
    """The error for a vector that holds NaN or infinity, with the first such position."""
    position = int(np.argmin(np.isfinite(values)))
    return InvalidInput(
        "not_finite",
        f"The features for {brief(featurizer.modality)} hold {values[position]} at position "
        f"{position}. Send finite numbers that fit 32-bit floats.",
    )


def clean_words(input: Worded) -> Input | SSMHError:
    """Tidy tags and captions for storing. A weight that is not finite gives an error."""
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


def explain_misfit(featurizer: Featurizer, form: Form, origin: str | None) -> str | None:
    """Implement `Featurizer.misfit` for a featurizer whose own vectors have this `origin`.

    If `origin` is None, vectors of any origin fit. So does a vector with no origin, which came from
    the user.
    """
    stored = f"The stored inputs for {brief(form.modality)} are"
    if form.kind not in featurizer.kinds:
        return f"{stored} {form.kind}, but the model was trained on {featurizer.describe()}."
    if form.kind != "features":
        return None
    if form.width != featurizer.width:
        return (
            f"{stored} features of {form.width} values, "
            f"but the model takes {featurizer.width} ({featurizer.describe()})."
        )
    if origin is not None and form.origin not in ("", origin):
        return (
            f"{stored} features made by {form.origin}, "
            f"but the model takes those of {origin or featurizer.describe()}."
        )
    return None
