"""A program that takes stills from a video or a raw file, so that a decoder's crash ends only it.

`media` runs it with the file as its input. It writes a line of JSON, and then the stills as JPEGs.
It imports nothing of ssmh, which would take longer than most files do.
"""

import io
import json
import math
import os
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

MAX_SECONDS, MAX_BYTES = 40, 2 << 30  # Of processor time and memory, at which the system ends it.
LISTING_SECONDS, SEARCH_SECONDS = 5, 25  # By these times it makes do with what it has found.
MAX_PIXELS = 8192 * 4352  # In a frame.
SUSPECTS = 150
"""It looks at so many key frames, so many others that may be cuts, and so many cuts on the way."""
CUT_RATIO, NEIGHBOURS = 2, 12
"""A frame may be a cut if it takes so many times the bytes of most of its neighbours."""
NEW_SCENE = 12  # The root mean square of the change in a sketch's values, which run to 255.
BLACK = 16
_TURNS = {3: 180, 5: 90, 6: -90}  # By LibRaw's numbers.
_IN_EXIF = (ExifTags.Base.DateTimeOriginal, ExifTags.Base.OffsetTimeOriginal)

Ints = NDArray[np.int64]
Sketch = NDArray[np.float32]  # A tiny copy of a frame.
Stills = tuple[dict[str, str], dict[float, bytes]]
"""What the file says of itself, and JPEGs by their second."""


class Look(NamedTuple):
    """A frame that was decoded: its time in the stream's units, its sketch and a JPEG."""

    tick: int
    sketch: Sketch
    jpeg: bytes


def from_raw(file: IO[bytes], side: int) -> Stills:
    """Return the embedded preview, upright and with the raw file's date, place and keywords."""
    import rawpy

    library: Any = rawpy
    with library.imread(file) as raw:
        turn = _TURNS.get(raw.sizes.flip, 0)
        try:
            data = raw.extract_thumb().data
        except library.LibRawError:
            data = raw.postprocess(half_size=True, use_camera_wb=True, user_flip=0)
    image = Image.open(io.BytesIO(data)) if isinstance(data, bytes) else Image.fromarray(data)
    image.draft(None, (side, side))
    own, kept, xmp = Image.Exif(), image.getexif(), None
    with suppress(Exception):  # Most raw files are TIFFs. The others' previews have EXIF data.
        file.seek(0)
        own.load_from_fp(file)
        xmp = own.get(ExifTags.Base.XMLPacket)
        dates = own.get_ifd(ExifTags.IFD.Exif)
        kept[ExifTags.IFD.Exif] = {tag: dates[tag] for tag in _IN_EXIF if tag in dates}
        if position := own.get_ifd(ExifTags.IFD.GPSInfo):
            kept[ExifTags.IFD.GPSInfo] = position
    kept.pop(ExifTags.Base.Orientation, None)
    upright = image.convert("RGB").rotate(turn, expand=True)
    for options in ({"exif": kept, "xmp": xmp}, {"exif": kept}):
        with suppress(Exception):  # Metadata that is damaged, or too long for a JPEG, is left out.
            return {}, {0: _jpeg(upright, **options)}
    return {}, {0: _jpeg(upright)}


def from_video(file: IO[bytes], container: str, side: int, most: int) -> Stills:
    """Return a frame of each scene, but at `most` so many."""
    import av

    # With its format given and no protocol allowed, no file can refer the decoder to another.
    options = {"protocol_whitelist": "none", "max_pixels": str(MAX_PIXELS)}
    video: Any = av.open(file, "r", container, options, metadata_errors="replace")
    if not (stream := video.streams.best("video")):
        raise ValueError("it has no pictures")
    if stream.width * stream.height > MAX_PIXELS:
        size = f"{stream.width} x {stream.height}"
        raise ValueError(f"its frames have {size} pixels, and the limit is {MAX_PIXELS:,}")
    stream.codec_context.thread_count = 1
    stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
    first = next(_frames(video, stream), None)
    if first is None:
        raise ValueError("no frame can be decoded")
    looks = {first.pts or 0: _look(first, stream, side)}
    if most > 1:
        with suppress(av.FFmpegError):  # What comes before the damage can still be found.
            for frame in _sought(video, stream, first.pts or 0, most):
                looks[frame.pts] = _look(frame, stream, side)
    start, scenes = min(looks), _scenes([looks[tick] for tick in sorted(looks)], most)
    # Rounded up, so that a player which goes there is inside the scene.
    stills = {math.ceil((e.tick - start) * stream.time_base * 1000) / 1000: e.jpeg for e in scenes}
    return {key.lower(): value[:100] for key, value in video.metadata.items()}, stills


