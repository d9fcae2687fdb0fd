"""From a picture file, however it was saved, to small upright sRGB pixels."""

import io
import re
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, PngImagePlugin, UnidentifiedImageError

from ssmh.errors import InvalidInput, NotFound, SSMHError, TooLarge, Unsupported, import_extra
from ssmh.features.pictures import media
from ssmh.features.pictures.pixels import colour_coding, make_opaque, to_srgb
from ssmh.items import Packed, Picture

THUMBNAIL_SIDE = 256  # Pixels. Stored thumbnails have this size.

# Only these of Pillow's plug-ins are ever run: others start programs, as EPS does Ghostscript.
_MAGIC = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "GIF": (b"GIF87a", b"GIF89a"),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "BMP": (b"BM",),
    "JXL": (b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"),
}
_AVIF_BRANDS = {b"avif", b"avis"}
_HEIF_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"}
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_JPEG_MARKER = re.compile(rb"\xff([^\x00\xd0-\xd7\xff])")
_SCAN, _PROGRESSIVE, _BETWEEN_SCANS = b"\xda", b"\xc2", (b"\xc4", b"\xda", b"\xdd")
_JXL_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_METADATA_BYTES = 16 << 20

# Pillow's warnings name no picture. `decode` either reads such a picture or refuses it by name.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.\w+ImagePlugin")
# Photo editors write more XMP history into a PNG than the megabyte that Pillow allows.
PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, 16 << 20)


class PixelBudget:
    """Bounds the pixels that threads hold at once. A picture above the bound is decoded alone."""

    def __init__(self, pixels: int) -> None:
        self._total = self._free = pixels
        self._released = threading.Condition()
        self._queue = threading.Lock()

    @contextmanager
    def hold(self, pixels: int) -> Iterator[None]:
        """Wait until this many pixels are free, and reserve them for the block."""
        share = min(pixels, self._total)
        # Waiting in turn keeps a stream of smaller pictures from starving a large one.
        with self._queue, self._released:
            self._released.wait_for(lambda: self._free >= share)
            self._free -= share
        try:
            yield
        finally:
            with self._released:
                self._free += share
                self._released.notify()


# Two copies of this many pixels, at 4 bytes each, take about 0.5 GB.
_BUDGET = PixelBudget(64_000_000)
# A picture of up to this many pixels, as most queries are, never waits for a large one.
_SMALL = 1_000_000


@contextmanager
def opened(picture: Picture) -> Iterator[IO[bytes]]:
    """Open a picture's bytes as a file, after checking that they start as a known format does.

    A raw file gives its preview, and a video its first frame.
    """
    source = picture.source
    with io.BytesIO(source) if isinstance(source, bytes) else _open(source, picture.name) as file:
        try:
            format_of(file, picture.name)
            yield file
        except OSError as error:
            raise _unreadable(picture.name, error) from error


def format_of(file: IO[bytes], name: str) -> str:
    """Pillow's name for the format, by the file's content."""
    file.seek(0)
    head = file.read(64)
    file.seek(0)
    for kind, magic in _MAGIC.items():
        if head.startswith(magic):
            if kind == "JXL":
                import_extra(
                    "pillow_jxl", extra="jxl", purpose=f"{name} is JPEG XL, and reading it"
                )
            return kind
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "WEBP"
    if head[4:8] == b"ftyp":
        end = min(len(head), int.from_bytes(head[:4]))
        brands = {head[start : start + 4] for start in range(8, end, 4)}
        if brands & _AVIF_BRANDS:
            return "AVIF"
        if brands & _HEIF_BRANDS:
            # Earlier releases installed pi-heif, which has the same interface.
            is_earlier = not find_spec("pillow_heif") and find_spec("pi_heif")
            module = "pi_heif" if is_earlier else "pillow_heif"
            heif = import_extra(module, extra="heic", purpose=f"{name} is HEIC, and reading it")
            if "HEIF" not in Image.OPEN:
                heif.register_heif_opener()
            return "HEIF"
    if not head:
        raise InvalidInput("not_a_picture", f"{name} is empty (0 bytes). Copy or save it again.")
    raise Unsupported(
        "not_a_picture",
        f"{name} is not a picture in a known format. "
        "Save it as JPEG, PNG, WebP, GIF, TIFF, BMP, AVIF, HEIC or JPEG XL.",
    )


