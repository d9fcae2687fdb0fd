"""The closed-form solver's fitted model: the way from features to embeddings and codes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import hypot
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import (
    TINY,
    Floats,
    Views,
    capped_rows,
    count_items,
    present,
    spans,
    unit_rows,
)
from ssmh.hashing.closed_form.appearance import Appearance, appearance_of
from ssmh.hashing.closed_form.fusion import Fusion
from ssmh.hashing.closed_form.kernels import Kernel, Scaler, TfIdf, row_numbers
from ssmh.hashing.closed_form.words import WordModel
from ssmh.hashing.labels import Labels
from ssmh.hashing.solution import EmbeddingLayout

# All five were tuned. Stored codes and embeddings were made with them, and queries must match
# those, so changing one needs a new model format.
CALIBRATED_SHARE = 0.75
"""The probabilities' share in the class part. The plain scores, which do not flatten at 0 and 1,
make up the rest."""
SATURATION = 1.5
"""With several labels to an item, the class part p has the length |p| / sqrt(SATURATION + |p|²)."""
CONTENT_SCALE, APPEARANCE_SCALE = 0.5, 0.5
"""The content's length for each unit of `tag_weight`, and the appearance's relative to that."""
ONE_TAG_IN_BITS = 1.5
"""The length that a lone tag's content gets in the bits."""


@dataclass(frozen=True)
class DenseBranch:
    """Maps dense features to outputs: the class scores, then the content."""

    name: str
    scaler: Scaler
    kernel: Kernel
    weights: Floats
    bias: Floats

    def __call__(self, matrix: Any) -> Floats:
        return self.kernel(self.scaler(matrix)) @ self.weights + self.bias


@dataclass(frozen=True)
class TagBranch:
    """Maps tags to the same outputs, through a weight for each tag and an optional kernel.

    The outputs in the range `unit` are scaled to length 1, or items with common tags would lead.
    """

    name: str
    scaler: TfIdf
    kernel: Kernel | None
    weights: Floats
    tag_weights: Floats
    bias: Floats
    unit: list[int]

    def __call__(self, matrix: Any) -> Floats:
        if matrix.shape[0] == 1:
            # Building a sparse matrix would take longer than all the rest of a query.
            rows, tags = self.scaler.values(matrix)[None], matrix.indices
        else:
            rows, tags = self.scaler(matrix), slice(None)
        outputs = rows @ self.tag_weights[tags] + self.bias
        if self.kernel is not None:
            outputs += self.kernel.from_products(rows @ self.kernel.slopes[tags]) @ self.weights
        start, stop = self.unit
        outputs[:, start:stop] = unit_rows(outputs[:, start:stop])
        return outputs


Branch = DenseBranch | TagBranch


@dataclass(frozen=True)
class Prediction:
    """What is known of some items, from all their modalities and labels together.

    `scores` and `probabilities` are (items, classes). The other two have a row for each item too.
    """

    scores: Floats
    probabilities: Floats
    content: Floats
    appearance: Floats


