"""Stage 3 of the closed-form solver: regress each modality on the classes and the content."""

from dataclasses import dataclass, replace

import numpy as np

from ssmh.hashing.arrays import Floats, unit_rows
from ssmh.hashing.content import Content, own_directions
from ssmh.hashing.encoder import Branch, DenseBranch, TagBranch
from ssmh.hashing.lift import TfIdf
from ssmh.hashing.modality import Modality
from ssmh.hashing.ridge import Regression

TAG_TRUST = 4.0
"""How much more an item's own tags say about its tags than another modality's guess does."""


@dataclass(frozen=True)
class Block:
    """Some of a branch's outputs. `probed` holds their values for the probe rows."""

    weights: Floats
    tag_weights: Floats
    bias: Floats
    probed: Floats
    trust: Floats

    @classmethod
    def of(cls, modality: Modality, regression: Regression, trust: float) -> "Block":
        trusts = np.full_like(regression.bias, trust)
        return cls(*modality.fold(regression), regression.bias, regression.probed, trusts)

    @classmethod
    def silent(cls, modality: Modality, width: int) -> "Block":
        """Outputs of which this modality says nothing."""
        heights = len(modality.whitener), modality.tag_count, len(modality.probe)
        weights, tag_weights, probed = (np.zeros((rows, width), np.float32) for rows in heights)
        nothing = np.zeros(width, np.float32)
        return cls(weights, tag_weights, nothing, probed, nothing)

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
    scores = replace(fit, bias=fit.bias - prior, probed=fit.probed - prior)
    return Block.of(modality, scores, share)


def content_block(modality: Modality, content: Content) -> Block:
    width = content.target.shape[1]
    if modality.name == content.source and content.tag_vectors is not None:
        # Left uncentred, so that a rare tag's short vector is not drowned by the mean's.
        empty = Block.silent(modality, width)
        probed = unit_rows(modality.rows[modality.probe] @ content.tag_vectors)
        trust = empty.trust + TAG_TRUST
        return Block(empty.weights, content.tag_vectors, empty.bias, probed, trust)
    if not width or not (modality.has & content.has).any():
        return Block.silent(modality, width)
    return Block.of(modality, modality.ridge(content.has).fit(content.target), 1.0)


def looks_blocks(modalities: list[Modality], content: Content, width: int) -> list[Block]:
    """For each modality, a block with `width` outputs in all, in which only its own are used."""
    owners = [modality for modality in modalities if modality.name != content.source]
    own = {
        owner.name: Block.of(owner, own_directions(owner, max(width // len(owners), 4)), 1.0)
        for owner in owners
    }
    return [
        Block.join(
            [
                block if name == modality.name else Block.silent(modality, len(block.bias))
                for name, block in own.items()
            ]
        )
        for modality in modalities
    ]