def header(file: IO[bytes], name: str) -> Any:
    """Open a picture for its metadata, without the check by which Pillow refuses large photos."""
    kind = format_of(file, name)
    Image.init()
    if kind != "JXL":
        return Image.OPEN[kind][0](file, "")
    image = Image.new("1", (1, 1))  # Its plug-in would decode all the pixels.
    image.info = _jxl_metadata(file.read())
    return image


def decode(file: IO[bytes], name: str, *, side: int, max_pixels: int) -> Image.Image:
    """Decode a picture to upright RGB without metadata. That may close the file.

    A large picture is reduced, but its shorter side stays at least `side` pixels long.
    """
    kind = format_of(file, name)
    # Pillow's own limit is below a phone's 200 megapixels. It is raised rather than switched off,
    # since it also guards what a GIF or a PNG allocates before its size is known here.
    if Image.MAX_IMAGE_PIXELS is not None and max_pixels > Image.MAX_IMAGE_PIXELS:
        Image.MAX_IMAGE_PIXELS = max_pixels
    try:
        try:
            return _decode(file, kind, name, side, max_pixels)
        except OSError:
            if kind != "JPEG":
                raise
            # It may lack only its end marker. Then what is put in that place changes no pixel.
            file.seek(0)
            first, second = (
                _decode(io.BytesIO(each), kind, name, side, max_pixels)
                for each in _jpeg_endings(file.read())
            )
            if first != second:
                raise
            return first
    except Image.DecompressionBombError:
        raise _too_large(name, "too many", max_pixels) from None
    except SSMHError:
        raise
    except Exception as error:  # Pillow's plug-ins meet damage with a dozen kinds of exception.
        cause = "" if isinstance(error, UnidentifiedImageError) else f" ({error})"
        raise InvalidInput(
            "damaged_picture",
            f"{name} is a cut-off or damaged {kind} file{cause}. Copy or save it again.",
        ) from None


def scaled(image: Image.Image, size: tuple[int, int]) -> NDArray[np.uint8]:
    """Resize the whole picture to `size`, a width and height, and return (height, width, 3)."""
    return np.asarray(image.resize(size, Image.Resampling.BICUBIC, reducing_gap=3))


def thumbnail(image: Image.Image) -> bytes:
    """Encode what `decode` gave as a JPEG that fits a square of `THUMBNAIL_SIDE`."""
    scale = min(1.0, THUMBNAIL_SIDE / max(image.size))
    size = (max(1, round(image.width * scale)), max(1, round(image.height * scale)))
    buffer = io.BytesIO()
    image.resize(size, Image.Resampling.BICUBIC, reducing_gap=3).save(buffer, "JPEG", quality=82)
    return buffer.getvalue()


def _decode(file: IO[bytes], kind: str, name: str, side: int, max_pixels: int) -> Image.Image:
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    coding = colour_coding(file, kind)
    # JPEG XL's plug-in decodes a picture as it opens it, so its size is checked first.
    image = None if kind == "JXL" else Image.open(file, formats=[kind])
    width, height = image.size if image else _jxl_size(file.read())
    if (held := width * height) > max_pixels:
        raise _too_large(name, f"{width} x {height}", max_pixels)
    if image and kind != "HEIF":  # Its draft is the file's thumbnail, which gives other features.
        image.draft(None, (side, side))
        # A progressive JPEG holds all its coefficients, however small the result.
        held = held if image.info.get("progressive") else image.width * image.height
    with _BUDGET.hold(held) if held > _SMALL else nullcontext():
        result = _render(image or Image.open(file, formats=[kind]), side, coding)
    # The thumbnail keeps this, which tells the best among copies even if their files are not kept.
    result.info["comment"] = b"%d pixels, %d bytes" % (width * height, length)
    return result


