"""Videos and raw files: telling them from pictures, and having `stills` read them apart from us."""

import hashlib
import io
import json
import os
import re
import subprocess
import sys
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import IO, NamedTuple

from ssmh.errors import InvalidInput, Unsupported
from ssmh.features.networks.sources import stamp_of
from ssmh.features.pictures import stills
from ssmh.files import sha256
from ssmh.items import KINDS, RAW, VIDEO

COVER_SIDE = 1536
WAIT_SECONDS = 180  # For a decoder that hangs without using the processor.
HASHED_BLOCKS, BLOCK_BYTES = 64, 1 << 20  # A longer video is known by so much of it.

# How a video starts, with FFmpeg's name for its format and its media type. Only these are ever
# read: others, such as playlists, name files and URLs.
_CONTAINERS = (
    (rb".{4}(ftypqt|moov|mdat|wide|free|skip)", "mov", "video/quicktime"),
    (rb".{4}ftyp", "mov", "video/mp4"),
    (rb"\x1aE\xdf\xa3.{,60}webm", "matroska", "video/webm"),
    (rb"\x1aE\xdf\xa3", "matroska", "video/x-matroska"),
    (rb"RIFF.{4}AVI ", "avi", "video/x-msvideo"),
    (rb"0&\xb2u", "asf", "video/x-ms-wmv"),
    (rb"\0\0\x01\xba", "mpeg", "video/mpeg"),
    (rb"(G.{187}){3}|(.{4}G.{187}){3}", "mpegts", "video/mp2t"),
)


class Stills(NamedTuple):
    """What a file says of itself, under FFmpeg's keys, and upright JPEGs by their second."""

    said: dict[str, str]
    jpegs: dict[float, bytes]

    @property
    def first(self) -> IO[bytes]:
        """The first JPEG, as a file."""
        return io.BytesIO(next(iter(self.jpegs.values())))


def kind_of(source: object) -> str | None:
    """Whether a file's name is a video's or a raw file's. Uploaded bytes are never either."""
    name = os.fspath(source) if isinstance(source, str | Path) else ""
    return KINDS.get(name[name.rfind(".") :].lower())


def is_installed(kind: str) -> bool:
    """Whether the library that reads this kind of file is there."""
    return find_spec("av" if kind == VIDEO else "rawpy") is not None


def container_of(file: IO[bytes]) -> tuple[str, str] | None:
    """A video's format and media type, by its content."""
    file.seek(0)
    head = file.read(1024)
    file.seek(0)
    return next(((n, kind) for magic, n, kind in _CONTAINERS if re.match(magic, head, re.S)), None)


def digest_of(path: Path) -> str:
    """A file's SHA-256 in hex. That of a long video covers its size and evenly spread blocks."""
    if kind_of(path) != VIDEO or (size := path.stat().st_size) <= HASHED_BLOCKS * BLOCK_BYTES:
        return sha256(path)
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for number in range(HASHED_BLOCKS):
            file.seek(number * (size - BLOCK_BYTES) // (HASHED_BLOCKS - 1))
            digest.update(file.read(BLOCK_BYTES))
    return digest.hexdigest()


def read(file: IO[bytes], kind: str, name: str, side: int, most: int = 1) -> Stills:
    """Take a raw file's preview, or a frame from each of at `most` so many scenes of a video."""
    if not is_installed(kind):
        raise Unsupported(
            "missing_extra",
            f"{name} needs the 'media' extra. Install it with: pip install 'ssmh[media]'",
        )
    found = container_of(file) if kind == VIDEO else (RAW,)
    cause = "its format is not known"
    try:
        if found:
            done = subprocess.run(
                [sys.executable, "-P", stills.__file__, found[0], str(side), str(most)],
                stdin=file,
                capture_output=True,
                timeout=WAIT_SECONDS,
                check=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            )
            output = io.BytesIO(done.stdout)
            said, sizes = json.loads(output.readline())
            return Stills(said, {at: output.read(size) for at, size in sizes})
    except ValueError:
        cause = "its decoder gave no picture"
    except subprocess.TimeoutExpired:
        cause = f"its decoder gave no answer within {WAIT_SECONDS} seconds"
    except subprocess.CalledProcessError as error:
        cause = error.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        if error.returncode < 0:
            limits = f"{stills.MAX_SECONDS} seconds or {stills.MAX_BYTES >> 30} GB"
            cause = f"its decoder crashed, or needed more than {limits}"
    raise InvalidInput(
        "damaged_picture", f"{name} cannot be read as a {kind} file ({cause}). Copy or convert it."
    )


def cover(path: Path, name: str) -> Stills:
    """Do as `read` does for one large still. The last few are kept, as several steps want them."""
    found = _cover(path, name, stamp_of(path))
    if isinstance(found, str):
        raise InvalidInput("damaged_picture", found)
    return found


@lru_cache(maxsize=16)
def _cover(path: Path, name: str, stamp: tuple[int, ...]) -> Stills | str:
    """A fault's message is kept too, so that a decoder which hangs is waited for only once."""
    with path.open("rb") as file:
        try:
            return read(file, kind_of(path) or VIDEO, name, COVER_SIDE)
        except InvalidInput as error:
            return error.message
