"""Videos that show pictures one after another, and raw files."""

import io

import av
import numpy as np
from PIL import Image, ImageOps, TiffImagePlugin

from tests.features.pictures import scene

RATE = 10


def film(path, scenes, *, size=(160, 120), rate=RATE, codec="libx264", turn=0, tags=(), **options):
    """Write `(picture, seconds)` pairs. A picture of another shape gets black bars."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as video:
        video.metadata.update(tags)
        stream = video.add_stream(codec, rate, {key: str(value) for key, value in options.items()})
        stream.width, stream.height = size
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        if turn:
            stream.set_display_rotation(turn)
        count = 0
        for picture, seconds in scenes:
            frame = av.VideoFrame.from_image(ImageOps.pad(picture.convert("RGB"), size))
            frame = frame.reformat(format=stream.pix_fmt)
            for _ in range(round(seconds * rate)):
                frame.pts, count = count, count + 1
                video.mux(stream.encode(frame))
        video.mux(stream.encode())
    return path


def dng(path, seed, orientation=1):
    """A raw file with no preview, whose sensor saw this picture."""
    rgb = np.asarray(scene(seed), np.uint16) * 257
    mosaic = rgb[..., 1].copy()
    mosaic[::2, ::2], mosaic[1::2, 1::2] = rgb[::2, ::2, 0], rgb[1::2, 1::2, 2]
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    for tag, kind, value in (
        (262, 3, 32803),  # A colour filter array,
        (33421, 3, (2, 2)),  # of this size,
        (33422, 1, b"\0\1\1\2"),  # with these colours.
        (50706, 1, b"\1\4\0\0"),  # DNG's version.
        (50728, 5, (1, 1, 1)),  # White needs no balancing.
        (274, 3, orientation),
    ):
        tags.tagtype[tag] = kind
        tags[tag] = value
    Image.fromarray(mosaic).save(file := io.BytesIO(), "TIFF", tiffinfo=tags)
    photometric = b"\x06\x01\x03\0\1\0\0\0"  # Pillow insists on grey.
    path.write_bytes(file.getvalue().replace(photometric + b"\1\0", photometric + b"\x23\x80", 1))
    return path
