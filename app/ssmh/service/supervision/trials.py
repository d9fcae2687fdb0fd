"""A fair trial of a model: searching for words among photos whose words it was never taught."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from hashlib import blake2b
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Mask
from ssmh.datasets import Dataset
from ssmh.errors import SSMHError
from ssmh.features import Featurizer
from ssmh.items import Input, Item, Tags, Vector, tags_of
from ssmh.models import Model, TrainOptions, train
from ssmh.models.seen import Saw
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog
from ssmh.service.editing.indexing import BATCH
from ssmh.service.editing.updating import tag_modality
from ssmh.service.searching.search import SearchOptions, search
from ssmh.settings import Settings

MIN_HELD_OUT, MAX_HELD_OUT = 8, 600
"""The bounds on the held-out photos. Fewer would say too little, and more would only take longer.
They were not tuned."""
MAX_WORDS, MAX_EXAMPLES = 100, 5000
"""These bound a trial's time: the words searched for, and the tagged items from which a model may
learn them."""
FEWEST_UNSEEN, FEWEST_COVERED = 0.1, 0.75
"""The photos that are new to the active model can stand for all if they are this share of those
with words, and have a word in common with that share. One new album cannot. Neither was tuned."""
_TAUGHT = Saw.LABELS | Saw.WORDS


class Trial(NamedTuple):
    """The ids of the photos to search and of those to learn from, and the words to search for.

    `asking` names further queries, each by a held-out photo's id and the modality of its vector.
    `relevant` is (words and then those, held-out photos).
    """

    held_out: list[str]
    examples: list[str]
    words: list[str]
    relevant: Mask
    asking: list[tuple[str, str]]


def plan_trial(active: Model, items: Sequence[Item]) -> Trial | None:
    """Hold out up to half of the photos with tags or labels. Returns None if they are too few."""
    photos = _shuffled(
        item for item in items if isinstance(item.inputs.get(active.pictures), Vector)
    )
    # A collection that began with the cosine is searched by vectors, so those must gain too.
    vectors = active.unworded if active.options.from_cosine else []
    worded = [item for item in photos if _words(item) or len(item.inputs.keys() & vectors) > 1]
    unseen = [
        item for item, saw in zip(worded, _saw(active, worded), strict=True) if not saw & _TAUGHT
    ]
    taught = {item.id for item in worded}
    # Where all share one word, as in a single album, there must be others to tell them from.
    with_others = worded + [item for item in photos if item.id not in taught][: len(worded)]
    pools = [unseen] * _stand_for(unseen, worded) + [worded, with_others]
    return next(filter(None, (_hold_out(pool, worded, vectors) for pool in pools)), None)


def take_trial(
    model: Model, trial: Trial, items: Sequence[Item], settings: Settings
) -> NDArray[np.intp] | None:
    """Return each held-out photo's place in the search for each word, as (words, photos).

    A model that was taught any of the photos sends a stand-in. Returns None if none can be made.
    """
    by_id = {item.id: item for item in items}
    held_out = [by_id[item_id] for item_id in trial.held_out]
    if (_saw(model, held_out) & _TAUGHT).any():
        if (stand_in := _stand_in(model, items, held_out, settings)) is None:
            return None
        model = stand_in
    stored = [replace(by_id[item_id], metadata={}) for item_id in trial.examples]
    shown = (model.pictures,) if trial.asking else model.unworded
    stored += [Item(item.id, _pictures(item, shown), (), {"held": 1}) for item in held_out]
    queries: list[tuple[str, Input]] = [(tag_modality(model), Tags({w: 1.0})) for w in trial.words]
    queries += [(modality, by_id[item_id].inputs[modality]) for item_id, modality in trial.asking]
    options = SearchOptions(len(held_out), target=model.pictures, filter={"held": 1}, exact=True)
    columns = {item_id: column for column, item_id in enumerate(trial.held_out)}
    places = np.full(trial.relevant.shape, len(held_out))  # What is not found comes last.
    with scratch_catalog(model, settings.model_copy(update={"max_results": options.k})) as scratch:
        for start in range(0, len(stored), BATCH):
            scratch.store(stored[start : start + BATCH], model)
        for row, query in zip(places, queries, strict=True):
            with suppress(SSMHError):  # The model knows no such word.
                hits = search(scratch, *query, options)["hits"]
                row[[columns[hit["id"]] for hit in hits]] = np.arange(len(hits))
    return places


@contextmanager
def scratch_catalog(model: Model, settings: Settings) -> Iterator[Catalog]:
    """Yield an empty collection under this model, of which nothing is left after the block."""
    with tempfile.TemporaryDirectory(prefix="ssmh-trial-") as folder:
        places = {name: Path(folder, name) for name in ("data_dir", "model_store")}
        with Catalog(settings.model_copy(update=places | {"milvus_uri": None}), model) as catalog:
            catalog.switch(model)
            yield catalog


def train_like(
    like: Mapping[str, Featurizer],
    items: Sequence[Item],
    options: TrainOptions,
    settings: Settings,
    modalities: Iterable[str],
    progress: Progress = silent,
) -> Model:
    """Train a model of these modalities on stored items, keeping the settings in `like`."""
    # By id, so that the model does not depend on the order in which labels were given.
    dataset = Dataset.from_items(sorted(items, key=lambda item: item.id))
    dataset.columns = {
        name: dataset.columns.get(name, [None] * len(dataset)) for name in modalities
    }
    return train(dataset, options, settings, progress, like=like)[0]


def _stand_for(some: list[Item], worded: list[Item]) -> bool:
    words = {word for item in some for word in _words(item)}
    covered = sum(not own or not words.isdisjoint(own) for own in map(_words, worded))
    return len(some) >= FEWEST_UNSEEN * len(worded) and covered >= FEWEST_COVERED * len(worded)


def _hold_out(pool: list[Item], worded: list[Item], vectors: list[str]) -> Trial | None:
    # Taking turns within each word leaves even a rare one on both sides.
    uses = Counter(word for item in pool for word in _words(item))
    by_word = sorted(pool, key=lambda item: min(((uses[w], w) for w in _words(item)), default=()))
    held_out = _shuffled(by_word[1::2])[:MAX_HELD_OUT]
    hidden = set(map(_picture_key, held_out))
    examples = [item for item in worded if _picture_key(item) not in hidden][:MAX_EXAMPLES]
    learnable = {word for item in examples for word in _words(item)}
    truth = [_words(item) for item in held_out]
    counts = Counter(word for own in truth for word in own if word in learnable)
    words = [word for word, count in counts.most_common() if count < len(held_out)][:MAX_WORDS]
    relevant, asking = [[word in own for own in truth] for word in words], []
    for item, modality in product(held_out[:MAX_WORDS], vectors):
        own = _words(item).keys()
        alike = [
            other is item or not own.isdisjoint(its)
            for other, its in zip(held_out, truth, strict=True)
        ]
        # A picture finds itself under any model, so it is asked only if it has others to find.
        if modality in item.inputs and (modality == vectors[0]) < sum(alike) < len(alike):
            relevant.append(alike)
            asking.append((item.id, modality))
    if len(held_out) < MIN_HELD_OUT or not relevant:
        return None
    held, shown = ([item.id for item in each] for each in (held_out, examples))
    return Trial(held, shown, words, np.array(relevant), asking)


def _stand_in(
    model: Model, items: Sequence[Item], held_out: list[Item], settings: Settings
) -> Model | None:
    """Train the model again on what it saw of the items, but without the held-out photos."""
    if model.seen:
        pairs = zip(items, _saw(model, items), strict=True)
        seen = [(item, saw) for item, saw in pairs if saw]
    else:  # As many items and labels as it had are the best guess.
        left, seen = model.trained_on["labelled"], []
        for item in _shuffled(items)[: model.trained_on["items"]]:
            left -= bool(item.labels)
            seen.append((item, Saw.WORDS if left < 0 else _TAUGHT))
    if 2 * len(seen) < model.trained_on["items"]:
        return None  # It learnt most of what it knows elsewhere.
    hidden = set(map(_picture_key, held_out))
    lessons = [
        Item(
            item.id,
            item.inputs if saw & Saw.WORDS else _pictures(item, model.unworded),
            tuple(label for label in item.labels if saw & Saw.LABELS and label in model.labels),
        )
        for item, saw in seen
        if _picture_key(item) not in hidden
    ]
    return train_like(model.featurizers, lessons, model.options, settings, model.featurizers)


def _saw(model: Model, items: Sequence[Item]) -> NDArray[np.uint8]:
    """A model without a record may have seen anything of the kinds that it knows."""
    if model.seen:
        return model.seen.of(items, model.pictures)
    return np.full(len(items), _TAUGHT if model.spellings else Saw.PICTURE, np.uint8)


def _shuffled(items: Iterable[Item]) -> list[Item]:
    """Put items in an order that is fixed, and says nothing of their folders or words."""
    return sorted(items, key=lambda item: blake2b(item.id.encode(errors="replace")).digest())


def _pictures(item: Item, modalities: Iterable[str]) -> dict[str, Input]:
    return {name: item.inputs[name] for name in modalities if name in item.inputs}


def _picture_key(item: Item) -> int:
    """The same for the copies of a photo, which must be hidden with it."""
    return hash(tuple(v.values.tobytes() for v in item.inputs.values() if isinstance(v, Vector)))


def _words(item: Item) -> dict[str, None]:
    tags = (tag for given in item.inputs.values() for tag in tags_of(given))
    return dict.fromkeys((*item.labels, *tags))