@dataclass(frozen=True)
class Combiner:
    """Mixes the branches' outputs, and assembles embeddings and the inputs of the bits.

    `mixing`, (branches, outputs), weighs the branches of an item that has several modalities.
    `class_vectors`, (classes, width), projects the class part where the classes are too many.
    """

    fusion: Fusion
    mixing: Floats
    content_width: int
    tag_weight: float
    class_vectors: Floats | None

    def mix(self, outputs: dict[int, Floats], has: Mask) -> Floats:
        """The weighted mean, (items, outputs), of the branches that each item has.

        `outputs` is keyed by the number of the branch, and `has` is (items, branches).
        """
        mixed = np.zeros((len(has), self.mixing.shape[1]), np.float32)
        for source, values in outputs.items():
            mixed += values * self.mixing[source] * has[:, source, None]
        return mixed / (has.astype(np.float32) @ self.mixing + TINY)

    def predict(
        self,
        outputs: dict[int, Floats],
        has: Mask,
        labels: Labels | None,
        appearance: Floats | None = None,
    ) -> Prediction:
        """Mix and calibrate the outputs. An item's given labels replace its predicted ones."""
        classes, prior = len(self.fusion.prior), self.fusion.prior
        source = next(iter(outputs), 0)
        if len(outputs) == 1 and has[:, source].all():
            mixed = outputs[source]
            probabilities = self.fusion.probabilities_from(source, mixed[:, :classes])
        else:
            mixed = self.mix(outputs, has)
            probabilities = self.fusion.probabilities(mixed[:, :classes], has)
        scores, split = mixed[:, :classes], classes + self.content_width
        if labels is not None:
            known = labels.known[:, None]
            scores = np.where(known, labels.matrix - prior, scores)
            probabilities = np.where(known, labels.matrix, probabilities)
        # In format 1 the branches put out the appearance too, after the content.
        appearance = mixed[:, split:] if appearance is None else appearance
        return Prediction(scores, probabilities, mixed[:, classes:split], appearance)

    @cached_property
    def lengths(self) -> tuple[float, float, float]:
        """What the classes, the content and the appearance are scaled by in an embedding."""
        content = CONTENT_SCALE * self.tag_weight
        whole = hypot(len(self.fusion.prior) > 0, content, APPEARANCE_SCALE * content)
        return 1 / whole, content / whole, APPEARANCE_SCALE * content / whole

    def embed(self, prediction: Prediction, word_scores: Floats | None = None) -> Floats:
        """The embeddings, (items, width), each at most 1 long. An unsure item's is shorter."""
        prior, probabilities = self.fusion.prior, prediction.probabilities
        if self.fusion.exclusive:
            # The dot product of two items' probabilities is how likely they share a class.
            classes = CALIBRATED_SHARE * probabilities + (1 - CALIBRATED_SHARE) * (
                prediction.scores + prior
            )
        else:
            # A second shared label adds nothing to relevance: favour sure labels, and saturate.
            classes = probabilities * np.sqrt(probabilities)
            classes /= np.sqrt(SATURATION + np.vecdot(classes, classes))[:, None]
        of_classes, of_content, of_appearance = self.lengths
        head = np.hstack([self.shorten(classes) * of_classes, prediction.content * of_content])
        tail = capped_rows(prediction.appearance) * of_appearance
        if word_scores is not None:
            tail = np.hstack([tail, word_scores])
        # Only the head is shortened to fit, since words' probabilities are linear in the tail.
        room = np.maximum(1 - np.vecdot(tail, tail), TINY)
        head /= np.sqrt(np.maximum(np.vecdot(head, head) / room, 1))[:, None]
        return np.hstack([head, tail])

    def class_direction(self, column: int) -> Floats:
        """What the classes' part of an embedding is multiplied by for a class's probability."""
        axis = self.shorten(np.eye(1, len(self.fusion.prior), column, np.float32))[0]
        return axis * (1 if self.fusion.exclusive else (SATURATION + 1) ** 0.5) / self.lengths[0]

    def code_inputs(self, prediction: Prediction) -> Floats:
        """What the bits are linear in: two views of the classes, the content and the appearance."""
        classes = map(self.shorten, (prediction.scores, prediction.probabilities))
        return np.hstack([*classes, prediction.content, prediction.appearance])

    def shorten(self, classes: Floats) -> Floats:
        """Project (items, classes) to the width of the class part, if that is narrower."""
        return classes if self.class_vectors is None else classes @ self.class_vectors


