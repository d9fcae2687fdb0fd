"""Keep the closed-form solver's cost flat: train on a sample, and pass over the rest once."""

import numpy as np
from scipy.sparse import csr_array

from ssmh.hashing.arrays import Floats, Rows, Views, blocks, present, sample, take
from ssmh.hashing.encoder import ClosedFormEncoder, TagBranch, branch_outputs
from ssmh.hashing.estimates import LabelEstimates, modality_share
from ssmh.hashing.labels import Labels

MAX_ROWS = 16_000
MAX_LABELLED_ROWS = 12_000
MIN_ROWS_PER_MODALITY = 2000
PROBE_ROWS = 2000
"""Of the labelled items, and as many again of the others."""


def choose_sample(views: Views, labels: Labels, rng: np.random.Generator) -> Rows | slice:
    """The items to train on: labelled ones first, with every class and modality among them."""
    count = len(labels.matrix)
    if count <= MAX_ROWS:
        return slice(None)
    chosen = np.zeros(count, bool)
    chosen[labels.matrix.argmax(axis=0)] = True
    for matrix in views.values():
        chosen[sample(np.flatnonzero(present(matrix)), MIN_ROWS_PER_MODALITY, rng)] = True
    chosen[sample(np.flatnonzero(labels.known), MAX_LABELLED_ROWS, rng)] = True
    chosen[sample(np.flatnonzero(~chosen), max(MAX_ROWS - int(chosen.sum()), 0), rng)] = True
    return np.flatnonzero(chosen)


def choose_probe(views: Views, labels: Labels, rng: np.random.Generator) -> Rows:
    """The items whose leave-one-out predictions are worked out, with every modality among them."""
    groups = [np.flatnonzero(rows) for rows in (labels.known, ~labels.known)]
    probe = [sample(rows, PROBE_ROWS, rng) for rows in groups]
    probe += [sample(np.flatnonzero(present(matrix)), 50, rng) for matrix in views.values()]
    return np.unique(np.concatenate(probe))


def extend_to_all(
    encoder: ClosedFormEncoder,
    estimates: LabelEstimates,
    views: Views,
    labels: Labels,
    sampled: Rows | slice,
) -> tuple[Floats, Floats]:
    """Every item's estimated labels and memberships. Teaches the tags that the sample lacked."""
    count, classes = labels.matrix.shape
    columns = [list(views).index(branch.name) for branch in encoder.branches]
    rest = np.setdiff1d(np.arange(count), np.arange(count)[sampled])
    chances, shares = estimates.chances, np.zeros((count, len(columns)), np.float32)
    shares[sampled] = estimates.shares
    if len(rest):
        chances = np.empty((count, classes), np.float32)
        chances[sampled] = estimates.chances
    learners = [
        _UnseenTags(branch, views[branch.name][sampled])
        for branch in encoder.branches
        if isinstance(branch, TagBranch) and len(rest)
    ]
    for part in blocks(len(rest)):
        rows = rest[part]
        items = take(views, rows)
        outputs, has = branch_outputs(encoder.branches, items)
        reading = encoder.mixer.read(outputs, has, labels.take(rows))
        chances[rows] = reading.chances
        weights = encoder.mixer.fusion.weights(has)
        for source, values in outputs.items():
            shares[rows, source] = modality_share(values[:, :classes], weights[:, source])
        for learner in learners:
            learner.see(items[learner.branch.name], np.hstack([reading.scores, reading.content]))
    for learner in learners:
        learner.teach()
    return chances, _memberships(shares, columns, len(views))


class _UnseenTags:
    """Gives each tag that the sample lacks the mean scores and content of the items with it."""

    def __init__(self, branch: TagBranch, sampled: csr_array) -> None:
        self.branch = branch
        self.unseen = np.setdiff1d(np.arange(sampled.shape[1]), sampled.indices)
        self.sums = np.zeros((len(self.unseen), len(branch.bias)), np.float32)
        self.uses = np.zeros(len(self.unseen), np.float32)

    def see(self, tags: csr_array, outputs: Floats) -> None:
        carriers = csr_array(tags[:, self.unseen].T > 0).astype(np.float32)
        met = np.flatnonzero(present(carriers))
        self.sums[met, : outputs.shape[1]] += carriers[met] @ outputs
        self.uses += carriers.sum(axis=1)

    def teach(self) -> None:
        self.branch.tag_weights[self.unseen] = self.sums / (self.uses[:, None] + 1)


def _memberships(shares: Floats, columns: list[int], modalities: int) -> Floats:
    """A column for every modality, in rows that sum to 1. An item with none shares equally."""
    memberships = np.zeros((len(shares), modalities), np.float32)
    memberships[:, columns] = shares
    memberships[~memberships.any(axis=1)] = 1
    return memberships / memberships.sum(axis=1, keepdims=True)
