"""An encoder that has learned nothing, with which a collection can start before it has an item."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssmh.hashing.arrays import Floats, Views, count_items, dense, spans
from ssmh.hashing.closed_form.appearance import unit_length
from ssmh.hashing.labels import Labels
from ssmh.hashing.solution import EmbeddingLayout


@dataclass(frozen=True)
class CosineEncoder:
    """An embedding is the features at unit length, side by side. The bits are random hyperplanes.

    `planes` is (features, bits), with as many rows as the widest modality has features. All use the
    same ones, so the codes of modalities that share a space can be compared.
    """

    names: list[str]
    widths: list[int]
    planes: Floats

    @classmethod
    def of(cls, widths: Mapping[str, int], bits: int, rng: np.random.Generator) -> "CosineEncoder":
        """Make an encoder for modalities of these widths."""
        planes = rng.standard_normal((max(widths.values()), bits), np.float32)
        return cls(list(widths), list(widths.values()), planes)

    @cached_property
    def layout(self) -> EmbeddingLayout:
        """An embedding has an appearance for each modality, and no learned part."""
        *parts, words = spans([*self.widths, 0])
        appearance = dict(zip(self.names, parts, strict=True))
        return EmbeddingLayout(slice(0, 0), slice(0, 0), appearance, words)

    @property
    def length(self) -> float:
        """The length of each part, so that an embedding is at most 1 long."""
        return float(len(self.names) ** -0.5)

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        embeddings = np.zeros((count_items(views), sum(self.widths)), np.float32)
        values = np.zeros((len(embeddings), self.planes.shape[1]), np.float32)
        for name in filter(views.__contains__, self.names):
            rows = dense(unit_length(views[name]))
            embeddings[:, self.layout.appearance[name]] = self.length * rows
            values += rows @ self.planes[: rows.shape[1]]
        return values, embeddings

    def project(self, views: Views, labels: Labels | None) -> Floats:
        return self.represent(views, labels)[0]

    def predict_labels(self, views: Views) -> Floats:
        return np.empty((count_items(views), 0), np.float32)
