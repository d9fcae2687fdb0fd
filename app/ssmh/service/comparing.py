"""Whether a retrained model is no worse than the active one, judged on the same photos."""

import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ssmh.errors import SSMHError
from ssmh.items import Item, Tags, Vector, tags_of
from ssmh.models import Model
from ssmh.service.catalog import Catalog
from ssmh.service.indexing import BATCH
from ssmh.service.search import SearchOptions, search
from ssmh.service.tagging import tag_modality

MIN_HELD_OUT, MAX_HELD_OUT = 8, 600
"""The bounds on the held-out pictures. Fewer would say too little, and more would only take longer.
They were not tuned."""
MAX_WORDS, MAX_EXAMPLES = 100, 5000
"""These bound the comparison's time: the words searched for, and the tagged items from which a
model may learn them."""


class Verdict(NamedTuple):
    """Whether the new model may replace the active one, with a sentence that says why."""

    no_worse: bool
    reason: str


def compare(
    catalog: Catalog,
    new: Model,
    items: Sequence[Item],
    unseen: int,
    train: Callable[[list[Item]], Model],
) -> Verdict:
    """Judge `new` against the active model on pictures that neither was trained on.

    `items` come oldest write first, and the active model has not seen the last `unseen`. Half of
    those are held out of a trial training by `train`, and both models must find them by their tags
    and labels. The estimates from training would not do, since more items and classes lower them.
    """
    active = catalog.model()
    seen = max(len(items) - unseen, 0)
    latest = [item for item in items[seen:] if item.picture() and _words(item)]
    held_out = latest[:: max(2, -(-len(latest) // MAX_HELD_OUT))]
    counts = Counter(word for item in held_out for word in _words(item))
    words = [word for word, n in counts.most_common(MAX_WORDS) if n > 1]
    if len(held_out) < MIN_HELD_OUT or not words:
        return _by_estimates(active, new)
    hidden = {item.id for item in held_out}
    rest = [item for item in items if item.id not in hidden]
    searched = list(held_out)
    # All share one word, as in a new album, so older pictures are added to tell them from.
    if counts[words[0]] == len(held_out):
        older = [item for item in items[:seen] if item.picture()]
        searched += older[:: max(2, len(older) // len(held_out))]
        hidden = {item.id for item in searched}
    examples = [item for item in items if item.id not in hidden and _words(item)][-MAX_EXAMPLES:]
    before, after = (
        _mean_average_precision(catalog, model, examples, searched, words)
        for model in (active, train(rest))
    )
    return _verdict(before, after, f"on {len(held_out)} held-out pictures")


def _by_estimates(active: Model, new: Model) -> Verdict:
    """Compare the estimates from training, which is fair when hardly any tag or label is new."""
    before, after = (model.hasher.quality_ for model in (active, new))
    if before and after:
        return _verdict(before["map"], after["map"], "by the estimates from training")
    grown = new.trained_on["items"] >= active.trained_on["items"]
    return Verdict(
        not before and grown, "Too few new pictures share a tag or a label to compare by."
    )


def _verdict(before: float, after: float, basis: str) -> Verdict:
    reason = f"It scores a MAP of {after:.2f} against {before:.2f}, {basis}."
    return Verdict(round(after, 2) >= round(before, 2), reason)


def _mean_average_precision(
    catalog: Catalog, model: Model, examples: list[Item], searched: list[Item], words: list[str]
) -> float:
    """Search for each word in a scratch collection, where the `searched` items have no words."""
    bare = [
        Item(
            item.id,
            {k: v for k, v in item.inputs.items() if isinstance(v, Vector)},
            (),
            {"held": 1},
        )
        for item in searched
    ]
    items = [*(replace(item, metadata={}) for item in examples), *bare]
    truth = {item.id: _words(item) for item in searched}
    options = SearchOptions(len(bare), target=model.pictures, filter={"held": 1}, exact=True)
    with tempfile.TemporaryDirectory(prefix="ssmh-trial-") as folder:
        own = {"data_dir": Path(folder), "milvus_uri": None, "max_results": len(bare)}
        with Catalog(catalog.settings.model_copy(update=own), model) as trial:
            trial.switch(model)
            for start in range(0, len(items), BATCH):
                trial.store(items[start : start + BATCH], model)
            precisions = []
            for word in words:
                try:
                    hits = search(trial, tag_modality(model), Tags({word: 1.0}), options)["hits"]
                except SSMHError:  # The model knows no such word.
                    hits = []
                ranks = 1 + np.flatnonzero([word in truth[hit["id"]] for hit in hits])
                found = np.arange(1, len(ranks) + 1) / ranks
                precisions.append(found.sum() / sum(word in own for own in truth.values()))
    return float(np.mean(precisions))


def _words(item: Item) -> dict[str, None]:
    tags = (tag for given in item.inputs.values() for tag in tags_of(given))
    return dict.fromkeys((*item.labels, *tags))
