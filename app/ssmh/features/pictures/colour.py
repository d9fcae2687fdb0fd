"""Which colours a picture has, where they lie, and how sharply they change.

Colours are described by lightness, red against green, and yellow against blue. Histograms share
each pixel between its neighbouring bins, so that recompressing a picture barely moves them, and are
square-rooted, so that a large plain area does not drown out the rest.

The features and their weights were chosen on 900 validation photos of Corel5k's training part.
Stored vectors depend on every number here, so a change needs a new signature in `gist.py`.
"""

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats

_OPPONENT = (np.array([[0.299, 0.587, 0.114], [1, -1, 0], [0.5, 0.5, -1]]) / 255).astype(np.float32)
_LIGHTNESS_BINS = 5
_HUE_BINS = 7
_CONTRAST_BINS = 10
_GRID = 4

COLOUR_WIDTH = _LIGHTNESS_BINS * _HUE_BINS**2 + 3 * _CONTRAST_BINS + 3 * _GRID**2


def opponent_planes(pixels: NDArray[np.uint8]) -> Floats:
    """Turn RGB (height, width, 3) into (3, height, width): lightness and two colour planes.

    Lightness runs from 0 to 1, and the colours from -1 to 1.
    """
    planes = _OPPONENT @ pixels.reshape(-1, 3).T.astype(np.float32)
    return planes.reshape(3, *pixels.shape[:2])


def colour_features(planes: Floats) -> Floats:
    """Describe `opponent_planes` by (COLOUR_WIDTH,), weighted to suit a unit texture vector."""
    return np.concatenate([0.4 * _palette(planes), 0.3 * _contrast(planes), 0.15 * _layout(planes)])


def _palette(planes: Floats) -> Floats:
    """A joint histogram. Its bins are finest near grey, where most of a photo's colours lie."""
    lightness, *hues = planes[:, ::2, ::2].reshape(3, -1)
    red, yellow = (_shares(np.arcsinh(hue / 0.05) / 6.6 + 0.5, _HUE_BINS) for hue in hues)
    colours = (red[:, None] * yellow).reshape(_HUE_BINS**2, -1)
    return np.sqrt(_shares(lightness, _LIGHTNESS_BINS) @ colours.T / len(lightness)).ravel()


def _contrast(planes: Floats) -> Floats:
    """For each plane, a histogram of the steps between neighbouring pixels, on a log scale."""
    corner = planes[:, :-1, :-1]
    steps = np.abs(planes[:, 1:, :-1] - corner) + np.abs(planes[:, :-1, 1:] - corner)
    levels = np.log2(1 + steps.reshape(3, -1) / 0.01) / 6
    return np.sqrt([_shares(plane, _CONTRAST_BINS).mean(axis=1) for plane in levels]).ravel()


def _layout(planes: Floats) -> Floats:
    """The mean colour of each cell of a grid. Lightness varies most, so it counts half."""
    cell = planes.shape[1] // _GRID
    means = planes.reshape(3, _GRID, cell, _GRID, cell).mean(axis=(2, 4))
    means[0] = (means[0] - 0.5) / 2
    return means.ravel()


def _shares(values: Floats, bins: int) -> Floats:
    """(bins, values): each value's share in bins whose centres run evenly from 0 to 1."""
    centres = np.arange(bins, dtype=np.float32)[:, None]
    return np.maximum(1 - np.abs(values.clip(0, 1) * (bins - 1) - centres), 0)
