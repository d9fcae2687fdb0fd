"""The closed-form solver: the paper's three stages, each as a kernel ridge regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssmh.arrays import Mask
from ssmh.hashing import quality
from ssmh.hashing.arrays import TINY, Floats, Rows, Views, present, take, unit_rows
from ssmh.hashing.closed_form.appearance import Appearance, appearance_of, fit_appearances
from ssmh.hashing.closed_form.bits import fit_decoder, fit_projection
from ssmh.hashing.closed_form.branches import (
    Block,
    content_block,
    shared_directions,
    tag_directions,
)
from ssmh.hashing.closed_form.encoder import (
    ClosedFormEncoder,
    Combiner,
    Prediction,
    branch_outputs,
    tag_focus,
)
from ssmh.hashing.closed_form.estimates import LabelEstimates, Supervision, class_prior
from ssmh.hashing.closed_form.fusion import Fusion
from ssmh.hashing.closed_form.modality import prepare_modality, presence
from ssmh.hashing.closed_form.sampling import choose_loo_rows, choose_sample, extend_to_all
from ssmh.hashing.closed_form.words import WordFit
from ssmh.hashing.solution import Solution, SolverOptions, TrainingData
from ssmh.progress import Progress

STAGE, STEPS = "Learning codes", 6
"""The name and the length of the progress bar."""
MAX_CLASS_WIDTH = 128
"""More classes than this are projected, so that an embedding's size stays bounded."""
UNLABELLED_TAG_WEIGHT = 2.0
"""The least `tag_weight` where the labels tell no items apart. It lets the content lead."""
MIN_TAG_BOOST, MAX_TAG_BOOST, LONE_TAG_BUDGET = 4.0, 32.0, 1.5
"""The range of `_tag_boost`, and its product with the share of items that have one tag. Tuned."""


@dataclass(frozen=True)
class _HeldOut:
    """The leave-one-out rows, with each modality's outputs as if they had not been trained on."""

    views: Views
    has: Mask
    outputs: list[Floats]
    combiner: Combiner
    appearances: list[Appearance]

    def by(self, *names: str) -> Prediction:
        """The prediction from these modalities alone."""
        used = np.array([name in names for name in self.views])
        outputs = {int(branch): self.outputs[branch] for branch in np.flatnonzero(used)}
        appearance = appearance_of(self.appearances, {name: self.views[name] for name in names})
        return self.combiner.predict(outputs, self.has & used, None, appearance)


def solve(
    data: TrainingData, options: SolverOptions, rng: np.random.Generator, progress: Progress
) -> Solution:
    """Estimate the missing labels, then learn the embedding, the bits and the words."""
    progress(STAGE, 0, STEPS)
    test, tested = quality.choose_word_test(data), np.zeros(len(data.ranks), bool)
    tested[test.rows if test else []] = True
    rows = choose_sample(data, tested)
    sampled = take(data.views, rows)
    views = {name: view for name, view in sampled.items() if present(view).any()}
    labels = data.labels.take(rows)
    loo_rows = choose_loo_rows(views, labels, tested[rows], data.ranks[rows])
    supervision = Supervision.of(labels, loo_rows)
    modalities = [prepare_modality(*named, labels, loo_rows, rng) for named in views.items()]
    progress(STAGE, 1, STEPS)

    shared = shared_directions(modalities)
    estimates = LabelEstimates(modalities, shared, supervision, rng)
    progress(STAGE, 2, STEPS)

    target = estimates.probabilities if options.fuzzy_labels else labels.matrix.astype(np.float32)
    blocks, fusion, validated, unseen = _learn_classes(estimates, target, options.fuzzy_labels)
    # Where the classes rank nothing, the content must.
    weight = max(options.tag_weight, 0 if labels.informative else UNLABELLED_TAG_WEIGHT)
    pictures, appearances, source, width = quality.picture_modalities(data), [], None, 0
    if weight:
        content = tag_directions(modalities) or shared
        source, width = content.source, content.target.shape[1]
        blocks = [
            Block.join([block, content_block(modality, content)])
            for block, modality in zip(blocks, modalities, strict=True)
        ]
        pictured = {name: sampled[name] for name in data.whole or pictures or views}
        paired = data.words.paired if data.words else None
        appearances = fit_appearances(pictured, paired, rng, data.whole)
    progress(STAGE, 3, STEPS)

    mixing, classes = np.stack([block.mixing for block in blocks]), target.shape[1]
    combiner = Combiner(fusion, mixing, width, weight, _class_vectors(classes, rng))
    branches = [
        block.branch(modality, [classes, classes + width] if modality.name == source else [0, 0])
        for block, modality in zip(blocks, modalities, strict=True)
    ]
    outputs = [block.held_out for block in blocks]
    has = presence(modalities)[loo_rows]
    held_out = _HeldOut(take(views, loo_rows), has, outputs, combiner, appearances)
    as_stored = combiner.predict(
        *branch_outputs(branches, held_out.views),
        labels.take(loo_rows),
        appearance_of(appearances, held_out.views),
    )
    predictions = [*map(held_out.by, views), as_stored]
    to_bits = fit_projection(
        combiner,
        predictions,
        has,
        target[loo_rows],
        supervision,
        options.bits,
        rng,
        paired=any(a.paired for a in appearances),
    )
    boost = 1.0 if source is None else _tag_boost(views[source])
    encoder = ClosedFormEncoder(branches, combiner, source, boost, *to_bits, appearances)
    probabilities, shares = extend_to_all(encoder, estimates, data.views, data.labels, rows)
    progress(STAGE, 4, STEPS)

    word_scores = None
    if data.words and data.learn_words and weight and pictures:
        fit = WordFit(
            {name: data.views[name] for name in pictures},
            [modality for modality in modalities if modality.name in pictures],
            appearances,
            data.words,
            data.ranks,
            rng,
        )
        encoder = replace(encoder, words=fit.model(combiner.lengths[2]))
        encoder = replace(encoder, decoder=fit_decoder(*encoder.represent(fit.typical, None)))
        word_scores = test and fit.left_out(test)
    progress(STAGE, 5, STEPS)

    for branch, scores in zip(outputs, unseen, strict=True):
        branch[:, : scores.shape[1]] = scores
    by_words = None
    if test and data.words:
        asking, queries = encoder.represent(data.words.as_queries(test.columns), None)
        places = np.flatnonzero(tested[rows][loo_rows])
        values, embeddings = _encoded(encoder, held_out.by(*pictures), places)
        if word_scores is None:
            word_scores = queries @ embeddings.T
        elif encoder.words and encoder.decoder is not None:
            directions, _ = encoder.words.known(test.columns)
            asking = directions @ encoder.decoder[-directions.shape[1] :]
        by_words = quality.word_quality(test, asking, values, word_scores)
    by_classes = _class_quality(encoder, held_out, validated)
    method = "cross-validation" if options.fuzzy_labels and estimates.partial else "leave-one-out"
    progress(STAGE, STEPS, STEPS)
    return Solution(
        encoder, probabilities, shares, quality.overall_quality(by_classes, by_words, method)
    )


