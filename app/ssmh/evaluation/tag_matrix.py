"""`--min-tag-count` and `--tag-pca` for a ready-made tag matrix, which has no vocabulary."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

from ssmh.errors import InvalidInput
from ssmh.features import FeatureOptions, Matrix
from ssmh.hashing.arrays import Rows


def tag_reducer(tags: Matrix, train: Rows, options: FeatureOptions) -> Callable[[Matrix], Matrix]:
    """Return a function that reduces rows of `tags`, (items, tags), fitted on the `train` rows."""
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
