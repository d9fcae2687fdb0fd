"""Which colours a picture has."""

import numpy as np
from numpy.typing import NDArray

from ssmh.features.base import Floats

COLOUR_WIDTH = 125


def colour_features(pixels: NDArray[np.uint8]) -> Floats:
    """The square root of each picture's RGB histogram."""
    bins = (pixels.astype(np.intp) * 5 // 256) @ np.array([25, 5, 1])
    counts = np.array([np.bincount(each.ravel(), minlength=COLOUR_WIDTH) for each in bins])
    return np.sqrt(counts / bins[0].size).astype(np.float32)