def _learn_classes(
    estimates: LabelEstimates, target: Floats, fuzzy: bool
) -> tuple[list[Block], Fusion, Supervision, list[Floats]]:
    """Stage 3 for the classes: each modality's regression, and their calibration.

    Also gives the rows that were validated, and each modality's scores without their labels.
    """
    modalities, supervision = estimates.modalities, estimates.supervision
    rows = np.ones_like(estimates.known) if fuzzy and estimates.partial else estimates.known
    prior = class_prior(target, rows)
    fits = [modality.ridge(rows).fit(target) for modality in modalities]
    held_out = [fit.held_out for fit in fits]
    if fuzzy and estimates.partial:
        supervision, held_out = estimates.cross_validate(fits)
    fusion = supervision.calibrate(modalities, held_out, prior)
    blocks = [
        Block.of(modality, fit, share, prior)
        for modality, fit, share in zip(modalities, fits, fusion.shares, strict=True)
    ]
    return blocks, fusion, supervision, [predictions - prior for predictions in held_out]


def _class_quality(
    encoder: ClosedFormEncoder, held_out: _HeldOut, supervision: Supervision
) -> quality.Estimate | None:
    places = np.flatnonzero(supervision.validation)[: quality.MAX_ITEMS]
    forms = [
        quality.HeldOut(*_encoded(encoder, held_out.by(name), places), has[places])
        for name, has in zip(held_out.views, held_out.has.T, strict=True)
    ]
    return quality.class_quality(forms, supervision.labels.matrix[supervision.loo_rows[places]])


def _encoded(
    encoder: ClosedFormEncoder, prediction: Prediction, rows: Rows
) -> tuple[Floats, Floats]:
    return encoder.bit_values(prediction)[rows], encoder.combiner.embed(prediction)[rows]


def _tag_boost(tags: Any) -> float:
    """The length that a lone tag's content gets, which makes a search for it find that very tag.

    It is less where many items have just one tag, since such a row is then rarely a query.
    """
    lone_share = (tag_focus(tags) == 1).sum() / present(tags).sum()
    return float(np.clip(LONE_TAG_BUDGET / (lone_share + TINY), MIN_TAG_BOOST, MAX_TAG_BOOST))


def _class_vectors(classes: int, rng: np.random.Generator) -> Floats | None:
    """Nearly orthogonal unit vectors, where there are too many classes to give each an axis."""
    if classes <= MAX_CLASS_WIDTH:
        return None
    basis, _ = np.linalg.qr(rng.standard_normal((classes, MAX_CLASS_WIDTH), np.float32))
    return unit_rows(basis)
