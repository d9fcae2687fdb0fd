"""Telling copies of a picture from its look-alikes, by their thumbnails.

A *sketch* is cheap to search, and suggests candidates. `is_copy` then lays two pictures over each
other and looks for any spot where they differ. So it is far stricter than `is_same_picture`, which
has to forgive a retouch. The constants were chosen on Corel5k's training photos.
"""

import io
import re
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import gaussian_filter, uniform_filter

from ssmh.arrays import Floats
from ssmh.features.pictures.decoding import THUMBNAIL_SIDE

Box = NDArray[np.float64]
"""Two corners as `(2, 2)`, in shares of a picture's width and height."""

VIEWS: Box = np.array(
    [[[margin, margin], [1 - margin, 1 - margin]] for margin in (0, 0.05, 0.1)]
    + [[[x, y], [x + 0.9, y + 0.9]] for x in (0, 0.1) for y in (0, 0.1)]
)
"""A sketch shows the whole picture, and then some likely crops."""
WAVES, COLOUR_WAVES = 7, 3  # The lowest frequencies that a view keeps, in each direction.
WIDTH = WAVES**2 + 2 * COLOUR_WAVES**2
MIN_COSINE = 0.78  # Between a copy and the nearest view of its original.
MIN_SHARE = 0.7  # The least share of the width and of the height that a crop may keep.
MIN_SIDE = 16  # Pixels.
BLANK = 3  # A picture whose brightness varies by fewer levels than this is nobody's copy.
SPOT, MAX_DIFFERENCE = 7, 0.45  # No square of so many pixels differs by this share of its contrast,
MAX_COLOUR = 20  # nor in colour by so many levels.
_STEPS = ((12, 0.6), (16, 0.75), (24, 0.85), (32, 0.9), (64, 0.9), (96, 0.9))
"""For each step of aligning, the side in pixels, and the correlation below which it gives up."""
_SIDE = 40  # Pixels, of the picture that a sketch is made from. Each view starts on a whole one.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def opened(jpeg: bytes, draft: int = THUMBNAIL_SIDE) -> Image.Image | None:
    """Decode a thumbnail, with sides down to `draft`. None if it is broken or tiny."""
    try:
        image: Image.Image = Image.open(io.BytesIO(jpeg), formats=["JPEG"])
        image.draft(None, (draft, draft))
        image = image.convert("RGB")
    except (OSError, ValueError, Image.DecompressionBombError):
        return None
    return image if min(image.size) >= MIN_SIDE else None


def original_size(image: Image.Image) -> tuple[int, int] | None:
    """The pixels and the bytes of a thumbnail's original, if `decoding` has recorded them."""
    found = re.fullmatch(rb"(\d{1,12}) pixels, (\d{1,12}) bytes", image.info.get("comment", b""))
    return (int(found[1]), int(found[2])) if found else None


def sketch(jpeg: bytes) -> bytes:
    """Describe a thumbnail's layout as `(views, WIDTH)` of int8. A blank one gets no bytes."""
    if not (image := opened(jpeg, draft=_SIDE)):
        return b""
    small = image.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR).convert("YCbCr")
    planes = np.asarray(small, np.float32).transpose(2, 0, 1)
    if planes[0].std() < BLANK:
        return b""
    across, down = _cosines()
    waves = down @ (planes - planes.mean(axis=(1, 2), keepdims=True)) @ across.mT
    # Photos have most of their power in a few long waves, which would make all skies alike.
    waves *= np.sqrt(np.hypot(*np.ogrid[:WAVES, :WAVES]))
    parts = waves[:, 0], 2 * waves[:, 1:, :COLOUR_WAVES, :COLOUR_WAVES]
    rows = np.hstack([part.reshape(len(VIEWS), -1) for part in parts])
    rows = np.sign(rows) * (np.abs(rows) / (np.abs(rows).max(axis=1, keepdims=True) + 1e-9)) ** 0.7
    return np.rint(127 * rows).astype(np.int8).tobytes()


@cache
def _cosines() -> Floats:
    """Each view's cosine transform along x and along y, as `(2, views, 1, WAVES, _SIDE)`."""
    starts, ends = VIEWS.transpose(1, 2, 0)[..., None, None, None]
    places = ((np.arange(_SIDE) + 0.5) / _SIDE - starts) / (ends - starts)
    return np.cos(np.pi * np.arange(WAVES)[:, None] * places) * ((places > 0) & (places < 1))


