"""Whether two thumbnails show one picture, which may have been saved again or retouched."""

import io
from collections.abc import Iterator

import numpy as np
from PIL import Image

from ssmh.arrays import Floats

SIDE = 24  # Pixels. Pictures are compared at this size, where small retouches vanish.
# The least correlation of edges between copies. It was chosen on the first 1,000 of Corel5k's
# photos, and docs/quality.md has the figures on the others.
MIN_CORRELATION = 0.72
MIN_SHARE = 0.6  # The least share of the width and of the height that a crop may keep.
# The rest are in levels out of 255. A picture whose mean edge is fainter than this is blank.
FLAT = 1.5
SAME_COLOUR = 40  # Two blank pictures are the same if no channel differs by this much.
COLOURFUL = 25  # A pixel nearer to grey than this has no hue to compare.


def is_same_picture(old: bytes, new: bytes) -> bool:
    """True if `new` is `old` resized, recompressed, toned, marked, turned, mirrored or cropped."""
    if old == new:
        return True
    try:
        first, second = (
            Image.open(io.BytesIO(jpeg), formats=["JPEG"]).convert("YCbCr") for jpeg in (old, new)
        )
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
    whole = [_small(each) for each in (first, second)]
    if max(np.abs(_edges(each)).mean() for each in whole) < FLAT:
        return bool(np.abs((whole[0] - whole[1]).mean(axis=(0, 1))).max() < SAME_COLOUR)
    return any(
        _edge_correlation(one, other) >= MIN_CORRELATION and _colours_agree(one, other)
        for one, other in _alignments(first, second)
    )


def _alignments(first: Image.Image, second: Image.Image) -> Iterator[tuple[Floats, Floats]]:
    """Pairs of small pictures, of which one pair coincides if the pictures are the same."""
    old, new = _small(first), _small(second)
    for turns in range(4):
        yield np.rot90(old, turns), new
        yield np.rot90(old[:, ::-1], turns), new
    yield _best_crop(first, new), new
    yield old, _best_crop(second, old)  # A crop that was undone.


def _best_crop(image: Image.Image, wanted: Floats) -> Floats:
    """The part of a picture that is most like `wanted`: the best of a grid, then nudged."""
    size = np.array(2 * image.size)
    grey, target = image.getchannel(0), wanted[..., :1]

    def fit(box: tuple[float, ...]) -> float:
        return _edge_correlation(_small(grey, tuple(size * box)), target)

    spans = [(0.0, 1.0)] + [
        (start, start + share)
        for share in (0.9, 0.8, 0.7, MIN_SHARE)
        for start in np.linspace(0, 1 - share, 3 if share > 0.75 else 5)
    ]
    best = max(((x0, y0, x1, y1) for x0, x1 in spans for y0, y1 in spans), key=fit)
    for step in (0.03, 0.03, 0.02, 0.02, 0.01, 0.01):
        nudged = np.clip(best + step * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)]), 0, 1)
        best = max(map(tuple, nudged), key=fit)
    return _small(image, tuple(size * best))


def _small(image: Image.Image, box: tuple[float, ...] | None = None) -> Floats:
    """Resize a picture, or a box within it, to (SIDE, SIDE, channels)."""
    small = image.resize((SIDE, SIDE), Image.Resampling.BILINEAR, box)  # type: ignore[arg-type]
    return np.atleast_3d(np.asarray(small, np.float32))


def _edges(picture: Floats) -> Floats:
    """Steps in brightness, which toning keeps."""
    grey = picture[..., 0]
    return np.concatenate([np.diff(grey, axis=0).ravel(), np.diff(grey, axis=1).ravel()])


def _edge_correlation(one: Floats, other: Floats) -> float:
    """The correlation of their edges. A root keeps a few strong ones, or a mark, from deciding."""
    first, second = (np.sign(edges) * np.sqrt(np.abs(edges)) for edges in map(_edges, (one, other)))
    return _cosine(first - first.mean(), second - second.mean())


def _colours_agree(one: Floats, other: Floats) -> bool:
    """Where both have colour, the hues are not far apart: a red disc is no copy of a blue one."""
    first, second = one[..., 1:] - 128, other[..., 1:] - 128
    both = np.minimum(*(np.linalg.norm(each, axis=2) for each in (first, second))) > COLOURFUL
    return not both.any() or _cosine(first[both].ravel(), second[both].ravel()) > 0.3


def _cosine(one: Floats, other: Floats) -> float:
    return float(one @ other / max(float(np.linalg.norm(one) * np.linalg.norm(other)), 1e-9))