def _frames(video: Any, stream: Any) -> Iterator[Any]:
    """Decode from where the file stands, past any damaged packet, while there is time."""
    for packet in video.demux(stream):
        if time.process_time() > SEARCH_SECONDS:
            return
        with suppress(ValueError):
            yield from packet.decode()


def _sought(video: Any, stream: Any, start: int, most: int) -> Iterator[Any]:
    """Decode the frames that may show a new scene. Key frames come first, as they cost least."""
    ticks, sizes, is_key = _packets(video, stream, start)
    keys, last, second = np.sort(ticks[is_key]), ticks.max(), 1 / stream.time_base
    length = stream.duration or (video.duration or 0) * second / 1_000_000
    end = max(last, start + int(length))
    step = max(int(second), (end - start) // most, 1)
    even = np.arange(start + step, end, step)
    before = keys[(keys.searchsorted(even, "right") - 1).clip(0)]
    even = np.where(even - before < step, before, even)  # A key frame nearby will do.
    wanted = np.unique([*even, last, *ticks[_suspects(sizes, is_key)]])
    wanted, spare = wanted[wanted > start], SUSPECTS
    # A transport stream is sought by decoding times, and so would pass its key frame.
    early = int(second) * (video.format.name == "mpegts")
    for targets in (wanted[np.isin(wanted, keys)], wanted[~np.isin(wanted, keys)]):
        reached = -math.inf
        for tick in targets.tolist():
            key = tick if tick > last else int(keys[max(keys.searchsorted(tick, "right") - 1, 0)])
            if key > reached:
                video.seek(key - early, stream=stream)
                frames = _with_cuts(_frames(video, stream))
            for frame, is_cut in frames if tick > reached else ():
                if frame.pts >= tick or (is_cut and (spare := spare - 1) >= 0):
                    yield frame
                if (reached := frame.pts) >= tick:
                    break


def _with_cuts(frames: Iterator[Any]) -> Iterator[tuple[Any, bool]]:
    """Tell of each frame that is decoded anyway whether it differs much from the one before."""
    earlier = None
    for frame in frames:
        if frame.pts is not None:
            sketch = _sketch(frame)
            yield frame, earlier is not None and _change(earlier, sketch) > 2 * NEW_SCENE
            earlier = sketch


def _sketch(frame: Any) -> Sketch:
    tiny = _shrinker().reformat(frame, 12, 12, "rgb24", interpolation="AREA")
    return tiny.to_ndarray().astype(np.float32)


@cache
def _shrinker() -> Any:
    """One serves all frames, since making it takes longer than using it."""
    from av.video.reformatter import VideoReformatter

    return VideoReformatter()


def _change(earlier: Sketch, later: Sketch) -> float:
    return float(np.sqrt(np.square(later - earlier).mean()))


def _packets(video: Any, stream: Any, start: int) -> tuple[Ints, Ints, NDArray[np.bool_]]:
    """List the frames' times and sizes, and which are key frames, without decoding any."""
    rows = [(start, 1, True)]
    with suppress(ValueError, OSError):
        for packet in video.demux(stream):
            if (tick := packet.dts if packet.pts is None else packet.pts) is not None:
                rows.append((tick, packet.size, packet.is_keyframe))
            if not len(rows) % 64 and time.process_time() > LISTING_SECONDS:
                break
    ticks, sizes, is_key = np.array(rows).T
    return ticks, sizes + 1, is_key > 0


def _suspects(sizes: Ints, is_key: NDArray[np.bool_]) -> Ints:
    """Return the places of the frames whose sizes suggest a cut.

    A key frame's size differs from the last one's. Any other frame holds only what has changed.
    """
    keys, others = np.flatnonzero(is_key), np.flatnonzero(~is_key)
    changes = np.abs(np.diff(np.log(sizes[keys]), prepend=0))
    count = -(-len(others) // (2 * NEIGHBOURS))
    runs = np.resize(sizes[others], (count, 2 * NEIGHBOURS))
    usual = np.sort(runs)[:, -NEIGHBOURS // 3].repeat(2 * NEIGHBOURS)[: len(others)]
    cuts = others[sizes[others] > CUT_RATIO * usual]
    return np.concatenate(
        [keys[np.argsort(-changes)[:SUSPECTS]], cuts[np.argsort(-sizes[cuts])[:SUSPECTS]]]
    )


def _look(frame: Any, stream: Any, side: int) -> Look:
    width, height = frame.width * float(stream.sample_aspect_ratio or 1), frame.height
    scale = min(1, side / min(width, height), 4 * side / max(width, height))
    size = {"width": math.ceil(width * scale), "height": math.ceil(height * scale)}
    image = frame.to_image(**size, interpolation="BICUBIC").rotate(frame.rotation, expand=True)
    return Look(frame.pts or 0, _sketch(frame), _jpeg(_without_bars(image)))


def _without_bars(image: Image.Image) -> Image.Image:
    """Cut off the black bars on two sides of a picture that has another shape than its video."""
    lit = image.convert("L").point(lambda value: value > BLACK).getbbox() or (0, 0, *image.size)
    left, top = min(lit[0], image.width - lit[2]), min(lit[1], image.height - lit[3])
    is_barred = not (left and top) and 8 * left < 3 * image.width and 8 * top < 3 * image.height
    return image.crop((left, top, image.width - left, image.height - top)) if is_barred else image


def _scenes(looks: list[Look], most: int) -> list[Look]:
    """Drop black frames, and then the frame most like the one before, until few enough differ."""
    looks = [look for look in looks if look.sketch.max() > BLACK] or looks[:1]
    changes = [math.inf, *(_change(one.sketch, other.sketch) for one, other in pairwise(looks))]
    while min(changes) < NEW_SCENE or len(looks) > most:
        place = changes.index(min(changes))
        del looks[place], changes[place]
        if place < len(looks):
            changes[place] = _change(looks[place - 1].sketch, looks[place].sketch)
    return looks


def _jpeg(image: Image.Image, **options: Any) -> bytes:
    image.save(file := io.BytesIO(), "JPEG", quality=95, **options)
    return file.getvalue()


def main(container: str, side: str, most: str) -> None:
    """Read the standard input within the limits. A fault's cause is the last line of errors."""
    limits = {"CPU": MAX_SECONDS, "DATA": MAX_BYTES, "CORE": 0}
    for name, limit in limits.items():
        with suppress(ValueError, OSError):  # A lower limit may hold already.
            resource.setrlimit(getattr(resource, f"RLIMIT_{name}"), (limit, limit))
    with os.fdopen(0, "rb") as file:
        file.seek(0)
        try:
            if container == "raw":
                said, stills = from_raw(file, int(side))
            else:
                said, stills = from_video(file, container, int(side), int(most))
        except Exception as error:
            sys.exit(getattr(error, "strerror", None) or str(error) or type(error).__name__)
    header = json.dumps([said, [(at, len(jpeg)) for at, jpeg in stills.items()]])
    sys.stdout.buffer.writelines([header.encode(), b"\n", *stills.values()])


if __name__ == "__main__":
    main(*sys.argv[1:])
