"""Stage 3 of the closed-form solver: regress each modality on the classes and the content."""

from dataclasses import dataclass, replace

import numpy as np

from ssmh.hashing.arrays import Floats, unit_rows
from ssmh.hashing.closed_form.content import Content
from ssmh.hashing.closed_form.encoder import Branch, DenseBranch, TagBranch
from ssmh.hashing.closed_form.kernels import TfIdf
from ssmh.hashing.closed_form.modality import Modality
from ssmh.hashing.closed_form.ridge import Regression

TAG_TRUST = 4.0
"""How much more an item's own tags say about its tags than another modality's guess does."""


@dataclass(frozen=True)
class Block:
    """Some of a branch's outputs. `held_out` holds their values for the leave-one-out rows."""

    weights: Floats
    tag_weights: Floats
    bias: Floats
    held_out: Floats
    trust: Floats

    @classmethod
    def of(cls, modality: Modality, regression: Regression, trust: float) -> "Block":
        trusts = np.full_like(regression.bias, trust)
        return cls(*modality.fold(regression), regression.bias, regression.held_out, trusts)

    @classmethod
    def silent(cls, modality: Modality, width: int) -> "Block":
        """Outputs of which this modality says nothing."""
        heights = len(modality.whitener), modality.tag_count, len(modality.loo_rows)
        weights, tag_weights, held_out = (np.zeros((rows, width), np.float32) for rows in heights)
        nothing = np.zeros(width, np.float32)
        return cls(weights, tag_weights, nothing, held_out, nothing)

    @classmethod
    def join(cls, blocks: list["Block"]) -> "Block":
        parts = zip(*(vars(block).values() for block in blocks), strict=True)
        return cls(*(np.concatenate(part, axis=-1, dtype=np.float32) for part in parts))

    def branch(self, modality: Modality, unit: list[int]) -> Branch:
        name, scaler, kernel = modality.name, modality.scaler, modality.kernel
        if isinstance(scaler, TfIdf):
            return TagBranch(name, scaler, kernel, self.weights, self.tag_weights, self.bias, unit)
        assert kernel is not None
        return DenseBranch(name, scaler, kernel, self.weights, self.bias)


def class_block(modality: Modality, fit: Regression, prior: Floats, share: float) -> Block:
    scores = replace(fit, bias=fit.bias - prior, held_out=fit.held_out - prior)
    return Block.of(modality, scores, share)


def content_block(modality: Modality, content: Content) -> Block:
    width = content.target.shape[1]
    if modality.name == content.source and content.tag_vectors is not None:
        # Left uncentred, so that a rare tag's short vector is not drowned by the mean's.
        empty = Block.silent(modality, width)
        held_out = unit_rows(modality.rows[modality.loo_rows] @ content.tag_vectors)
        trust = empty.trust + TAG_TRUST
        return Block(empty.weights, content.tag_vectors, empty.bias, held_out, trust)
    if not width or not (modality.has & content.has).any():
        return Block.silent(modality, width)
    return Block.of(modality, modality.ridge(content.has).fit(content.target), 1.0)
