"""Stage 3 of the closed-form solver: regress each modality on the classes and the content.

The content is what items show beyond their classes, and is learned without any label.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import Floats, blocks, unit_rows
from ssmh.hashing.closed_form.encoder import Branch, DenseBranch, TagBranch
from ssmh.hashing.closed_form.kernels import TfIdf
from ssmh.hashing.closed_form.modality import Modality, presence
from ssmh.hashing.closed_form.ridge import Regression, Ridge, principal_axes

MAX_COMPONENTS, ALL_COMPONENTS = 256, 1024
"""The principal components that are compared, of one modality and of all. They bound the time."""
SHARED_WIDTH, TAG_WIDTH = 64, 80
"""The content's width, without and with a tag modality. Each stored item pays a byte a value."""
RARE_USES = 5
"""A tag with this many uses lies halfway between its own direction and its items'. Tuned."""
OWN_TAG_WEIGHT = 4.0
"""The weight of an item's own tags in its content, beside 1 for each other modality. Tuned."""


@dataclass(frozen=True)
class Content:
    """A regression target, (items, width), that is known for the items in `has`.

    If it comes from tags, `source` names them, and `tag_vectors` has a row for each tag.
    """

    target: Floats
    has: Mask
    source: str | None = None
    tag_vectors: Floats | None = None


def shared_directions(modalities: list[Modality]) -> Content:
    """Each item along the directions on which its modalities agree: regularised multi-view CCA."""
    count = min(MAX_COMPONENTS, ALL_COMPONENTS // len(modalities))
    parts = [_whitened(modality, count) for modality in modalities]
    joined = np.hstack(parts)
    across = joined.T @ joined
    across[block_diag(*(np.ones((part.shape[1],) * 2, bool) for part in parts))] = 0
    agreement, directions = principal_axes(across)
    target = joined @ (directions[:, :SHARED_WIDTH] * agreement[:SHARED_WIDTH] ** 2)
    sources: Floats = presence(modalities).sum(axis=1, dtype=np.float32)
    has = sources > 1
    target /= np.maximum(sources, 1)[:, None]
    return Content(target / _typical_length(target[has]), has)


def tag_directions(modalities: list[Modality]) -> Content | None:
    """The tags along the directions that the other modalities predict best.

    There is none unless exactly one modality is tags, and some item has both it and another.
    """
    tagged = [modality for modality in modalities if modality.is_tags]
    if len(tagged) != 1 or len(modalities) == 1:
        return None
    tags = tagged[0]
    others = [modality for modality in modalities if modality is not tags]
    count = ALL_COMPONENTS // len(others)
    covariance = np.hstack([_tag_covariance(tags, other, count) for other in others])
    strengths, directions = principal_axes(covariance.T @ covariance)
    if not len(strengths):
        return None
    vectors: Floats = covariance @ (directions[:, :TAG_WIDTH] / np.sqrt(strengths[:TAG_WIDTH]))
    vectors /= _typical_length((tags.rows @ vectors)[tags.has])
    vectors = _smooth_rare_tags(vectors, tags.rows)
    target = unit_rows(tags.rows @ vectors)
    return Content(target - target[tags.has].mean(axis=0), tags.has, tags.name, vectors)


def _smooth_rare_tags(vectors: Floats, tags: csr_array) -> Floats:
    """Turn each rare tag's vector towards the items that carry it.

    The directions were chosen by the common tags, and a rare one's own projection is mostly noise.
    """
    uses = np.bincount(tags.indices, minlength=len(vectors)).astype(np.float32)[:, None]
    carriers = unit_rows(tags.T @ unit_rows(tags @ vectors))
    blend = unit_rows((uses / RARE_USES) ** 2 * unit_rows(vectors) + carriers)
    # A tag seen only on items with no other modality has no length of its own.
    return blend * np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 0.01)


def _whitened(modality: Modality, count: int) -> Floats:
    ridge = modality.ridge()
    axes = _whitening(ridge, count)
    return (modality.features @ axes - ridge.mean @ axes) * modality.has[:, None]


def _tag_covariance(tags: Modality, other: Modality, count: int) -> Floats:
    """Tᵀ U, for the tags T and the other modality's whitened components U."""
    ridge = other.ridge(tags.has)
    axes = _whitening(ridge, count)
    carriers = csr_array((tags.rows * other.has[:, None]).T)
    covariance = np.empty((tags.tag_count, axes.shape[1]), np.float32)
    for part in blocks(len(covariance)):
        rows = carriers[part]
        covariance[part] = (rows @ other.features - np.outer(rows.sum(axis=1), ridge.mean)) @ axes
    return covariance


def _whitening(ridge: Ridge, count: int) -> Floats:
    """The leading axes, scaled so that the components U make U Uᵀ a ridge's hat matrix."""
    return ridge.axes[:, :count] / np.sqrt(ridge.variances[:count] + 1)


def _typical_length(rows: Floats) -> float:
    return float(np.sqrt(np.square(rows).sum() / max(len(rows), 1))) or 1.0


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
    def of(cls, modality: Modality, fit: Regression, weight: float, less: Floats | int) -> "Block":
        """The predictions of one regression `less` a constant, all with the same mixing weight."""
        mixing = np.full_like(fit.bias, weight)
        return cls(*modality.fold(fit), fit.bias - less, fit.held_out - less, mixing)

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


def content_block(modality: Modality, content: Content) -> Block:
    """The content: read straight from the tags that define it, or regressed from elsewhere."""
    width = content.target.shape[1]
    if modality.name == content.source and content.tag_vectors is not None:
        # Left uncentred, so that a rare tag's short vector is not drowned by the mean's.
        empty = Block.zeros(modality, width)
        held_out = unit_rows(modality.rows[modality.loo_rows] @ content.tag_vectors)
        mixing = empty.mixing + OWN_TAG_WEIGHT
        return replace(empty, tag_weights=content.tag_vectors, held_out=held_out, mixing=mixing)
    if not width or not (modality.has & content.has).any():
        return Block.zeros(modality, width)
    return Block.of(modality, modality.ridge(content.has).fit(content.target), 1.0, 0)
