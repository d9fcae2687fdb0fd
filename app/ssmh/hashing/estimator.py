"""The scikit-learn estimator. It stands apart since importing scikit-learn takes a second."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ssmh.errors import InvalidInput
from ssmh.hashing.arrays import count_items, present, take
from ssmh.hashing.hasher import Hasher
from ssmh.hashing.labels import read_labels
from ssmh.hashing.metrics import accuracy


class SSMH(Hasher, BaseEstimator):
    """Semi-supervised multimodal hashing: one binary code space for several modalities.

    Parameters
    ----------
    bits : the length of a code, a multiple of 8 from 8 to 1,024.
    solver : "closed-form", or "paper" for the published gradient algorithm.
    tag_weight : how much the closed-form solver ranks by tags beside classes; 0 is classes only.
    fuzzy_labels : whether to learn from the estimated labels of unlabelled items too.
    random_state : the seed. The same seed and data give the same model.
    alpha, gamma : the paper solver's weights of the labels, and of orthogonality.
    step_size, max_iter : the size and the number of its gradient steps.
    modalities : each modality's number of columns, by name. With it, one matrix of all modalities
        side by side can stand for the dict of them, as scikit-learn's model selection needs.

    Attributes
    ----------
    classes_ : the classes found, or the column numbers of a label matrix.
    widths_ : each modality's number of features, by name.
    tag_modalities_ : the names of the modalities that were treated as tags.
    quality_ : held-out MAP beside chance, by classes and by words; None if both are too few.
    estimated_labels_ : (items, classes) in [0, 1]; the given labels where there are any.
    memberships_ : (items, modalities); each modality's share in an item's estimate.
    """

    _not_fitted = NotFittedError

    def transform(self, views: Any) -> NDArray[np.int8]:
        """The codes as -1 and 1, (items, bits), as papers write them. `encode` packs them."""
        return 2 * np.unpackbits(self.encode(views), axis=1).astype(np.int8) - 1

    def score(self, views: Any, labels: Any) -> float:
        """The MAP by Hamming distance of the protocol `unseen`, averaged over the directions.

        Each labelled item searches the others, which are encoded from another modality alone.
        """
        checked = self._read(views)
        given = read_labels(labels, None, count_items(checked))[0]
        rows = {name: np.flatnonzero(present(m) & given.known) for name, m in checked.items()}
        codes = {n: self.encode(take({n: checked[n]}, own)) for n, own in rows.items() if len(own)}
        maps = []
        for asking, searched in permutations(codes, 2):
            queries, items = rows[asking], rows[searched]
            own = np.where(np.isin(queries, items), items.searchsorted(queries), -1)
            marks = given.matrix[queries], given.matrix[items]
            maps.append(accuracy(codes[asking], codes[searched], *marks, own_rows=own).map)
        if not maps:
            raise InvalidInput(
                "no_queries", "A score needs labelled items in two modalities. Pass more of them."
            )
        return float(np.mean(maps))
