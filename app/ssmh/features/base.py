"""What every featurizer offers and checks, and the simplest one, for ready-made features."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features.networks.known import SENTENCE_ENCODERS
from ssmh.features.words.encoders import TextEncoder
from ssmh.features.words.thesaurus import Thesaurus
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import Form, Input, Picture, Tags, Text, Vector, Words
from ssmh.progress import Progress, silent

Matrix: TypeAlias = Floats | csr_array
# A featurizer as a model stores it: JSON values, and arrays by name.
FeaturizerState: TypeAlias = tuple[dict[str, Any], dict[str, NDArray[Any]]]

_KINDS = {Vector: "features", Picture: "picture", Tags: "tags", Text: "text", Words: "text"}
_NOUNS = {"features": "features", "picture": "a picture", "tags": "tags", "text": "a sentence"}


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


class Featurizer(ABC):
    """Turns one modality's raw inputs into rows of features. Threads may share one.

    `prepare` gives the form that an item stores, `fit` learns from that form, and `transform` turns
    it into features. Every kind also takes its own features as vectors, which is all that is
    implemented here.
    """

    modality: str
    width: int
    vocabulary: Vocabulary | None = None
    kinds: tuple[str, ...] = ("features",)
    """The inputs it takes, of "features", "picture", "tags" and "text"."""
    origin = ""  # The signature of its picture extractor; empty if it takes no pictures.
    origins: tuple[str, ...] | None = ()
    """Whose vectors it takes beside the user's, which have no origin. With None, anyone's."""
    reads_meaning = False  # Whether it understands words that it was not trained on.
    text_side: TextEncoder | None = None
    """The text encoder of a picture-and-text model, if this modality uses such a model."""
    thesaurus: Thesaurus | None = None
    """What finds known words of similar meaning, if there is a sentence encoder."""

    @abstractmethod
    def describe(self) -> str:
        """A name for messages: "GIST", "347 tags", "ready-made features"."""

    def is_slow(self, input: Input) -> bool:
        """Whether this input needs a picture decoded or a network run."""
        return False

    def prepare(
        self, inputs: Sequence[Input], progress: Progress = silent
    ) -> list[Input | SSMHError]:
        """Check the inputs and convert them to the form that an item stores.

        A bad input gives an error in its place, and preparing an input twice changes nothing. A
        fault of the featurizer itself, such as a missing backbone, is raised.
        """
        return [self._prepare(each) for each in inputs]

    def fit(self, prepared: Sequence[Input]) -> Self:
        """A new featurizer with the same settings that has learned from these inputs."""
        return copy(self)

    def transform(self, prepared: Sequence[Input]) -> Matrix:
        """The features, (inputs, width). An input with nothing known gives a row of zeros."""
        rows = [each.values for each in cast(Sequence[Vector], prepared)]
        return np.array(rows, dtype=np.float32).reshape(len(rows), self.width)

    def unknown(self, prepared: Input) -> list[str]:
        """The tags, or a sentence's words, that `transform` cannot use."""
        return []

    def misfit(self, form: Form) -> str | None:
        """Why stored inputs of this form cannot be transformed, or None if they can."""
        if form.kind not in self.kinds:
            found = f"{form.kind}, but the model was trained on {self.describe()}"
        elif form.kind == "features" and form.width != self.width:
            taken = f"{self.width} ({self.describe()})"
            found = f"features of {form.width} values, but the model takes {taken}"
        elif form.kind == "features" and not self._takes(form.origin):
            taken = self.origins[0] if self.origins else self.describe()
            found = f"features made by {form.origin}, but the model takes those of {taken}"
        else:
            return None
        return f"The stored inputs for {brief(form.modality)} are {found}."

    def check(self) -> None:  # noqa: B027
        """Load the backbone, if there is one. Raises if it is missing or differs."""

    @abstractmethod
    def to_state(self) -> FeaturizerState:
        """Return the JSON values and arrays from which `load_featurizer` rebuilds it.

        Released models hold these keys, so they must never be renamed.
        """

    def _prepare(self, input: Input) -> Input | SSMHError:
        if not isinstance(input, Vector):
            return input if _KINDS[type(input)] in self.kinds else self._wrong_input(input)
        if input.values.shape != (self.width,):
            return self._wrong_dimension(input.values)
        error = self._not_finite(input.values) if self._takes(input.origin) else self._misfit(input)
        return error or input

    def _takes(self, origin: str) -> bool:
        return not origin or self.origins is None or origin in self.origins

    def _misfit(self, vector: Vector) -> InvalidInput | None:
        form = Form(self.modality, "features", vector.values.size, vector.origin)
        return InvalidInput("wrong_input", reason) if (reason := self.misfit(form)) else None

    def _wrong_input(self, input: Input) -> InvalidInput:
        given = _KINDS[type(input)]
        taken = " or ".join(_NOUNS[kind] for kind in self.kinds if kind != given)
        return InvalidInput(
            "wrong_input",
            f"The modality {brief(self.modality)} was trained on {self.describe()}, "
            f"so it cannot take {_NOUNS[given]}. Send {taken}.",
        )

    def _wrong_dimension(self, values: Floats) -> InvalidInput:
        found = f"{values.size} values" if values.ndim == 1 else f"the shape {values.shape}"
        others = "".join(f", or {_NOUNS[kind]}" for kind in self.kinds if kind != "features")
        return InvalidInput(
            "wrong_dimension",
            f"The features for {brief(self.modality)} have {found}, but the model takes "
            f"{self.width} ({self.describe()}). Send {self.width} values{others}.",
        )

    def _not_finite(self, values: Floats) -> InvalidInput | None:
        """The error for the first NaN or infinity, if there is any."""
        is_finite = np.isfinite(values)
        if np.count_nonzero(is_finite) == values.size:  # Twice as quick as `all` on one vector.
            return None
        position = int(np.argmin(is_finite))
        return InvalidInput(
            "not_finite",
            f"The features for {brief(self.modality)} hold {values[position]} at position "
            f"{position}. Send finite numbers that fit 32-bit floats.",
        )


class VectorFeaturizer(Featurizer):
    """Takes any finite vector of its width, whatever made it."""

    origins = None

    def __init__(self, modality: str, width: int) -> None:
        self.modality, self.width = modality, width

    def describe(self) -> str:
        return "ready-made features"

    def to_state(self) -> FeaturizerState:
        return {"type": "vectors", "modality": self.modality, "width": self.width}, {}
