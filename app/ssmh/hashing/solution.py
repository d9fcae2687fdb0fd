"""What the estimator asks of a solver, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from scipy.sparse import csr_array

from ssmh.hashing.arrays import Floats, Rows, Views
from ssmh.hashing.labels import Labels


class Descent(NamedTuple):
    """The paper solver's parameters, under the estimator's names, with the paper's values."""

    alpha: float = 100.0  # The weight of the labels.
    gamma: float = 0.01  # The weight of orthogonality.
    step_size: float = 0.001
    max_iter: int = 400


PUBLISHED = Descent()


@dataclass(frozen=True)
class SolverOptions:
    """The estimator's parameters, checked, as a solver needs them."""

    bits: int
    tag_weight: float
    fuzzy_labels: bool
    descent: Descent = PUBLISHED


@dataclass(frozen=True)
class WordMatrix:
    """The words that the training items carry, whatever features stand for them.

    `carried` is (items, words), with values in (0, 1]. `sources` names the modalities that they
    were read from. `as_queries` gives features with a row for each of some words, alone.
    `paired` names a modality of pictures among whose features each word has a place already, as
    under CLIP. `meanings` holds those places, (words, features).
    """

    carried: csr_array
    sources: tuple[str, ...]
    as_queries: Callable[[Rows], Views]
    paired: str | None = None
    meanings: Floats | None = None


@dataclass(frozen=True)
class TrainingData:
    """What a solver learns from. Where it needs only some items, it takes the lowest `ranks`.

    The ranks do not depend on the seed, so two models of one collection are judged on the same
    items.
    """

    views: Views
    labels: Labels
    ranks: Rows
    words: WordMatrix | None
    learn_words: bool  # False where `words` is only a tag matrix, kept to estimate the quality.
    whole: tuple[str, ...] = ()  # As in `Hasher.fit`.


@dataclass(frozen=True)
class EmbeddingLayout:
    """Where each part of an embedding lies. `appearance` has a part for each picture modality."""

    classes: slice
    content: slice
    appearance: dict[str, slice]
    words: slice

    @property
    def parts(self) -> list[slice]:
        """The parts that are not empty, in order."""
        parts = [self.classes, self.content, *self.appearance.values(), self.words]
        return [part for part in parts if part.stop > part.start]


class Encoder(Protocol):
    """The fitted way from features to codes. `views` may hold any of the modalities."""

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        """The values whose signs are the code, (items, bits), and the embeddings."""

    def project(self, views: Views, labels: Labels | None) -> Floats:
        """Those values alone, which may be far quicker."""

    def predict_labels(self, views: Views) -> Floats:
        """Each class's confidence in [0, 1], (items, classes)."""


@dataclass(frozen=True)
class Solution:
    """A fitted encoder, and what training found out about the items."""

    encoder: Encoder
    estimated_labels: Floats
    """(items, classes) in [0, 1]: the given labels, and stage 2's estimates for the rest."""
    memberships: Floats
    """(items, modalities): each modality's share in an item's estimate. Rows sum to 1."""
    quality: dict[str, Any] | None
