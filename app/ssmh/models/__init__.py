"""A trained model, which is features and a hasher: training it, its files, their versions."""

from ssmh.models.featurizing import Featurized, featurize

__all__ = ["Featurized", "featurize"]
