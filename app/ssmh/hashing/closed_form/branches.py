"""Stage 3 of the closed-form solver: regress each modality on the classes and the content."""

from dataclasses import dataclass, replace

import numpy as np

from ssmh.hashing.arrays import Floats, unit_rows
from ssmh.hashing.closed_form.content import Content
from ssmh.hashing.closed_form.encoder import Branch, DenseBranch, TagBranch
from ssmh.hashing.closed_form.kernels import TfIdf
from ssmh.hashing.closed_form.modality import Modality
from ssmh.hashing.closed_form.ridge import Regression

OWN_TAG_WEIGHT = 4.0
"""The weight of an item's own tags in its content, beside 1 for each other modality. Tuned."""


@dataclass(frozen=True)
class Block:
    """The weights for some of a branch's outputs. Each array's last axis is the outputs.

    `held_out` holds the outputs for the leave-one-out rows, and `mixing` the weight that each
    output gets beside those of other modalities.
    """

    weights: Floats
    tag_weights: Floats
    bias: Floats
    held_out: Floats
    mixing: Floats

    @classmethod
    def of(cls, modality: Modality, regression: Regression, weight: float) -> "Block":
        """The outputs of one regression, all with the same mixing weight."""
        mixing = np.full_like(regression.bias, weight)
        return cls(*modality.fold(regression), regression.bias, regression.held_out, mixing)

    @classmethod
    def zeros(cls, modality: Modality, width: int) -> "Block":
        """Outputs that this modality cannot predict, and has no weight in."""
        heights = len(modality.whitener), modality.tag_count, len(modality.loo_rows)
        weights, tag_weights, held_out = (np.zeros((rows, width), np.float32) for rows in heights)
        nothing = np.zeros(width, np.float32)
        return cls(weights, tag_weights, nothing, held_out, nothing)

    @classmethod
    def join(cls, blocks: list["Block"]) -> "Block":
        """One block with the outputs of all, in order."""
        parts = zip(*(vars(block).values() for block in blocks), strict=True)
        return cls(*(np.concatenate(part, axis=-1, dtype=np.float32) for part in parts))

    def branch(self, modality: Modality, unit: list[int]) -> Branch:
        """The finished branch. The outputs in the range `unit` will be scaled to length 1."""
        name, scaler, kernel = modality.name, modality.scaler, modality.kernel
        if isinstance(scaler, TfIdf):
            return TagBranch(name, scaler, kernel, self.weights, self.tag_weights, self.bias, unit)
        assert kernel is not None
        return DenseBranch(name, scaler, kernel, self.weights, self.bias)


def class_block(modality: Modality, fit: Regression, prior: Floats, share: float) -> Block:
    """The class scores: the regression's predictions less each class's prior."""
    scores = replace(fit, bias=fit.bias - prior, held_out=fit.held_out - prior)
    return Block.of(modality, scores, share)


def content_block(modality: Modality, content: Content) -> Block:
    """The content: read straight from the tags that define it, or regressed from elsewhere."""
    width = content.target.shape[1]
    if modality.name == content.source and content.tag_vectors is not None:
        # Left uncentred, so that a rare tag's short vector is not drowned by the mean's.
        empty = Block.zeros(modality, width)
        held_out = unit_rows(modality.rows[modality.loo_rows] @ content.tag_vectors)
        mixing = empty.mixing + OWN_TAG_WEIGHT
        return Block(empty.weights, content.tag_vectors, empty.bias, held_out, mixing)
    if not width or not (modality.has & content.has).any():
        return Block.zeros(modality, width)
    return Block.of(modality, modality.ridge(content.has).fit(content.target), 1.0)
