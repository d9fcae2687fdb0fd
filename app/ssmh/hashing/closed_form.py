"""The closed-form solver: the paper's three stages, each as a kernel ridge regression."""

from dataclasses import replace
from math import hypot

import numpy as np

from ssmh.hashing.arrays import Floats, Mask, Views, present, take, unit_rows
from ssmh.hashing.branches import Block, class_block, content_block, looks_blocks
from ssmh.hashing.codes import Form, fit_rotation, tune_ranking
from ssmh.hashing.content import Content, shared_directions, tag_directions
from ssmh.hashing.encoder import ClosedFormEncoder, DenseBranch, Mixer, Reading, TagBranch
from ssmh.hashing.estimates import Teacher, class_prior, estimate_labels, presence
from ssmh.hashing.fusion import Fusion
from ssmh.hashing.labels import Labels
from ssmh.hashing.lift import Kernel, Scaler, TfIdf
from ssmh.hashing.modality import Modality, lift_modality
from ssmh.hashing.sampling import choose_probe, choose_sample, extend_to_all
from ssmh.hashing.solution import Options, Solution
from ssmh.progress import Progress

STORED_KINDS = (ClosedFormEncoder, DenseBranch, TagBranch, Mixer, Fusion, Kernel, Scaler, TfIdf)
STAGE, STEPS = "Learning codes", 5

USUAL_WIDTH = 128
MAX_CLASS_WIDTH = 128
MIN_LOOKS_WIDTH, MAX_LOOKS_WIDTH = 16, 96
CONTENT_IN_BITS, LOOKS_IN_BITS = 0.6, 0.06
MIN_TUNING_LABELS = 100
CONSTANT_INPUT = 0.2
POPULARITY = 0.3


def solve(
    views: Views, labels: Labels, options: Options, rng: np.random.Generator, progress: Progress
) -> Solution:
    progress(STAGE, 0, STEPS)
    rows = choose_sample(views, labels, rng)
    sampled = {name: matrix for name, matrix in take(views, rows).items() if present(matrix).any()}
    given = labels.take(rows)
    teacher = Teacher.of(given, choose_probe(sampled, given, rng))
    if not given.distinguish:
        # The classes rank nothing, so the content must.
        options = replace(options, tag_weight=max(options.tag_weight, 2.0))
    modalities = [
        lift_modality(n, matrix, given, teacher.probe, rng) for n, matrix in sampled.items()
    ]
    progress(STAGE, 1, STEPS)
    shared = shared_directions(modalities)
    estimates = estimate_labels(modalities, shared, teacher, rng)
    progress(STAGE, 2, STEPS)
    blocks, mixer, source = _regress(modalities, shared, estimates.labels, teacher, options, rng)
    progress(STAGE, 3, STEPS)
    branches = [block.branch(modality) for block, modality in zip(blocks, modalities, strict=True)]
    encoder = ClosedFormEncoder(branches, mixer, source, np.zeros((0, 0)), np.zeros(0))
    # Queries are new to the model, but the items that they search were often trained on.
    has = presence(modalities)[teacher.probe]
    readings = [
        mixer.read({branch: block.probed}, has & (np.arange(len(blocks)) == branch), None)
        for branch, block in enumerate(blocks)
    ]
    probe = encoder.outputs(take(sampled, teacher.probe))
    readings.append(mixer.read(*probe, given.take(teacher.probe)))
    relevance = estimates.labels if options.fuzzy_labels else given.matrix.astype(np.float32)
    encoder = _add_bits(encoder, readings, has, relevance[teacher.probe], teacher, options, rng)
    progress(STAGE, 4, STEPS)
    solution = extend_to_all(encoder, estimates, views, labels, rows)
    progress(STAGE, STEPS, STEPS)
    return solution


