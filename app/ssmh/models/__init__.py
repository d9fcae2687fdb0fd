"""A trained model, which is features and a hasher: training it, its files, their versions."""

from ssmh.models.featurizing import Featurized, featurize
from ssmh.models.model import Model, TrainOptions
from ssmh.models.store import ModelStore
from ssmh.models.training import new_version, train

__all__ = ["Featurized", "Model", "ModelStore", "TrainOptions", "featurize", "new_version", "train"]
