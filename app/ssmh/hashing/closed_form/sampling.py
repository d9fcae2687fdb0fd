"""Keep the closed-form solver's cost flat: train on a sample, and pass over the rest once."""

import numpy as np
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import Floats, Rows, Views, blocks, first_by_rank, present, take
from ssmh.hashing.closed_form.encoder import ClosedFormEncoder, TagBranch, branch_outputs
from ssmh.hashing.closed_form.estimates import LabelEstimates, modality_share
from ssmh.hashing.labels import Labels
from ssmh.hashing.solution import TrainingData

MAX_ROWS, MAX_LABELLED_ROWS, MIN_ROWS_PER_MODALITY = 16_000, 12_000, 2000
"""The sample's size and make-up. It has about ten rows for each kernel feature."""
LOO_ROWS = 2000
"""So many labelled items get leave-one-out predictions, and as many others. It bounds the time."""


def choose_sample(data: TrainingData, required: Mask) -> Rows | slice:
    """The items to train on: labelled ones first, with every class and modality among them."""
    labels, ranks = data.labels, data.ranks
    if len(ranks) <= MAX_ROWS:
        return slice(None)
    chosen = required.copy()
    chosen[labels.matrix.argmax(axis=0)] = True
    for matrix in data.views.values():
        chosen[first_by_rank(present(matrix), MIN_ROWS_PER_MODALITY, ranks)] = True
    chosen[first_by_rank(labels.known, MAX_LABELLED_ROWS, ranks)] = True
    chosen[first_by_rank(~chosen, max(MAX_ROWS - int(chosen.sum()), 0), ranks)] = True
    return np.flatnonzero(chosen)


def choose_loo_rows(views: Views, labels: Labels, required: Mask, ranks: Rows) -> Rows:
    """The items whose leave-one-out predictions are worked out, lowest rank first."""
    chosen = required.copy()
    for rows in (labels.known, ~labels.known):
        chosen[first_by_rank(rows, LOO_ROWS, ranks)] = True
    for matrix in views.values():
        chosen[first_by_rank(present(matrix), 50, ranks)] = True
    return first_by_rank(chosen, len(chosen), ranks)


def extend_to_all(
    encoder: ClosedFormEncoder,
    estimates: LabelEstimates,
    views: Views,
    labels: Labels,
    sampled: Rows | slice,
) -> tuple[Floats, Floats]:
    """Every item's estimated labels, (items, classes), and memberships, (items, modalities).

    On the way, the encoder is given weights for the tags that the sample lacked.
    """
    count, classes = labels.matrix.shape
    columns = np.array([list(views).index(branch.name) for branch in encoder.branches])
    own, rest = np.arange(count)[sampled], np.delete(np.arange(count), sampled)
    probabilities, shares = estimates.probabilities, np.zeros((count, len(views)), np.float32)
    shares[own[:, None], columns] = estimates.shares
    if len(rest):
        probabilities = np.empty((count, classes), np.float32)
        probabilities[sampled] = estimates.probabilities
    learners = [
        _UnsampledTags(branch, views[branch.name][sampled])
        for branch in encoder.branches
        if isinstance(branch, TagBranch) and len(rest)
    ]
    for part in blocks(len(rest)):
        rows = rest[part]
        items = take(views, rows)
        outputs, has = branch_outputs(encoder.branches, items)
        prediction = encoder.combiner.predict(outputs, has, labels.take(rows))
        probabilities[rows] = prediction.probabilities
        weights = encoder.combiner.fusion.weights(has)
        for source, values in outputs.items():
            shares[rows, columns[source]] = modality_share(values[:, :classes], weights[:, source])
        for learner in learners:
            learner.add(
                items[learner.branch.name], np.hstack([prediction.scores, prediction.content])
            )
    for learner in learners:
        learner.store()
    shares[~shares.any(axis=1)] = 1  # An item with no modality shares equally.
    return probabilities, shares / shares.sum(axis=1, keepdims=True)


class _UnsampledTags:
    """Gives each tag that the sample lacks the mean scores and content of the items with it."""

    def __init__(self, branch: TagBranch, sampled: csr_array) -> None:
        self.branch = branch
        self.unseen = np.setdiff1d(np.arange(sampled.shape[1]), sampled.indices)
        self.sums = np.zeros((len(self.unseen), len(branch.bias)), np.float32)
        self.uses = np.zeros(len(self.unseen), np.float32)

    def add(self, tags: csr_array, outputs: Floats) -> None:
        carriers = csr_array(tags[:, self.unseen].T > 0).astype(np.float32)
        met = np.flatnonzero(present(carriers))
        self.sums[met, : outputs.shape[1]] += carriers[met] @ outputs
        self.uses += carriers.sum(axis=1)

    def store(self) -> None:
        self.branch.tag_weights[self.unseen] = self.sums / (self.uses[:, None] + 1)
