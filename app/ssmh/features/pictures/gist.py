"""The picture features that need no network: GIST, and a description of colours.

GIST (Oliva and Torralba, 2001) is the energy of oriented filters over a grid, by FFT.

The colour features tell which colours a picture has, where they lie, and how sharply they change.
Colours are described by lightness, red against green, and yellow against blue. Histograms share
each pixel between its neighbouring bins, so that recompressing a picture barely moves them, and are
square-rooted, so that a large plain area does not drown out the rest.

The features and their weights were chosen on 900 validation photos of Corel5k's training part.

Stored vectors depend on every number in this module, so a change needs a new `signature`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import fft

from ssmh.arrays import Floats
from ssmh.features.pictures.decoding import scaled

SIDE = 64  # Pixels. A small picture keeps the FFTs cheap.
SCALES = 4  # 4 scales and 8 orientations on a 4 x 4 grid are the usual setting, with 512 values.
ORIENTATIONS = 8
GRID = 4
GIST_WIDTH = SCALES * ORIENTATIONS * GRID * GRID

_MARGIN = 8  # Mirrored pixels, which keep the FFT from joining opposite edges.
_PADDED = SIDE + 2 * _MARGIN
_FLOOR = 1e-4  # A blank picture gives this, not rounding noise.

_OPPONENT = (np.array([[0.299, 0.587, 0.114], [1, -1, 0], [0.5, 0.5, -1]]) / 255).astype(np.float32)
_LIGHTNESS_BINS = 5
_HUE_BINS = 7
_CONTRAST_BINS = 10
COLOUR_WIDTH = _LIGHTNESS_BINS * _HUE_BINS**2 + 3 * _CONTRAST_BINS + 3 * GRID**2


class Gist:
    """The 512 values of grey GIST, which the SSMH paper uses. It is an `Extractor`."""

    name = "gist"
    title = "GIST"
    signature = "gist/1"
    width = GIST_WIDTH
    size = (SIDE, SIDE)
    text_side = uncropped = None

    def load(self) -> None:
        """There is nothing to load."""

    def prepare(self, image: Image.Image) -> NDArray[np.uint8]:
        return scaled(image, self.size)

    def extract(self, pixels: Sequence[NDArray[np.uint8]]) -> Floats:
        return gist(np.array([255 * _opponent_planes(picture)[0] for picture in pixels]))

    def to_config(self) -> dict[str, Any]:
        return {"type": self.name, "signature": self.signature}


class ColourGist(Gist):
    """GIST beside a description of the picture's colours."""

    name = "colour-gist"
    title = "colour GIST"
    signature = "colour-gist/1"
    width = GIST_WIDTH + COLOUR_WIDTH

    def extract(self, pixels: Sequence[NDArray[np.uint8]]) -> Floats:
        # The offset keeps the compression noise of a plain picture from passing as its texture.
        energy = super().extract(pixels) + 0.002
        texture = np.sqrt(energy / energy.sum(axis=1, keepdims=True))
        colours = np.array([_colour_features(_opponent_planes(picture)) for picture in pixels])
        return np.hstack([texture, colours])


def gist(grey: Floats) -> Floats:
    """Turn grey (pictures, SIDE, SIDE), from 0 to 255, into (pictures, GIST_WIDTH).

    The values are ordered by scale, orientation, row and column.
    """
    margins = ((0, 0), (_MARGIN, _MARGIN), (_MARGIN, _MARGIN))
    spectra = fft.fft2(_even_contrast(np.pad(grey, margins, mode="symmetric")))
    energy = np.array([_energy(spectrum) for spectrum in spectra])
    return np.maximum(energy.reshape(len(grey), GIST_WIDTH), _FLOOR)


def _even_contrast(grey: Floats) -> Floats:
    """Remove slow changes of light, and divide by the local contrast."""
    light = np.log1p(grey)
    detail = light - _blur(light)
    contrast: Floats = np.sqrt(np.abs(_blur(detail * detail))) + np.float32(0.2)
    return detail / contrast


def _blur(planes: Floats) -> Floats:
    """A Gaussian that halves the amplitude at 4 cycles per picture."""
    radius, _ = _frequencies()
    gain = 0.5 ** ((radius[:, : _PADDED // 2 + 1] * SIDE / 4) ** 2)
    return fft.irfft2(fft.rfft2(planes) * gain)


def _energy(spectrum: NDArray[np.complex64]) -> Floats:
    """Each filter's mean magnitude in each cell. One picture's responses fit the CPU's cache."""
    inside = slice(_MARGIN, _MARGIN + SIDE)
    rows = fft.ifft(spectrum * _filters(), axis=1, overwrite_x=True)[:, inside]
    magnitude = np.abs(fft.ifft(rows, axis=2, overwrite_x=True)[:, :, inside])
    cell = SIDE // GRID
    strips = magnitude.reshape(-1, GRID, cell, SIDE).sum(axis=2)
    return strips.reshape(-1, GRID, GRID, cell).sum(axis=3) / cell**2


@cache
def _filters() -> Floats:
    """Gabor-like transfer functions: Gaussian in frequency and in angle, (filters, side, side)."""
    radius, angle = _frequencies()
    bank = []
    for scale in range(SCALES):
        peak = 0.3 / 1.85**scale  # Cycles per pixel.
        for orientation in range(ORIENTATIONS):
            turn = (angle + np.pi * orientation / ORIENTATIONS + np.pi) % (2 * np.pi) - np.pi
            bank.append(np.exp(-3.5 * (radius / peak - 1) ** 2 - 2 * np.pi * turn**2))
    gains = np.array(bank, dtype=np.float32)
    gains[gains < 1e-6] = 0  # Denormal numbers would slow the FFT down.
    return gains


@cache
def _frequencies() -> tuple[Floats, Floats]:
    """The radius, in cycles per pixel, and the angle of each entry of a spectrum."""
    axis = fft.fftfreq(_PADDED).astype(np.float32)
    across, down = np.meshgrid(axis, axis)
    return np.hypot(across, down), np.arctan2(down, across)


def _opponent_planes(pixels: NDArray[np.uint8]) -> Floats:
    """Turn RGB (height, width, 3) into (3, height, width): lightness and two colour planes.

    Lightness runs from 0 to 1, and the colours from -1 to 1.
    """
    planes = _OPPONENT @ pixels.reshape(-1, 3).T.astype(np.float32)
    return planes.reshape(3, *pixels.shape[:2])


def _colour_features(planes: Floats) -> Floats:
    """Describe `_opponent_planes` by (COLOUR_WIDTH,), weighted to suit a unit texture vector."""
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
    cell = planes.shape[1] // GRID
    means = planes.reshape(3, GRID, cell, GRID, cell).mean(axis=(2, 4))
    means[0] = (means[0] - 0.5) / 2
    return means.ravel()


def _shares(values: Floats, bins: int) -> Floats:
    """(bins, values): each value's share in bins whose centres run evenly from 0 to 1."""
    centres = np.arange(bins, dtype=np.float32)[:, None]
    return np.maximum(1 - np.abs(values.clip(0, 1) * (bins - 1) - centres), 0)
