"""The labelling queue."""

import numpy as np

from ssmh.answers import Candidate, Review
from ssmh.index import ModelChanged
from ssmh.models import Model
from ssmh.service.catalog import Catalog
from ssmh.service.editing.items import summary
from ssmh.service.searching.annotation import class_probabilities, likely_labels
from ssmh.service.searching.selection import choose

UNLABELLED_SAMPLE = 5000  # Samples keep the time the same for a collection of any size.
LABELLED_SAMPLE = 2000
SUGGESTIONS = 5  # Labels for each item, few enough to take in at a glance.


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
