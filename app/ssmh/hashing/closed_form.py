"""The closed-form solver: the paper's three stages, each as a kernel ridge regression."""

from typing import Any

import numpy as np

from ssmh.hashing.arrays import TINY, Floats, Mask, Views, present, sample, take, unit_rows
from ssmh.hashing.bits import fit_projection
from ssmh.hashing.branches import Block, class_block, content_block, looks_blocks
from ssmh.hashing.content import Content, shared_directions, tag_directions
from ssmh.hashing.encoder import (
    Branch,
    ClosedFormEncoder,
    DenseBranch,
    Mixer,
    Reading,
    TagBranch,
    branch_outputs,
    tag_focus,
)
from ssmh.hashing.estimates import LabelEstimates, Teacher, class_prior
from ssmh.hashing.fusion import Fusion
from ssmh.hashing.labels import Labels
from ssmh.hashing.lift import Kernel, Scaler, TfIdf
from ssmh.hashing.modality import Modality, lift_modality
from ssmh.hashing.quality import MAX_ITEMS, estimate_quality
from ssmh.hashing.sampling import choose_probe, choose_sample, extend_to_all
from ssmh.hashing.solution import Options, Solution
from ssmh.progress import Progress

STORED_KINDS = (ClosedFormEncoder, DenseBranch, TagBranch, Mixer, Fusion, Kernel, Scaler, TfIdf)
STAGE, STEPS = "Learning codes", 5

USUAL_WIDTH = 128
MAX_CLASS_WIDTH = 128
MIN_LOOKS_WIDTH, MAX_LOOKS_WIDTH = 16, 96
UNLABELLED_TAG_WEIGHT = 2.0
MIN_TAG_STRESS, MAX_TAG_STRESS, LONE_TAG_BUDGET = 4.0, 32.0, 1.5


def solve(
    views: Views, labels: Labels, options: Options, rng: np.random.Generator, progress: Progress
) -> Solution:
    progress(STAGE, 0, STEPS)
    rows = choose_sample(views, labels, rng)
    sampled = {name: matrix for name, matrix in take(views, rows).items() if present(matrix).any()}
    given = labels.take(rows)
    teacher = Teacher.of(given, choose_probe(sampled, given, rng))
    modalities = [lift_modality(*named, given, teacher.probe, rng) for named in sampled.items()]
    progress(STAGE, 1, STEPS)

    shared = shared_directions(modalities)
    estimates = LabelEstimates(modalities, shared, teacher, rng)
    progress(STAGE, 2, STEPS)

    target = estimates.chances if options.fuzzy_labels else given.matrix.astype(np.float32)
    blocks, fusion, quality = _learn_classes(estimates, target, options.fuzzy_labels, rng)
    # Where the classes rank nothing, the content must.
    weight = max(options.tag_weight, 0 if given.distinguish else UNLABELLED_TAG_WEIGHT)
    content = (tag_directions(modalities) or shared) if weight else None
    if content is not None:
        blocks = _with_content(blocks, modalities, content)
    progress(STAGE, 3, STEPS)

    source, width = (content.source, content.target.shape[1]) if content else (None, 0)
    trust = np.stack([block.trust for block in blocks])
    mixer = Mixer(fusion, trust, width, weight, _class_vectors(target.shape[1], rng))
    branches = _branches(blocks, modalities, mixer, source)
    readings, has = _probe_readings(branches, mixer, blocks, sampled, teacher)
    to_bits = fit_projection(
        mixer, readings, has, target[teacher.probe], teacher, options.bits, rng
    )
    stress = 1.0 if source is None else _tag_stress(sampled[source])
    encoder = ClosedFormEncoder(branches, mixer, source, stress, *to_bits)
    progress(STAGE, 4, STEPS)

    chances, memberships = extend_to_all(encoder, estimates, views, labels, rows)
    progress(STAGE, STEPS, STEPS)
    return Solution(encoder, chances, memberships, quality)


def _learn_classes(
    estimates: LabelEstimates, target: Floats, fuzzy: bool, rng: np.random.Generator
) -> tuple[list[Block], Fusion, dict[str, Any] | None]:
    """Stage 3 for the classes: each modality's regression, their calibration, and its quality."""
    modalities, teacher = estimates.modalities, estimates.teacher
    rows = np.ones_like(estimates.known) if fuzzy and estimates.partial else estimates.known
    prior = class_prior(target, rows)
    fits = [modality.ridge(rows).fit(target) for modality in modalities]
    probed, method = [fit.probed for fit in fits], "leave-one-out"
    if fuzzy and estimates.partial:
        (teacher, probed), method = estimates.cross_validate(fits, rng), "cross-validation"
    fusion = teacher.calibrate(modalities, probed, prior)
    judged = sample(np.flatnonzero(teacher.judges), MAX_ITEMS, rng)
    quality = estimate_quality(
        [fusion.probabilities_from(source, p[judged] - prior) for source, p in enumerate(probed)],
        [modality.has[teacher.probe[judged]] for modality in modalities],
        teacher.labels.matrix[teacher.probe[judged]],
        f"{method} on labelled items",
        rng,
    )
    blocks = [
        class_block(modality, fit, prior, share)
        for modality, fit, share in zip(modalities, fits, fusion.shares, strict=True)
    ]
    return blocks, fusion, quality


def _with_content(blocks: list[Block], modalities: list[Modality], content: Content) -> list[Block]:
    """Stage 3 for the rest: add the content to each modality's outputs, and then its looks."""
    spare = USUAL_WIDTH - len(blocks[0].bias) - content.target.shape[1]
    looks = looks_blocks(modalities, content, int(np.clip(spare, MIN_LOOKS_WIDTH, MAX_LOOKS_WIDTH)))
    return [
        Block.join([classes, content_block(modality, content), own])
        for classes, modality, own in zip(blocks, modalities, looks, strict=True)
    ]


def _branches(
    blocks: list[Block], modalities: list[Modality], mixer: Mixer, source: str | None
) -> list[Branch]:
    classes = len(mixer.fusion.prior)
    content = [classes, classes + mixer.content_width]
    return [
        block.branch(modality, content if modality.name == source else [0, 0])
        for block, modality in zip(blocks, modalities, strict=True)
    ]


def _tag_stress(tags: Any) -> float:
    """Where items often have just one tag, one tag is more a description than a request."""
    lone_share = (tag_focus(tags) == 1).sum() / present(tags).sum()
    return float(np.clip(LONE_TAG_BUDGET / (lone_share + TINY), MIN_TAG_STRESS, MAX_TAG_STRESS))


def _class_vectors(classes: int, rng: np.random.Generator) -> Floats | None:
    """Nearly orthogonal unit vectors, where there are too many classes to give each an axis."""
    if classes <= MAX_CLASS_WIDTH:
        return None
    basis, _ = np.linalg.qr(rng.standard_normal((classes, MAX_CLASS_WIDTH), np.float32))
    return unit_rows(basis)


def _probe_readings(
    branches: list[Branch], mixer: Mixer, blocks: list[Block], views: Views, teacher: Teacher
) -> tuple[list[Reading], Mask]:
    """The probe rows as new queries of each modality, and last as the stored items they are."""
    outputs, has = branch_outputs(branches, take(views, teacher.probe))
    readings = [
        mixer.read({branch: block.probed}, has & (np.arange(len(blocks)) == branch), None)
        for branch, block in enumerate(blocks)
    ]
    return [*readings, mixer.read(outputs, has, teacher.labels.take(teacher.probe))], has
