"""Ready-made features, which pass through."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ssmh.arrays import Floats
from ssmh.errors import SSMHError
from ssmh.features.base import FeaturizerState, check_vectors, explain_misfit, wrong_input
from ssmh.features.words.encoders import TextEncoder
from ssmh.features.words.vocabulary import Vocabulary
from ssmh.items import Form, Input, Vector
from ssmh.progress import Progress, silent


class VectorFeaturizer:
    """Takes any finite vector of its width, whatever made it."""

    kinds: tuple[str, ...] = ("features",)
    vocabulary: Vocabulary | None = None
    origin = ""
    reads_meaning = False
    text_side: TextEncoder | None = None
    thesaurus = None

    def __init__(self, modality: str, width: int) -> None:
        self.modality = modality
        self.width = width

    def describe(self) -> str:
        return "ready-made features"

    def is_slow(self, input: Input) -> bool:
        return False

    def prepare(
        self, inputs: Sequence[Input], progress: Progress = silent
    ) -> list[Input | SSMHError]:
        return [
            each if isinstance(each, (Vector, SSMHError)) else wrong_input(self, each)
            for each in check_vectors(self, inputs)
        ]

    def fit(self, prepared: Sequence[Input]) -> "VectorFeaturizer":
        return VectorFeaturizer(self.modality, self.width)

    def transform(self, prepared: Sequence[Input]) -> Floats:
        rows = [each.values for each in cast(Sequence[Vector], prepared)]
        return np.array(rows, dtype=np.float32).reshape(len(rows), self.width)

    def unknown(self, prepared: Input) -> list[str]:
        return []

    def misfit(self, form: Form) -> str | None:
        return explain_misfit(self, form, origin=None)

    def check(self) -> None:
        """There is nothing to load."""

    def to_state(self) -> FeaturizerState:
        return {"type": "vectors", "modality": self.modality, "width": self.width}, {}
