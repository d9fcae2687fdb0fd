"""The labelling queue: the items most worth a label. docs/quality.md measures the choice."""

import numpy as np

from ssmh.answers import Candidate, Review
from ssmh.arrays import Floats, unit_rows
from ssmh.hashing.arrays import Rows, blocks
from ssmh.index import ModelChanged
from ssmh.models import Model
from ssmh.service.catalog import Catalog
from ssmh.service.editing.items import summary
from ssmh.service.searching.annotation import class_probabilities, likely_labels

UNLABELLED_SAMPLE = 5000  # Samples keep the time the same for a collection of any size.
LABELLED_SAMPLE = 2000
SUGGESTIONS = 5  # Labels for each item, few enough to take in at a glance.
POOL = 4000  # Items compared with each other. Time and memory grow with its square.
BLOCK_ROWS = 512  # Rows at a time, which bounds the temporary arrays.
UNCERTAINTY_POWER = 2
"""An item weighs its uncertainty to this power. With some labels, that did better on development
data than coverage alone."""


def review(catalog: Catalog, k: int) -> Review:
    """List the `k` unlabelled items most worth labelling. A large collection is sampled."""

    def work(model: Model) -> Review:
        candidates = catalog.index.sample(UNLABELLED_SAMPLE, labelled=False)
        done = catalog.index.sample(LABELLED_SAMPLE, labelled=True)
        if any(stored.model != model.version for stored in candidates + done):
            raise ModelChanged
        counts = catalog.index.counts()
        # An album's name is no class, so an item that has only such labels still needs one.
        ignored = model.labels.difference(model.classes)
        filed = [stored for stored in done if ignored.issuperset(stored.item.labels)]
        unlabelled = counts.items - counts.labelled
        unlabelled += round(counts.labelled * len(filed) / max(len(done), 1))
        candidates += filed
        done = [stored for stored in done if not ignored.issuperset(stored.item.labels)]
        queue: list[Candidate] = []
        if candidates:
            items = [stored.item for stored in candidates + done]
            embeddings, labelled = np.split(model.represent(items)[1], [len(candidates)])
            probabilities = class_probabilities(catalog, model, items[: len(candidates)])
            for row in choose(embeddings, probabilities, labelled, k):
                suggested = likely_labels(model, probabilities[row], SUGGESTIONS)
                queue.append({**summary(candidates[row]), "predicted_labels": suggested})
        return {"items": queue, "unlabelled": unlabelled, "model": model.version}

    return catalog.with_model(work)


def choose(
    embeddings: Floats, probabilities: Floats, labelled_embeddings: Floats, k: int, *, seed: int = 0
) -> Rows:
    """Return the rows of up to `k` items to label next, best first.

    Each is the item that best stands for others that are uncertain and that no labelled or earlier
    item resembles. So asking again after each page goes on to new ground, without retraining.

    `embeddings` is `(items, width)` and `labelled_embeddings` is `(labelled, width)`.
    `probabilities` is `(items, classes)`, and may have no columns.
    """
    pool = np.random.default_rng(seed).permutation(len(embeddings))[: max(POOL, k)]
    if k <= 0 or not len(pool):
        return pool[:0]
    points = unit_rows(embeddings[pool].astype(np.float32))
    covered = np.zeros(len(pool), np.float32)
    for block in blocks(len(labelled_embeddings), BLOCK_ROWS):
        labelled = unit_rows(labelled_embeddings[block].astype(np.float32))
        covered = np.maximum(covered, (labelled @ points.T).max(axis=0))
    weights = _uncertainty(probabilities[pool]) ** UNCERTAINTY_POWER
    return pool[_cover(points @ points.T, covered, weights, k)]


def _uncertainty(probabilities: Floats) -> Floats:
    """The share of the items that the model is at least as sure of, in (0, 1].

    Sureness is the gap between the classes that it accepts (the likeliest, and any above one half)
    and the rest. Ranks, unlike the gaps themselves, mean the same for any number of classes.
    """
    if probabilities.shape[1] < 2:
        return np.ones(len(probabilities), np.float32)
    accepted = probabilities > 0.5
    accepted[np.arange(len(accepted)), probabilities.argmax(axis=1)] = True
    weakest = probabilities.min(axis=1, where=accepted, initial=1)
    gaps = weakest - probabilities.max(axis=1, where=~accepted, initial=0)
    return (1 - np.sort(gaps).searchsorted(gaps) / len(gaps)).astype(np.float32)


def _cover(similarity: Floats, covered: Floats, weights: Floats, k: int) -> Rows:
    """Greedy facility location: each pick adds most to Σ weight * similarity to the nearest pick.

    `covered` is each item's similarity to the nearest labelled one. `similarity` is overwritten.
    """
    # benefit[i, j] is how much nearer than its nearest pick so far item j is to item i.
    benefit = np.subtract(similarity, covered[:, None], out=similarity)
    np.maximum(benefit, 0, out=benefit)
    gains = weights @ benefit
    picks = np.empty(min(k, len(gains)), np.intp)
    for place in range(len(picks)):
        picks[place] = pick = gains.argmax()
        served = np.flatnonzero(benefit[:, pick])
        for rows in (served[block] for block in blocks(len(served), BLOCK_ROWS)):
            before = benefit[rows]
            spent = np.minimum(before, before[:, pick, None])
            benefit[rows] = before - spent
            gains -= weights[rows] @ spent
        gains[pick] = -np.inf
    return picks
