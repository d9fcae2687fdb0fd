"""The text in a picture: a glance that tells whether there may be any, and reading it."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import minimum_filter1d

from ssmh.arrays import Floats
from ssmh.errors import Unavailable, import_extra
from ssmh.features.networks.loading import cores, first_sentence
from ssmh.features.words.encoders import EVERYDAY_WORDS

# The glance was tuned on Corel5k's training photos, and on rendered screens, signs and scans.
STRIP, STRIPS, REACH = 8, 3, 13
"""A line spans `STRIPS` strips of `STRIP` pixels, with a calm row within `REACH` on each side."""
CLEAR, FAINT = 40, 3  # How far a line must stand out: in a photo, and on a screen or on paper.
PLAIN_SHARE, LIGHT, LIGHT_SHARE = 0.5, 160, 0.8  # A screen is mostly plain, and paper light.
LETTERED = ("sign", "book", "screen")  # Among the everyday words.

MAX_AREA, MAX_SIDE = 2_100_000, 8000  # Pixels. Finding the lines in so many takes about 0.6 GB.
MAX_LINE, MAX_LINES = 200, 4000
"""The length of one line and of all together, in heights of a line. They bound the time."""
_SHORTEST_LINE, _GRID = 7, 32  # The networks pad a line to this length, and take whole cells.
LEAST_SCORE = 0.5


def may_hold_text(thumbnail: bytes) -> bool:
    """Whether a picture has busy rows between calm ones, as writing has. This needs no network."""
    image: Image.Image = Image.open(io.BytesIO(thumbnail))
    if image.height > 4 * image.width:  # A scrolled screen or a till roll, too narrow to judge.
        return True
    image.draft("L", image.size)
    image = image.convert("L")
    grey = np.asarray(image)
    is_plain = np.count_nonzero(grey[:, 4:] == grey[:, :-4]) > PLAIN_SHARE * grey.size
    is_paper = np.mean(grey >= LIGHT) > LIGHT_SHARE
    contrast = max(_line_contrast(image), _line_contrast(image.reduce(2)))
    return contrast > (FAINT if is_plain or is_paper else CLEAR)


def means_text(features: Floats, everyday: Floats) -> bool:
    """Whether a picture-and-text model sees something lettered, of all the `everyday` things."""
    return EVERYDAY_WORDS[int(np.argmax(everyday @ features))] in LETTERED


def _line_contrast(image: Image.Image) -> float:
    """The most that any row's changes of brightness exceed those above and below it."""
    strips = (image.width - 1) // STRIP
    if strips < STRIPS:
        return 0.0
    steps = np.abs(np.diff(np.asarray(image, np.float32)[:, : strips * STRIP + 1]))
    busy = steps.reshape(-1, strips, STRIP) @ np.full(STRIP, 1 / STRIP, np.float32)
    spans = np.stack([busy[:, at : at + strips - STRIPS + 1] for at in range(STRIPS)])
    above, below = (
        minimum_filter1d(spans.mean(axis=0), REACH, axis=0, origin=side * (REACH // 2))
        for side in (1, -1)
    )
    return float((spans.min(axis=0) / (np.maximum(above, below) + 0.1)).max())


class TextReader:
    """PaddleOCR's networks, which the package RapidOCR holds and runs."""

    def __init__(self) -> None:
        rapidocr = import_extra("rapidocr", extra="ocr", purpose="Reading text in pictures")
        options = {
            "Global.log_level": "critical",
            # Each of these would blow a narrow picture up beyond the limits.
            "Global.use_preprocess_img": False,
            "Global.use_vertical_padding": False,
            "Det.limit_side_len": _GRID,
            # Its idle threads spin, so half the cores are left to searches.
            "EngineConfig.onnxruntime.intra_op_num_threads": max(cores() // 2, 1),
        }
        try:
            self._engine: Any = rapidocr.RapidOCR(params=options)
            self._line(np.zeros((_GRID, _GRID, 3), np.uint8))
        except Exception as error:
            raise Unavailable(
                "unusable_backbone",
                f"The networks that read text do not load ({first_sentence(error)}). "
                "Install them again with: pip install --force-reinstall rapidocr",
            ) from None

    def lines(self, image: Image.Image) -> Iterator[str]:
        """Read an RGB picture's lines from the top, one at a time. An illegible one is empty."""
        scale = min(1, (MAX_AREA / image.width / image.height) ** 0.5, MAX_SIDE / max(image.size))
        width, height = (max(round(side * scale), 1) for side in image.size)
        pixels = np.asarray(image.resize((width, height), Image.Resampling.LANCZOS))[..., ::-1]
        pixels = np.pad(pixels, ((0, -height % _GRID), (0, -width % _GRID), (0, 0)), "edge")
        boxes = getattr(self._engine(pixels, use_cls=False, use_rec=False), "boxes", None)
        room = float(MAX_LINES)
        for box in () if boxes is None else boxes:
            [crop] = self._engine.crop_text_regions(pixels, [box])
            if (length := max(crop.shape[1] / crop.shape[0], _SHORTEST_LINE)) <= MAX_LINE:
                if (room := room - length) < 0:
                    return
                yield self._line(crop)

    def _line(self, crop: Any) -> str:
        found = self._engine.recognize_txt(self._engine.cls_and_rotate([crop])[0])
        return found.txts[0].strip() if found.scores[0] >= LEAST_SCORE else ""