@dataclass(frozen=True)
class ClosedFormEncoder:
    """A branch for each modality, the combiner, and the projection whose signs are the bits.

    `tag_source` names the modality whose tags are the content, if there is one. `tag_boost` is the
    length that the content of a lone tag gets in an embedding. `decoder` comes with `words`, and is
    explained in `bits.fit_decoder`.
    """

    branches: list[Branch]
    combiner: Combiner
    tag_source: str | None
    tag_boost: float
    projection: Floats
    thresholds: Floats
    appearances: list[Appearance] = field(default_factory=list)
    words: WordModel | None = None
    decoder: Floats | None = None

    @cached_property
    def layout(self) -> EmbeddingLayout | None:
        """Where the parts of an embedding lie. None for a model of classes alone or of format 1."""
        if not self.appearances:
            return None
        widths = [
            len(self.combiner.shorten(self.combiner.fusion.prior)),
            self.combiner.content_width,
            *(appearance.width for appearance in self.appearances),
            self.words.kernel.weights.shape[1] if self.words else 0,
        ]
        classes, content, *own, words = spans(widths)
        names = (appearance.name for appearance in self.appearances)
        return EmbeddingLayout(classes, content, dict(zip(names, own, strict=True)), words)

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        for_bits, for_scores = self._predictions(views, labels)
        if not self.appearances:  # In format 1 it is a regression's output, of any length.
            for_scores = replace(for_scores, appearance=unit_rows(for_scores.appearance))
        word_scores = None
        if self.words and self.words.kernel.inputs:
            word_scores = self.words.kernel(views) * self.words.scales[-1]
        return self.bit_values(for_bits), self.combiner.embed(for_scores, word_scores)

    def project(self, views: Views, labels: Labels | None) -> Floats:
        return self.bit_values(self._predictions(views, labels)[0])

    def _predictions(self, views: Views, labels: Labels | None) -> tuple[Prediction, Prediction]:
        """What the code is made from, and what the embedding is."""
        outputs, has = branch_outputs(self.branches, views)
        appearance = appearance_of(self.appearances, views) if self.appearances else None
        for_bits = for_scores = self.combiner.predict(outputs, has, labels, appearance)
        if self.tag_source in views:
            alone = has.sum(axis=1) == 1
            if labels is not None:
                alone &= ~labels.known
            focus = tag_focus(views[self.tag_source]) * alone
            if focus.any():
                for_bits = _boosted(for_bits, focus, ONE_TAG_IN_BITS)
                for_scores = _boosted(for_scores, focus, self.tag_boost)
        return for_bits, for_scores

    def bit_values(self, prediction: Prediction) -> Floats:
        """The values whose signs are the codes, as (items, bits)."""
        return self.combiner.code_inputs(prediction) @ self.projection - self.thresholds

    def predict_labels(self, views: Views) -> Floats:
        return self.combiner.predict(*branch_outputs(self.branches, views), None).probabilities


def branch_outputs(branches: list[Branch], views: Views) -> tuple[dict[int, Floats], Mask]:
    """The outputs of the branches that any item has, and which items have which."""
    has = np.zeros((count_items(views), len(branches)), bool)
    outputs = {}
    for source, branch in enumerate(branches):
        if branch.name in views:
            has[:, source] = present(views[branch.name])
            if has[:, source].any():
                outputs[source] = branch(views[branch.name])
    return outputs, has


def tag_focus(tags: csr_array) -> Floats:
    """How far each row asks for its tags, rather than describes an item.

    That is 1 for a lone tag or with a negative weight, and falls fast to 0 with more tags.
    """
    counts = (tags.indptr[1:] - tags.indptr[:-1]).astype(np.float32)
    focus = (counts > 0) / np.maximum(counts, 1) ** 5
    if tags.data.min(initial=0) < 0:
        focus[row_numbers(tags)[tags.data < 0]] = 1
    return focus


def _boosted(prediction: Prediction, focus: Floats, length: float) -> Prediction:
    """Lengthen the content of queries for one tag, which want that tag and not its usual class."""
    lengths = np.sqrt(np.vecdot(prediction.content, prediction.content)) + 0.01
    factors = 1 + focus * (length / lengths - 1)
    return replace(prediction, content=prediction.content * factors[:, None])
