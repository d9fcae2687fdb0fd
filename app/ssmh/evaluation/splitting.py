"""A data set as training items and test queries, with features learned from the former alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

from ssmh.arrays import Mask
from ssmh.datasets import Dataset, Problem, label_matrix
from ssmh.datasets.dataset import DATABASE, TEST, TRAIN
from ssmh.errors import InvalidInput, brief
from ssmh.evaluation.protocols import Part
from ssmh.evaluation.words.measuring import WordTraining
from ssmh.evaluation.words.queries import WordSearch, as_columns, find_words, make_word_search
from ssmh.features import FeatureOptions, Matrix
from ssmh.hashing.arrays import Rows
from ssmh.items import TEXT, Worded
from ssmh.models import featurize
from ssmh.models.featurizing import view_of
from ssmh.progress import Progress, silent
from ssmh.settings import Settings

QUERY_SHARE = 0.1  # The share of the items that become queries if the data has no test split.
# Any number that differs from the seeds that choose the labelled rows, so that the two draws are
# independent. Published figures depend on it.
SPLIT_SEED = 1712_03404


@dataclass(frozen=True)
class Split:
    """The featurized parts of a data set.

    `database` is searched in place of the training items, where the data has one. `duplicates`
    counts, by modality, the test items whose features another item has too.
    """

    train: Part
    test: Part
    database: Part | None = None
    problems: list[Problem] = field(default_factory=list)
    duplicates: dict[str, int] = field(default_factory=dict)
    word_search: WordSearch | None = None
    word_training: WordTraining | None = None


def split_dataset(
    dataset: Dataset,
    options: FeatureOptions,
    settings: Settings,
    progress: Progress = silent,
    *,
    query_share: float | None = None,
) -> Split:
    """Featurize a data set and split it.

    The data's own split is kept, unless it has no test items or `query_share` asks for a new draw.
    """
    if len(dataset.columns) < 2:
        raise InvalidInput(
            "too_few_modalities",
            f"Cross-modal search needs two modalities, but the data has {len(dataset.columns)}. "
            "`ssmh inspect DATA` shows what was read.",
        )
    if TEXT not in dataset.columns and (options.tag_pca or options.min_tag_count > 1):
        raise InvalidInput(
            "unknown_modality",
            f"--tag-pca and --min-tag-count act on the modality '{TEXT}', but the data has "
            f"{brief(list(dataset.columns))}. Leave them out, or name the tags with --text-key.",
        )
    source, worded = find_words(dataset)
    train, test, database = _choose_rows(dataset, query_share, worded)
    featurized = featurize(dataset, options, settings, progress, fit_rows=train)
    views, featurizers = dict(featurized.views), featurized.featurizers
    unworded = [name for name, each in featurizers.items() if each.vocabulary is None]
    reduce = _tag_reducer(views[TEXT], train, options) if TEXT in unworded else None
    if reduce:
        views[TEXT] = reduce(views[TEXT])

    def transform(queries: Sequence[Worded]) -> Matrix:
        assert source
        featurizer = featurizers[source]
        if reduce and source in unworded:
            return reduce(as_columns(queries, featurizer.width))
        prepared = enumerate(featurizer.prepare(queries))
        usable = {row: given for row, given in prepared if isinstance(given, Worded)}
        return view_of(featurizer, usable, len(queries))

    labels, classes = label_matrix(dataset.labels)
    whole, word_training = Part(views, labels), None
    if len(unworded) < len(views):
        items = replace(dataset, columns=dataset.columns | {name: views[name] for name in unworded})
        word_training = WordTraining.learn(
            items.take(train), classes, featurizers, options, settings, progress
        )
    parts = whole.take(train), whole.take(test), whole.take(database) if len(database) else None
    # Many items rightly have the same tags, so words do not show that one is a copy.
    duplicates = {name: _count_duplicates(name, *parts) for name in unworded if name != source}
    return Split(
        *parts,
        featurized.problems,
        {name: count for name, count in duplicates.items() if count},
        make_word_search(dataset, whole, train, test, transform),
        word_training,
    )


def _tag_reducer(tags: Matrix, train: Rows, options: FeatureOptions) -> Callable[[Matrix], Matrix]:
    """Return a function that reduces rows of `tags`, (items, tags), fitted on the `train` rows.

    This is `--min-tag-count` and `--tag-pca` for a ready-made matrix, which has no vocabulary.
    """
    kept = None
    if options.min_tag_count > 1:
        kept = np.flatnonzero((tags[train] != 0).sum(axis=0) >= options.min_tag_count)
        tags = tags[:, kept]
        if not tags.shape[1]:
            raise InvalidInput(
                "no_tags",
                f"No tag is on {options.min_tag_count} training items. Lower --min-tag-count.",
            )

    def common(rows: Matrix) -> Matrix:
        return rows if kept is None else rows[:, kept]

    if options.tag_pca is None:
        return common
    tagged = (tags != 0).sum(axis=1) > 0
    learned_from = tags[train[tagged[train]]]
    if options.tag_pca >= min(learned_from.shape):
        raise InvalidInput(
            "tag_pca_too_wide",
            f"--tag-pca is {options.tag_pca}, but it must be below both the number of tags "
            f"({tags.shape[1]:,}) and of tagged training items ({learned_from.shape[0]:,}). "
            "Lower it, or leave it out.",
        )
    wide = "arpack" if sparse.issparse(tags) else "randomized"
    solver = "covariance_eigh" if tags.shape[1] <= 4096 else wide
    reduced = PCA(options.tag_pca, svd_solver=solver, random_state=0).fit(learned_from)

    def reduce(rows: Matrix) -> Matrix:
        rows = common(rows)
        # Centring moves the zero rows, which must go on saying that an item has no tags.
        return (reduced.transform(rows) * ((rows != 0).sum(axis=1) > 0)[:, None]).astype("f4")

    return reduce


def _count_duplicates(modality: str, train: Part, test: Part, database: Part | None) -> int:
    """The test items that have the very features of a training, database or other test item."""
    own = test.fingerprints[modality][test.has(modality)]
    others = [part.fingerprints[modality] for part in (train, database) if part is not None]
    distinct, counts = np.unique(own, return_counts=True)
    return int(np.isin(own, np.concatenate([*others, distinct[counts > 1]])).sum())


def _choose_rows(
    dataset: Dataset, query_share: float | None, worded: Mask
) -> tuple[Rows, Rows, Rows]:
    splits = np.array(dataset.splits)
    labelled = np.array([bool(names) for names in dataset.labels], bool)
    train, test, database = (splits == name for name in (TRAIN, TEST, DATABASE))
    if not train.any():
        train, database = database, train
    train = train | (splits == "")

    if query_share is not None or not test.any():
        # A database split usually repeats the training items, which would then meet their twins.
        pool = (database if database.any() else train) | test
        test = np.zeros_like(pool)
        test[_draw_queries(pool & labelled, pool & worded, query_share or QUERY_SHARE)] = True
        train, database = pool & ~test, np.zeros_like(pool)

    searched = ("database", database) if database.any() else ("training", train)
    for name, rows in (("test", test), searched):
        if not labelled[rows].any() and not worded[test].any():
            raise InvalidInput(
                "no_labels",
                f"The {name} split has no labelled item, and the test split no tags or "
                "captions, so no hit can be judged. Label some, or draw a new split with "
                "--queries.",
            )
    return np.flatnonzero(train), np.flatnonzero(test), np.flatnonzero(database)


def _draw_queries(labelled: Mask, worded: Mask, share: float) -> Rows:
    """Draw a share of the labelled items, and of the unlabelled with words if they are more."""
    groups = [np.flatnonzero(labelled)]
    if len(others := np.flatnonzero(worded & ~labelled)) > len(groups[0]):
        groups.append(others)
    if max(map(len, groups)) < 2:
        raise InvalidInput(
            "no_labels",
            "A hit is judged by its labels, tags or captions, so at least 2 items need them, but "
            f"{labelled.sum()} have a label and {worded.sum()} have words. Label or tag some "
            "items; `ssmh inspect DATA` shows what was read.",
        )
    rng = np.random.default_rng(SPLIT_SEED)
    return np.concatenate(
        [
            rng.choice(rows, min(max(round(share * len(rows)), 1), len(rows) - 1), replace=False)
            for rows in groups
            if len(rows) > 1
        ]
    )