def _render(image: Image.Image, side: int, coding: tuple[int, int] | None) -> Image.Image:
    """Load, turn and reduce a picture, holding at most two full-size copies at a time."""
    image.load()  # If this fails, the file stays open for another try.
    try:
        profile, turn = image.info.get("icc_profile"), _turn(image)
        if stated := image.info.get("nclx_profile"):
            coding = stated["color_primaries"], stated["transfer_characteristics"]
        flat = make_opaque(image)
        if flat is not image:
            image.close()
        # Turning before reducing gives exactly the pixels of a picture that was saved upright.
        upright = flat if turn is None else flat.transpose(turn)
        result = to_srgb(upright.reduce(max(1, min(upright.size) // (2 * side))), profile, coding)
    finally:
        image.close()
    result.info = {}
    return result


def _turn(image: Image.Image) -> Image.Transpose | None:
    """The turn that EXIF asks for. Call it after loading, when TIFF and HEIC have done theirs."""
    if image.format == "JXL" and not getattr(image, "jpeg", False):  # Its decoder has turned it.
        return None
    with suppress(Exception):  # Damaged EXIF data does not spoil the pixels.
        return _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    return None


def _open(path: Path | Packed, name: str) -> IO[bytes]:
    try:
        if not isinstance(path, Path):
            return io.BytesIO(path.read_bytes())
        if path.is_file():
            return media.cover(path, name).first if media.kind_of(path) else path.open("rb")
        if path.exists():
            what = "a folder" if path.is_dir() else "not a regular file"
            raise InvalidInput("not_a_picture", f"{name} is {what}. Name a picture file.")
    except OSError as error:
        raise _unreadable(name, error) from error
    raise NotFound("missing_file", f"{name} does not exist: no file is at {path}. Check the path.")


def _jpeg_endings(data: bytes) -> list[bytes]:
    """Two copies of a JPEG that stop after its scans, with different filling and an end marker."""
    at, seen = 2, set[bytes]()
    while marker := _JPEG_MARKER.search(data, at):
        if _SCAN in seen and not (_PROGRESSIVE in seen and marker[1] in _BETWEEN_SCANS):
            data = data[: marker.start()]
            break
        seen.add(marker[1])
        at = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    return [data + filling * 256 + b"\xff\xd9" for filling in (b"\x00", b"\xb5")]


def _jxl_size(data: bytes) -> tuple[int, int]:
    """The width and height in a JPEG XL's size header (ISO/IEC 18181-1)."""
    parts = (
        box[4 * (kind == b"jxlp") :] for kind, box in _jxl_boxes(data) if kind in (b"jxlc", b"jxlp")
    )
    bits = int.from_bytes(b"".join(part[:12] for part in parts)[2:12], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, value = divmod(bits, 1 << count)
        return value

    def length() -> int:
        return 8 * (take(5) + 1) if is_small else take((9, 13, 18, 30)[take(2)]) + 1

    is_small = take(1)
    height, ratio = length(), _JXL_RATIOS[take(3)]
    return height * ratio[0] // ratio[1] if ratio else length(), height


def _jxl_metadata(data: bytes) -> dict[str | tuple[int, int], bytes]:
    """A JPEG XL's EXIF data and XMP packet, under Pillow's keys."""
    import brotli

    boxes = {}
    for kind, box in _jxl_boxes(data):
        if kind == b"brob":  # The reference encoder compresses them.
            unpacker = brotli.Decompressor()
            kind, box = box[:4], unpacker.process(box[4:], output_buffer_limit=_METADATA_BYTES)
        boxes[kind] = box
    # An offset should come before the TIFF header, but some encoders leave it out.
    exif = re.search(rb"(?s)(?:II\*\0|MM\0\*).*", boxes.get(b"Exif", b""))
    return {"exif": exif[0] if exif else b"", "xmp": boxes.get(b"xml ", b"")}


def _jxl_boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and the content of each of a JPEG XL's boxes."""
    if data.startswith(b"\xff\x0a"):
        yield b"jxlc", data
        return
    at = 0
    while at + 8 <= len(data):
        (size, kind), start = struct.unpack_from(">I4s", data, at), at + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        at = at + size if size >= 8 else len(data)
        yield kind, data[start:at]


def _unreadable(name: str, error: OSError) -> InvalidInput:
    return InvalidInput(
        "unreadable_file",
        f"{name} cannot be read: {error.strerror or error}. Check the path and its permissions.",
    )


def _too_large(name: str, pixels: str, limit: int) -> TooLarge:
    return TooLarge(
        "too_many_pixels",
        f"{name} has {pixels} pixels, and the limit is {limit:,} in all. "
        "Scale it down, or raise SSMH_MAX_PIXELS.",
    )