def _regress(
    modalities: list[Modality],
    shared: Content,
    estimates: Floats,
    teacher: Teacher,
    options: Options,
    rng: np.random.Generator,
) -> tuple[list[Block], Mixer, str | None]:
    """Stage 3. Gives each modality's outputs, their mixer, and the modality of the content."""
    known = teacher.labels.known
    rows = np.ones_like(known) if options.fuzzy_labels else known
    prior = class_prior(estimates, rows)
    fits = [modality.ridge(rows).fit(estimates) for modality in modalities]
    fusion = teacher.calibrate(modalities, [fit.probed for fit in fits], prior)
    parts = [
        [class_block(modality, fit, prior, share)]
        for modality, fit, share in zip(modalities, fits, fusion.shares, strict=True)
    ]
    source, width = None, 0
    if options.tag_weight:
        content = tag_directions(modalities) or shared
        source, width = content.source, content.target.shape[1]
        spare = int(np.clip(USUAL_WIDTH - len(prior) - width, MIN_LOOKS_WIDTH, MAX_LOOKS_WIDTH))
        looks = looks_blocks(modalities, content, spare)
        for part, modality, own in zip(parts, modalities, looks, strict=True):
            part += [content_block(modality, content), own]
    blocks = [Block.join(part) for part in parts]
    trust = np.stack([block.trust for block in blocks])
    mixer = Mixer(fusion, trust, width, options.tag_weight, _class_vectors(len(prior), rng))
    return blocks, mixer, source


def _class_vectors(classes: int, rng: np.random.Generator) -> Floats | None:
    """Nearly orthogonal unit vectors, where there are too many classes to give each an axis."""
    if classes <= MAX_CLASS_WIDTH:
        return None
    basis, _ = np.linalg.qr(rng.standard_normal((classes, MAX_CLASS_WIDTH), np.float32))
    return unit_rows(basis)


def _add_bits(
    encoder: ClosedFormEncoder,
    readings: list[Reading],
    has: Mask,
    labels: Floats,
    teacher: Teacher,
    options: Options,
    rng: np.random.Generator,
) -> ClosedFormEncoder:
    """Learn the last layer from the probe's `readings`: one per modality, then the unified one."""
    mixer, unified = encoder.mixer, readings[-1]
    prior, exclusive = mixer.shorten(mixer.fusion.prior), mixer.fusion.exclusive
    classes, weight = len(prior), options.tag_weight
    widths = classes, unified.content.shape[1], unified.looks.shape[1]
    scales = np.array([1, CONTENT_IN_BITS * weight, LOOKS_IN_BITS * weight]) / hypot(1, weight)
    scales = np.repeat(scales, widths).astype(np.float32)
    target = np.hstack([mixer.shorten(unified.scores), unified.content, unified.looks])
    rotation = scales[:, None] * fit_rotation(target * scales, options.bits, rng)
    on_scores, on_rest = rotation[:classes], rotation[classes:]
    # Centring hides that items with popular labels are relevant to most queries: undo some of it.
    lean = 0.0 if exclusive or not teacher.labels.distinguish else POPULARITY / CONSTANT_INPUT
    weights = np.vstack([on_scores, np.zeros_like(on_scores), lean * prior @ on_scores])
    enough = teacher.judges.sum() >= MIN_TUNING_LABELS and teacher.labels.distinguish
    if enough and mixer.class_vectors is None:
        constant = np.full((len(has), 1), CONSTANT_INPUT, np.float32)
        forms = [
            Form(
                np.hstack([reading.scores, reading.chances - prior, constant]),
                np.hstack([reading.content, reading.looks]) @ on_rest,
                np.flatnonzero(rows),
            )
            for reading, rows in zip(readings, [*has.T, has.any(axis=1)], strict=True)
        ]
        weights = tune_ranking(forms, labels, weights, rng, exclusive=exclusive)
    thresholds = prior @ weights[classes:-1] - CONSTANT_INPUT * weights[-1]
    return replace(encoder, projection=np.vstack([weights[:-1], on_rest]), thresholds=thresholds)
