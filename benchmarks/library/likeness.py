"""How well a retouched copy is told from another photo, on photos that set no threshold."""

import io
import random
from collections.abc import Callable
from pathlib import Path

from PIL import Image, ImageDraw, ImageEnhance, ImageOps

from benchmarks.library.folders import corel_photos
from benchmarks.markdown import table
from ssmh.features.pictures.likeness import is_same_picture

TUNED_ON, PHOTOS, PAIRS = 1000, 100, 500


def _cropped(image: Image.Image, share: float) -> Image.Image:
    left, top = (1 - share) * image.width / 3, (1 - share) * image.height / 2
    return image.crop((left, top, left + share * image.width, top + share * image.height))


def _marked(image: Image.Image) -> Image.Image:
    ImageDraw.Draw(image).text((6, image.height * 0.75), "Summer 2020", font_size=image.width / 9)
    return image


RETOUCHES: dict[str, Callable[[Image.Image], Image.Image]] = {
    "halved in size": lambda image: image.reduce(2),
    "brighter by 40%": lambda image: ImageEnhance.Brightness(image).enhance(1.4),
    "black and white": lambda image: ImageOps.grayscale(image).convert("RGB"),
    "turned by 90°": lambda image: image.rotate(90, expand=True),
    "with a line of text": _marked,
    "cropped to 70% a side": lambda image: _cropped(image, 0.7),
    "straightened by 3°": lambda image: _cropped(image.rotate(3, Image.Resampling.BICUBIC), 0.9),
    "cropped to 40% a side": lambda image: _cropped(image, 0.4),
}


def measure(_: Path) -> str:
    photos, chance = corel_photos()[TUNED_ON:], random.Random(0)
    rows = []
    for name, retouch in RETOUCHES.items():
        same = sum(
            is_same_picture(_jpeg(path), _jpeg(path, retouch))
            for path in chance.sample(photos, PHOTOS)
        )
        rows.append([f"the same photo, {name}", f"{same} of {PHOTOS}"])
    places = chance.sample(range(len(photos) - 1), PAIRS)
    same = sum(is_same_picture(_jpeg(photos[n]), _jpeg(photos[n + 1])) for n in places)
    rows.append(["the next photo of its series", f"{same} of {PAIRS:,}"])
    return table(["the file is replaced by", "taken for the same picture"], rows)


def _jpeg(path: Path, retouch: Callable[[Image.Image], Image.Image] = Image.Image.copy) -> bytes:
    retouch(Image.open(path).convert("RGB")).save(file := io.BytesIO(), "JPEG", quality=75)
    return file.getvalue()
