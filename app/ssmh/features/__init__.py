"""Pictures, tags and sentences to rows of features. docs/features.md is the manual."""

from ssmh.features.base import FeatureOptions, Featurizer, Matrix
from ssmh.features.choosing import choose_featurizer, load_featurizer
from ssmh.features.words.spelling import clean_tags, fold
from ssmh.features.words.vocabulary import Vocabulary

__all__ = [
    "FeatureOptions",
    "Featurizer",
    "Matrix",
    "Vocabulary",
    "choose_featurizer",
    "clean_tags",
    "fold",
    "load_featurizer",
]
