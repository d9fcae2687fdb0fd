"""GIST (Oliva and Torralba, 2001): the energy of oriented filters over a grid, by FFT.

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
from ssmh.features.pictures.colour import COLOUR_WIDTH, colour_features, opponent_planes
from ssmh.features.pictures.decoding import scaled

SIDE = 64  # Pixels. A small picture keeps the FFTs cheap.
SCALES = 4  # 4 scales and 8 orientations on a 4 x 4 grid are the usual setting, with 512 values.
ORIENTATIONS = 8
GRID = 4
GIST_WIDTH = SCALES * ORIENTATIONS * GRID * GRID

_MARGIN = 8  # Mirrored pixels, which keep the FFT from joining opposite edges.
_PADDED = SIDE + 2 * _MARGIN
_FLOOR = 1e-4  # A blank picture gives this, not rounding noise.


class Gist:
    """The 512 values of grey GIST, which the SSMH paper uses. It implements `Extractor`."""

    name = "gist"
    title = "GIST"
    signature = "gist/1"
    width = GIST_WIDTH
    size = (SIDE, SIDE)
    text_side = None

    @property
    def origins(self) -> frozenset[str]:
        return frozenset({self.signature})

    def load(self) -> None:
        """There is nothing to load."""

    def prepare(self, image: Image.Image) -> NDArray[np.uint8]:
        return scaled(image, self.size)

    def extract(self, pixels: Sequence[NDArray[np.uint8]]) -> Floats:
        return gist(np.array([255 * opponent_planes(picture)[0] for picture in pixels]))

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
        colours = np.array([colour_features(opponent_planes(picture)) for picture in pixels])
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