def is_copy(first: Image.Image, second: Image.Image, view: int) -> bool:
    """True if both are one picture, resized, recompressed, brightened or lightly cropped.

    `second` is expected near that one of the `VIEWS` of `first`.
    """
    if not (boxes := _align(first.convert("L"), second.convert("L"), VIEWS[view])):
        return False
    pairs = list(zip((first, second), boxes, strict=True))
    width, height = np.min([(box[1] - box[0]) * image.size for image, box in pairs], axis=0)
    parts = (_part(image, box, (round(width), round(height))) for image, box in pairs)
    # Brightening loses the highlights, so only the darker one can predict the other.
    dark, light = sorted((gaussian_filter(part, (0.7, 0.7, 0)) for part in parts), key=np.mean)
    errors = _toned(dark, light) - light
    grey, grey_errors = light @ _LUMA, errors @ _LUMA
    colour_errors = uniform_filter(errors - grey_errors[..., None], (11, 11, 0))
    differences, contrasts = _spread(grey_errors, 0), _spread(grey, uniform_filter(grey, SPOT))
    # A spot may differ more if it has edges, if all spots differ, and if the tone was changed.
    noise = min(4 * float(np.median(differences)), 12)
    toning = light.mean() - dark.mean() + abs(light.std() - dark.std())
    allowed = MAX_DIFFERENCE * (contrasts + 4 + noise + toning)
    return bool((differences < allowed).all() and np.abs(colour_errors).max() < MAX_COLOUR)


def _spread(values: Floats, means: Floats | int) -> Floats:
    """The root mean square about `means` in each spot that lies inside the picture."""
    inside = slice(SPOT // 2, -(SPOT // 2))
    return np.sqrt(np.maximum(uniform_filter(values**2, SPOT) - means**2, 0))[inside, inside]


def _toned(source: Floats, target: Floats) -> Floats:
    """Map each level of `source` to the mean that `target` has there, alike in all channels."""
    bins = (source // 8).astype(np.intp).ravel()
    counts, before, after = (np.bincount(bins, v) for v in (None, source.ravel(), target.ravel()))
    used = counts > 0
    curve = before[used] / counts[used], after[used] / counts[used]
    return np.interp(source, *curve).astype(np.float32)


def _align(first: Image.Image, second: Image.Image, guess: Box) -> tuple[Box, Box] | None:
    """Find a box in each grey picture so that both show the same, by Gauss-Newton steps."""
    start, size = guess[0], guess[1] - guess[0]  # Where `second` lies on `first`.
    for side, least in _STEPS:
        if not (boxes := _overlap(start, size)):
            return None
        one, other = (
            _standard(_part(image, box, (side, side)))
            for image, box in zip((first, second), boxes, strict=True)
        )
        if (one * other).mean() < least:
            return None
        down, across = np.gradient((one + other) * side / 2)
        places = (np.arange(side, dtype=np.float32) + 0.5) / side
        # The last three take up the change of tone.
        terms = across, down, across * places, down * places[:, None], one, one**2, one**0
        columns = np.reshape(terms, (len(terms), -1)).astype(float)
        normal = columns @ columns.T + 1e-3 * np.eye(len(terms))
        shift, growth = np.linalg.solve(normal, columns @ other.ravel())[:4].reshape(2, 2)
        corner, end = boxes[0]
        start = corner + (start - corner) * (1 + growth) + shift * (end - corner)
        size = size * (1 + growth)
    return _overlap(start, size)


def _overlap(start: Box, size: Box) -> tuple[Box, Box] | None:
    """The shared part as a box of each picture, unless it is too little of either."""
    box = np.clip([start, start + size], 0, 1)
    if (box[1] - box[0] < MIN_SHARE * np.maximum(size, 1)).any():
        return None
    return box, np.clip((box - start) / size, 0, 1)


def _part(image: Image.Image, box: Box, size: tuple[int, int]) -> Floats:
    (left, top), (right, bottom) = box * image.size
    part = image.resize(size, Image.Resampling.BICUBIC, (left, top, right, bottom))
    return np.asarray(part, np.float32)


def _standard(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() + 1e-6)
