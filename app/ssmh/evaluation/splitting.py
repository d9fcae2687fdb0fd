"""A data set as training items and test queries, with features learned from the former alone."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

from ssmh.datasets import Dataset, Problem, label_matrix
from ssmh.datasets.dataset import DATABASE, TEST, TRAIN
from ssmh.errors import InvalidInput, brief
from ssmh.evaluation.metrics import Rows
from ssmh.evaluation.protocols import Part
from ssmh.features import FeatureOptions, Matrix
from ssmh.items import TEXT
from ssmh.models import featurize
from ssmh.progress import Progress, silent
from ssmh.settings import Settings

QUERY_SHARE = 0.1
# Apart from the seeds that choose the labelled rows, so that the two draws are independent.
SPLIT_SEED = 1712_03404


@dataclass(frozen=True)
class Split:
    """`database` is searched in place of the training items, where the data has one."""

    train: Part
    test: Part
    database: Part | None = None
    problems: list[Problem] = field(default_factory=list)


def split_dataset(
    dataset: Dataset,
    options: FeatureOptions,
    settings: Settings,
    progress: Progress = silent,
    *,
    query_share: float | None = None,
) -> Split:
    """Keep the data's own split, or draw `query_share` of its labelled items as queries."""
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
    train, test, database = _choose_rows(dataset, query_share)
    featurized = featurize(dataset, options, settings, progress, fit_rows=train)
    views = dict(featurized.views)
    if TEXT in views and featurized.featurizers[TEXT].vocabulary is None:
        views[TEXT] = _reduce_tags(views[TEXT], train, options)
    whole = Part(views, label_matrix(dataset.labels)[0])
    return Split(
        whole.take(train),
        whole.take(test),
        whole.take(database) if len(database) else None,
        featurized.problems,
    )


def _choose_rows(dataset: Dataset, query_share: float | None) -> tuple[Rows, Rows, Rows]:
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
        test[_draw_queries(np.flatnonzero(pool & labelled), query_share or QUERY_SHARE)] = True
        train, database = pool & ~test, np.zeros_like(pool)

    searched = ("database", database) if database.any() else ("training", train)
    for name, rows in (("test", test), searched):
        if not labelled[rows].any():
            raise InvalidInput(
                "no_labels",
                f"The {name} split has no labelled item, and a hit is judged by its labels. "
                "Label some, or draw a new split with --queries.",
            )
    return np.flatnonzero(train), np.flatnonzero(test), np.flatnonzero(database)


def _draw_queries(labelled: Rows, share: float) -> Rows:
    if len(labelled) < 2:
        raise InvalidInput(
            "no_labels",
            f"A hit is judged by its labels, so at least 2 items need one, but {len(labelled)} "
            "have. Label some items; `ssmh inspect DATA` shows what was read.",
        )
    count = min(max(round(share * len(labelled)), 1), len(labelled) - 1)
    return np.random.default_rng(SPLIT_SEED).choice(labelled, count, replace=False)


def _reduce_tags(tags: Matrix, train: Rows, options: FeatureOptions) -> Matrix:
    """Apply the minimum count and PCA to a ready-made tag matrix, which has no vocabulary."""
    if options.min_tag_count > 1:
        tags = tags[:, np.flatnonzero((tags[train] != 0).sum(axis=0) >= options.min_tag_count)]
        if not tags.shape[1]:
            raise InvalidInput(
                "no_tags",
                f"No tag is on {options.min_tag_count} training items. Lower --min-tag-count.",
            )
    if options.tag_pca is None:
        return tags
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
    # Centring moves the zero rows, which must go on saying that an item has no tags.
    return (reduced.transform(tags) * tagged[:, None]).astype(np.float32)
