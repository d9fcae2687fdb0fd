"""Every pixel format to 8-bit sRGB, as a viewer would show it on a white page."""

import io
import re
from functools import lru_cache
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageFilter

_WHITE_IS_ZERO = 0  # TIFF's code for grey values that run from white to black.
# By H.273's numbers: the curves of HDR, and from linear BT.2020 and Display P3 to linear sRGB.
_PQ, _HLG = 16, 18
_TO_SRGB = {
    9: ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187)),
    12: ((1.2249, -0.2249, 0.0), (-0.0421, 1.0421, 0.0), (-0.0196, -0.0786, 1.0983)),
}
_WHITE_NITS = 203  # HDR's paper white (BT.2408).
_KNEE = 0.75  # The light above this share of white is compressed, so that highlights keep detail.
_CODING_IN_FILE = {  # The first `colr` box is the main picture's. A gain map's may follow.
    "AVIF": re.compile(rb"colr(?:prof|rICC|nclx\0(.)\0(.))", re.DOTALL),
    "PNG": re.compile(rb"IDAT|\0\0\0\x04cICP(.)(.)", re.DOTALL),
}
_HEADER_BYTES = 1 << 16
_CODING_IN_PROFILE = re.compile(rb"cicp\0{4}(.)([\x10\x12])", re.DOTALL)


def colour_coding(file: IO[bytes], kind: str) -> tuple[int, int] | None:
    """The primaries and the transfer curve that an AVIF or a PNG states, by H.273's numbers."""
    pattern = _CODING_IN_FILE.get(kind)
    found = pattern.search(file.read(_HEADER_BYTES)) if pattern else None
    file.seek(0)
    return (ord(found[1]), ord(found[2])) if found and found[1] else None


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


def to_srgb(image: Image.Image, profile: object, coding: tuple[int, int] | None) -> Image.Image:
    """Apply a profile, or else H.273's primaries and curve, to what `make_opaque` gave.

    HDR's curves come before a profile, which can only approximate them. An unusable one is ignored.
    """
    if isinstance(profile, bytes) and (stated := _CODING_IN_PROFILE.search(profile)):
        coding = ord(stated[1]), ord(stated[2])
    if coding and (coding[1] in (_PQ, _HLG) or (coding[0] in _TO_SRGB and not profile)):
        return image.convert("RGB").filter(_colour_table(*coding))
    if isinstance(profile, bytes) and (transform := _transform(profile, image.mode)):
        return transform.apply(image)
    return image if image.mode == "RGB" else image.convert("RGB")


@lru_cache(maxsize=4)
def _colour_table(primaries: int, curve: int) -> ImageFilter.Color3DLUT:
    """The sRGB colour for each point of a grid of coded colours. The curves are BT.2100's."""
    coded = np.mgrid[:52, :52, :52].reshape(3, -1)[::-1].T / 51
    if curve == _PQ:
        root = coded ** (1 / 78.84375)
        nits = 10_000 * ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** 6.277395
        light = nits / _WHITE_NITS
    elif curve == _HLG:
        bright = (np.exp((coded - 0.55991073) / 0.17883277) + 0.28466892) / 12
        scene = np.where(coded <= 0.5, coded**2 / 3, bright)
        light = 1000 * scene * (scene @ [[0.2627], [0.678], [0.0593]]) ** 0.2 / _WHITE_NITS
    else:
        light = np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
    light = (light @ np.transpose(_TO_SRGB.get(primaries, np.eye(3)))).clip(0)
    if curve in (_PQ, _HLG):  # All three channels shrink alike, which keeps the hue.
        peak = light.max(axis=1, keepdims=True).clip(_KNEE)
        light *= (1 - (1 - _KNEE) ** 2 / (peak + 1 - 2 * _KNEE)) / peak
    shown = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return ImageFilter.Color3DLUT(52, shown.clip(0, 1).astype(np.float32).ravel())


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
