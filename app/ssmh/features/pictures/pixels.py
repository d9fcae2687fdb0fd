"""Every pixel format to 8-bit sRGB, as a viewer would show it on a white page."""

import io
from functools import lru_cache

import numpy as np
from PIL import ExifTags, Image, ImageCms

_WHITE_IS_ZERO = 0  # TIFF's code for grey values that run from white to black.


def make_opaque(image: Image.Image) -> Image.Image:
    """Convert to opaque 8-bit grey, RGB or CMYK, still in the picture's own colour space."""
    if image.mode.startswith("I;16"):
        return _from_16_bits(image)
    if image.mode in ("I", "F"):
        return _from_numbers(image)
    grey = image.mode in ("1", "L", "LA", "La")
    if not image.has_transparency_data:
        mode = "L" if grey else "CMYK" if image.mode == "CMYK" else "RGB"
        return image if image.mode == mode else image.convert(mode)
    mode = "LA" if grey else "RGBA"
    layer = image if image.mode == mode else image.convert(mode)
    page = Image.new(mode[:-1], image.size, "white")
    page.paste(layer, mask=layer)
    return page


def to_srgb(image: Image.Image, profile: object) -> Image.Image:
    """Apply an embedded profile to what `make_opaque` gave. One that cannot be used is ignored."""
    if isinstance(profile, bytes) and (transform := _transform(profile, image.mode)):
        return transform.apply(image)
    return image if image.mode == "RGB" else image.convert("RGB")


@lru_cache(maxsize=8)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None


def _from_16_bits(image: Image.Image) -> Image.Image:
    """Keep the high bits. Pillow's `convert` would clip everything above 255 to white."""
    values = np.asarray(image)
    tiff_tags = getattr(image, "tag_v2", {})
    bits = tiff_tags.get(ExifTags.Base.BitsPerSample, (16,))[0]
    grey = (values >> (bits - 8)).astype(np.uint8)
    if tiff_tags.get(ExifTags.Base.PhotometricInterpretation) == _WHITE_IS_ZERO:
        grey = 255 - grey
    if "transparency" in image.info:
        grey[values == image.info["transparency"]] = 255
    return Image.fromarray(grey)


def _from_numbers(image: Image.Image) -> Image.Image:
    """Floats and 32-bit integers state no range, so take the smallest usual one that fits."""
    values = np.array(image, dtype=np.float32)
    np.nan_to_num(values, copy=False, posinf=0, neginf=0)
    low, high = min(float(values.min()), 0.0), float(values.max())
    # Processing leaves floats a little outside 0 to 1, which must not turn the picture black.
    if image.mode == "F" and low >= -1 and high <= 2:
        low, high = 0.0, 1.0
    elif low == 0:
        high = next((top for top in (255.0, 65535.0) if high <= top), high)
    scale = 255 / (high - low or 1)
    values *= scale
    values += 0.5 - low * scale
    return Image.fromarray(values.clip(0, 255, out=values).astype(np.uint8))
