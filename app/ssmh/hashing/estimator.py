"""The scikit-learn estimator. It stands apart since importing scikit-learn takes a second."""

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ssmh.hashing.hasher import Hasher


class SSMH(Hasher, BaseEstimator):
    """Semi-supervised multimodal hashing: one binary code space for several modalities.

    Parameters
    ----------
    bits : the length of a code, a multiple of 8 from 8 to 1,024.
    solver : "closed-form", or "paper" for the published gradient algorithm.
    tag_weight : how much the closed-form solver ranks by tags beside classes; 0 is classes only.
    fuzzy_labels : whether to learn from the estimated labels of unlabelled items too.
    random_state : the seed. The same seed and data give the same model.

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
