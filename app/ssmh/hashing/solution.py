"""What the estimator asks of a solver, and what it gets back."""

from dataclasses import dataclass
from typing import Any, Protocol

from ssmh.hashing.arrays import Floats, Views
from ssmh.hashing.labels import Labels


@dataclass(frozen=True)
class Options:
    bits: int
    tag_weight: float
    fuzzy_labels: bool


class Encoder(Protocol):
    """The fitted way from features to codes. `views` may hold any of the modalities."""

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        """The values whose signs are the code, (items, bits), and the embeddings."""

    def predict_labels(self, views: Views) -> Floats:
        """Each class's confidence in [0, 1], (items, classes)."""


@dataclass(frozen=True)
class Solution:
    encoder: Encoder
    estimated_labels: Floats
    """(items, classes) in [0, 1]: the given labels, and stage 2's estimates for the rest."""
    memberships: Floats
    """(items, modalities): each modality's share in an item's estimate. Rows sum to 1."""
    quality: dict[str, Any] | None
