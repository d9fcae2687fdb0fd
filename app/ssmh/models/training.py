"""Fitting a model to a data set."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats
from ssmh.datasets import Dataset, Problem, label_matrix
from ssmh.errors import InvalidInput
from ssmh.features import Featurizer, Matrix, choose_featurizer
from ssmh.features.cache import encode_words
from ssmh.features.words.encoders import EVERYDAY_WORDS, keywords
from ssmh.hashing import WordMatrix
from ssmh.items import IMAGE, TEXT, WORDS, Tags
from ssmh.models.featurizing import featurize
from ssmh.models.lexicon import Lexicon
from ssmh.models.model import Model, TrainOptions
from ssmh.models.screening import screen
from ssmh.models.seen import Seen
from ssmh.progress import Progress, silent
from ssmh.settings import Settings


def new_version() -> str:
    """A random name for a new model, such as `c554e2db`."""
    # It starts with a letter, so that no YAML file or spreadsheet takes it for a number.
    return secrets.choice("abcdf") + secrets.token_hex(4)[1:]


def train(
    dataset: Dataset,
    options: TrainOptions,
    settings: Settings,
    progress: Progress = silent,
    *,
    like: Mapping[str, Featurizer] | None = None,
) -> tuple[Model, list[Problem]]:
    """Fit a model, and also list the inputs that had to be left out.

    `like` holds featurizers whose settings are kept, in place of those in `options`.
    """
    hasher = options.hasher()
    featurized = featurize(
        _with_two_modalities(dataset), options.features, settings, progress, like=like
    )
    unworded = [name for name, each in featurized.featurizers.items() if each.vocabulary is None]
    reduces_tags = options.features.tag_pca or options.features.min_tag_count > 1
    if reduces_tags and len(unworded) == len(featurized.featurizers):
        raise InvalidInput(
            "invalid_option",
            "--tag-pca and --min-tag-count act on tags, but the data has ready-made features, "
            "which pass through as they are. Leave the options out, or reduce the arrays first.",
        )
    for modality, column in dataset.columns.items():
        given = isinstance(column, list) and any(value is not None for value in column)
        if given and featurized.problems and not _has_values(featurized.views[modality]):
            raise InvalidInput(
                "nothing_to_learn",
                f"None of the {modality} inputs can be used. The first problem is with "
                f"{featurized.problems[0]}",
            )
    if not any(map(_has_values, featurized.views.values())):
        raise InvalidInput(
            "nothing_to_learn",
            "No item has a picture, tags or features. `ssmh inspect DATA` shows what was read.",
        )
    trained_on = {"items": len(dataset), "labelled": sum(map(bool, dataset.labels))}
    given_views, given_labels = featurized.views, dataset.labels
    dataset, featurized, screening = screen(dataset, featurized, options.features, settings)
    labels, classes = label_matrix(dataset.labels)
    lexicon, words = learn_words(dataset, featurized.featurizers, options.features.min_tag_count)
    everyday = None
    if words:
        words, everyday = with_text_side(words, lexicon, featurized.featurizers, settings, progress)
    hasher.fit(
        featurized.views,
        labels if classes else None,
        labels.any(axis=1),
        progress=progress,
        words=words,
        ids=dataset.ids,
        whole=unworded if options.from_cosine else (),
    )
    model = Model(
        version=new_version(),
        created=_now(),
        options=options,
        trained_on=trained_on,
        classes=classes,
        featurizers=featurized.featurizers,
        hasher=hasher,
        lexicon=lexicon,
        screening=screening,
        everyday=everyday,
    )
    seen = Seen.record(dataset.ids, given_views, model.pictures, given_labels)
    return replace(model, seen=seen), featurized.problems


def cosine_model(
    featurizers: Mapping[str, Featurizer], options: TrainOptions, settings: Settings
) -> Model:
    """Make a model from no data, for these modalities of features and one more of words."""
    worded = WORDS if TEXT in featurizers else TEXT
    every = {**featurizers, worded: choose_featurizer(worded, [], options.features, settings)}
    widths = {name: each.width for name, each in every.items()}
    hasher = options.hasher().start_from_cosine(widths, worded)
    return Model(new_version(), _now(), options, {"items": 0, "labelled": 0}, [], every, hasher)


def learn_words(
    dataset: Dataset, featurizers: Mapping[str, Featurizer], min_count: int
) -> tuple[Lexicon, WordMatrix | None]:
    """The items' words, and which item carries which. None if no modality takes words."""
    sources = tuple(name for name, each in featurizers.items() if each.vocabulary is not None)
    if not sources:
        return Lexicon(), None
    lexicon, carried = Lexicon.learn(dataset, sources, min_count)

    def as_queries(words: NDArray[np.intp]) -> dict[str, Matrix]:
        alone = [Tags({lexicon.spellings[word]: 1.0}) for word in words]
        return {sources[0]: featurizers[sources[0]].transform(alone)}

    return lexicon, WordMatrix(carried, sources, as_queries)


def with_text_side(
    words: WordMatrix,
    lexicon: Lexicon,
    featurizers: Mapping[str, Featurizer],
    settings: Settings,
    progress: Progress,
) -> tuple[WordMatrix, Floats | None]:
    """Add each word's place among the picture features, if a picture-and-text model made them.

    Also gives the places of the everyday words.
    """
    for name, featurizer in featurizers.items():
        if side := featurizer.text_side:
            texts = [*EVERYDAY_WORDS, *lexicon.spellings]
            everyday, meanings = np.split(
                encode_words(side, texts, settings.cache_dir, progress), [len(EVERYDAY_WORDS)]
            )
            return replace(words, paired=name, meanings=keywords(meanings, everyday)), everyday
    return words, None


def _with_two_modalities(dataset: Dataset) -> Dataset:
    """Bare pictures get an empty text modality, which searches by label now and by tag later."""
    if list(dataset.columns) == [IMAGE]:
        return replace(dataset, columns=dataset.columns | {TEXT: [None] * len(dataset)})
    if len(dataset.columns) < 2:
        raise InvalidInput(
            "too_few_modalities",
            f"The data has {', '.join(dataset.columns) or 'no inputs'} and nothing else. "
            "Add pictures or features; `ssmh inspect DATA` shows what was read.",
        )
    return dataset


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _has_values(view: Matrix) -> bool:
    return bool(view.any() if isinstance(view, np.ndarray) else view.nnz)
