"""Keeping out of a model the labels and tags that its inputs do not predict.

A folder named after a trip or a phone says nothing of what its photos show. A model that learned it
would only memorise its members. Such a word is still carried, so it finds and filters its items.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from scipy.sparse import csr_array

from ssmh.datasets import Dataset, label_matrix
from ssmh.datasets.dataset import Column
from ssmh.features import FeatureOptions
from ssmh.features.words.carried import word_key
from ssmh.hashing.predictability import predictability
from ssmh.items import Input, Item, Tags, Words, captions_of, words_input
from ssmh.models.featurizing import Featurized, featurize
from ssmh.models.lexicon import Lexicon
from ssmh.settings import Settings

CLASS_GAP, PAIRED_CLASS_GAP = 1.25, 2.25
"""A label that surely stands out by less than this is no class. It would make its items count as
labelled, and so as examples against every class that a person adds, which a tag does not. Under a
picture-and-text model any subject stands out by far more, and a trip by about 1."""


@dataclass(frozen=True)
class Screening:
    """What held-out training items showed.

    A *skill* is the share of the variance of the learned classes, or words, that the pictures
    explain. Items without any count too, so a few examples give little skill.
    """

    labels: list[str] = field(default_factory=list)  # Those that were left out.
    tags: list[str] = field(default_factory=list)
    classified: int = 0  # The items that have one of the other labels.
    class_skill: float = 0.0
    word_skill: float = 0.0
    words_per_item: float = 1.0  # Among the items that have any.

    @property
    def left_out(self) -> set[str]:
        """The keys of the labels and tags that were left out."""
        return set(map(word_key, (*self.labels, *self.tags)))


def screen(
    dataset: Dataset, featurized: Featurized, options: FeatureOptions, settings: Settings
) -> tuple[Dataset, Featurized, Screening]:
    """Return the data without its unpredictable labels and tags, and what was found."""
    worded = {name: f for name, f in featurized.featurizers.items() if f.vocabulary is not None}
    pictures = {name: view for name, view in featurized.views.items() if name not in worded}
    lexicon, carried = Lexicon.learn(dataset, worded, options.min_tag_count)
    of_words = predictability(pictures, carried)
    useless = of_words.useless()
    if tags := list(compress(lexicon.tags, useless)):
        keys = set(map(word_key, tags))
        columns: dict[str, Column] = {
            name: [_without(given, keys) for given in column]
            for name, column in dataset.columns.items()
            if name in worded and isinstance(column, list)
        }
        again = featurize(replace(dataset, columns=columns), options, settings, like=worded)
        dataset = replace(dataset, columns=dataset.columns | columns)
        featurized = Featurized(
            featurized.featurizers | again.featurizers,
            featurized.views | again.views,
            featurized.problems,
        )

    matrix, classes = label_matrix(dataset.labels)
    marks = csr_array(matrix)
    of_labels = predictability(featurized.views, marks)
    is_paired = any(each.text_side for each in featurized.featurizers.values())
    weak = of_labels.useless() | of_labels.surely_below(
        PAIRED_CLASS_GAP if is_paired else CLASS_GAP
    )
    labels = list(compress(classes, weak))
    counts = (carried > 0) @ (~useless).astype(np.float32)
    screening = Screening(
        labels,
        tags,
        int(np.count_nonzero(marks @ ~weak)),
        round(predictability(pictures, marks).skill(~weak), 4),
        round(of_words.skill(~useless), 4),
        round(float(counts[counts > 0].mean()), 4) if counts.any() else 1.0,
    )
    dropped = set(labels)
    kept = [tuple(label for label in own if label not in dropped) for own in dataset.labels]
    return replace(dataset, labels=kept), featurized, screening


def without_words(item: Item, keys: Collection[str]) -> Item:
    """The item without the labels and tags that have these keys."""
    inputs = {name: _without(given, keys) or given for name, given in item.inputs.items()}
    labels = tuple(name for name in item.labels if word_key(name) not in keys)
    return replace(item, inputs=inputs, labels=labels)


def _without(given: Input | None, keys: Collection[str]) -> Input | None:
    if not isinstance(given, Tags | Words):
        return given
    weights = {tag: weight for tag, weight in given.weights.items() if word_key(tag) not in keys}
    return words_input(weights, captions_of(given))
