"""The closed-form solver's fitted model: the way from features to embeddings and codes."""

from dataclasses import dataclass
from math import hypot
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ssmh.hashing.arrays import TINY, Floats, Mask, Views, count_items, present, unit_rows
from ssmh.hashing.fusion import Fusion
from ssmh.hashing.labels import Labels
from ssmh.hashing.lift import Kernel, Scaler, TfIdf, row_numbers

CALIBRATED_SHARE = 0.75
"""The rest is the plain scores, which still tell apart what a softmax has flattened to 0 or 1."""
SATURATION = 1.5
CONTENT_SCALE = 0.5
LOOKS_SCALE = 0.5
ONE_TAG_IN_BITS = 1.5


@dataclass(frozen=True)
class DenseBranch:
    """Maps dense features to outputs: the class scores, then the content, then its own looks."""

    name: str
    scaler: Scaler
    kernel: Kernel
    weights: Floats
    bias: Floats

    def __call__(self, matrix: Any) -> Floats:
        return self.kernel(self.scaler(matrix)) @ self.weights + self.bias


@dataclass(frozen=True)
class TagBranch:
    """The same for tags, which have weights of their own, and a kernel only if they are few.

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
class Reading:
    """What is known of some items, from all their modalities and labels together."""

    scores: Floats
    chances: Floats
    content: Floats
    looks: Floats


@dataclass(frozen=True)
class Mixer:
    """Mixes the branches' outputs. `trust`, (branches, outputs), weighs them where several meet.

    `class_vectors` shortens the classes' part of an embedding where they are too many.
    """

    fusion: Fusion
    trust: Floats
    content_width: int
    tag_weight: float
    class_vectors: Floats | None

    def mix(self, outputs: dict[int, Floats], has: Mask) -> Floats:
        """`outputs` is keyed by branch, and `has` is (items, branches)."""
        mixed = np.zeros((len(has), self.trust.shape[1]), np.float32)
        for source, values in outputs.items():
            mixed += values * self.trust[source] * has[:, source, None]
        return mixed / (has.astype(np.float32) @ self.trust + TINY)

    def read(self, outputs: dict[int, Floats], has: Mask, labels: Labels | None) -> Reading:
        """Mix and calibrate the outputs. An item's given labels replace its predicted ones."""
        classes, prior = len(self.fusion.prior), self.fusion.prior
        source = next(iter(outputs), 0)
        if len(outputs) == 1 and has[:, source].all():
            mixed = outputs[source]
            chances = self.fusion.probabilities_from(source, mixed[:, :classes])
        else:
            mixed = self.mix(outputs, has)
            chances = self.fusion.probabilities(mixed[:, :classes], has)
        scores, split = mixed[:, :classes], classes + self.content_width
        if labels is not None:
            known = labels.known[:, None]
            scores = np.where(known, labels.matrix - prior, scores)
            chances = np.where(known, labels.matrix, chances)
        return Reading(scores, chances, mixed[:, classes:split], mixed[:, split:])

    def embed(self, reading: Reading) -> Floats:
        """Classes, content and looks side by side, at most 1 long. Unsure items are shorter."""
        prior, chances = self.fusion.prior, reading.chances
        if self.fusion.exclusive:
            # The dot product of two items' chances is the chance that they share their class.
            classes = CALIBRATED_SHARE * chances + (1 - CALIBRATED_SHARE) * (reading.scores + prior)
        else:
            # A second shared label adds nothing to relevance: favour sure labels, and saturate.
            classes = chances * np.sqrt(chances)
            classes /= np.sqrt(SATURATION + np.vecdot(classes, classes))[:, None]
        content = CONTENT_SCALE * self.tag_weight
        length = hypot(len(prior) > 0, content, LOOKS_SCALE * content)
        parts = (
            self.shorten(classes) * (1 / length),
            reading.content * (content / length),
            unit_rows(reading.looks) * (LOOKS_SCALE * content / length),
        )
        joined = np.concatenate(parts, axis=1)
        return joined / np.sqrt(np.maximum(np.vecdot(joined, joined), 1))[:, None]

    def code_inputs(self, reading: Reading) -> Floats:
        """What the bits are linear in: two views of the classes, the content and the looks."""
        chances = self.shorten(reading.chances)
        parts = [self.shorten(reading.scores), chances, reading.content, reading.looks]
        return np.concatenate(parts, axis=1)

    def shorten(self, classes: Floats) -> Floats:
        return classes if self.class_vectors is None else classes @ self.class_vectors


@dataclass(frozen=True)
class ClosedFormEncoder:
    """`tag_source` names the modality whose tags are the content, if there is one.

    `tag_stress` is the length that the content of a lone tag gets in an embedding.
    """

    branches: list[Branch]
    mixer: Mixer
    tag_source: str | None
    tag_stress: float
    projection: Floats
    thresholds: Floats

    def represent(self, views: Views, labels: Labels | None) -> tuple[Floats, Floats]:
        outputs, has = branch_outputs(self.branches, views)
        for_bits = for_scores = self.mixer.read(outputs, has, labels)
        if self.tag_source in views:
            alone = has.sum(axis=1) == 1
            if labels is not None:
                alone &= ~labels.known
            focus = tag_focus(views[self.tag_source]) * alone
            if focus.any():
                for_bits = _stressed(for_bits, focus, ONE_TAG_IN_BITS)
                for_scores = _stressed(for_scores, focus, self.tag_stress)
        values = self.mixer.code_inputs(for_bits) @ self.projection - self.thresholds
        return values, self.mixer.embed(for_scores)

    def predict_labels(self, views: Views) -> Floats:
        return self.mixer.read(*branch_outputs(self.branches, views), None).chances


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


def _stressed(reading: Reading, focus: Floats, length: float) -> Reading:
    """Who asks for one tag wants that tag, however rare, and not just its usual class."""
    lengths = np.sqrt(np.vecdot(reading.content, reading.content)) + 0.01
    factors = 1 + focus * (length / lengths - 1)
    return Reading(
        reading.scores, reading.chances, reading.content * factors[:, None], reading.looks
    )
