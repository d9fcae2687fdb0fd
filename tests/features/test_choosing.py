import numpy as np
import pytest

from ssmh.errors import InvalidInput
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.items import Vector
from ssmh.settings import Settings

GIST = FeatureOptions(image_features="gist")


@pytest.mark.parametrize("as_column", [np.asarray, lambda rows: list(map(Vector, rows))])
def test_ready_made_vectors_are_taken_for_the_named_extractors_if_they_fit(as_column):
    def kinds(modality, width, options):
        column = as_column(np.ones((3, width), np.float32))
        return choose_featurizer(modality, column, options, Settings()).kinds

    assert kinds("image", 512, GIST) == ("picture", "features")
    assert kinds("text", 512, GIST) == kinds("image", 835, FeatureOptions()) == ("features",)
    with pytest.raises(InvalidInput, match="have 384 values, but GIST gives 512"):
        kinds("image", 384, GIST)
