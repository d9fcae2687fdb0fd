"""Files that belong to a photo of the same name: its raw file, and a live photo's video."""

import os
import struct
from contextlib import suppress
from pathlib import Path

from ssmh.datasets.folders.locating import loose_name
from ssmh.features.pictures.media import kind_of
from ssmh.items import RAW, VIDEO

LIVE_SECONDS = 6  # A live photo lasts about three. A longer video is an item of its own.
_MOST_BOXES = 16  # An MP4 has only a few before its header.


def shot_of(name: str) -> str:
    """What the names of one shot's files have in common."""
    return loose_name(name.rpartition(".")[0] or name)


def are_one_shot(first: str, second: str) -> bool:
    """Whether two ids are those of a raw file or a video, and of another file of its name."""
    is_media = bool(kind_of(first) or kind_of(second))
    return is_media and first != second and shot_of(first) == shot_of(second)


def companions(entries: list[os.DirEntry[str]]) -> dict[str, str]:
    """Map the name of each file of a folder that is no item of its own to that of its item."""
    leaders: dict[str, str] = {}
    found = {}
    for entry in sorted(entries, key=lambda e: ((None, RAW, VIDEO).index(kind_of(e.name)), e.name)):
        kind, leader = kind_of(entry.name), leaders.setdefault(shot_of(entry.name), entry.name)
        if kind and leader != entry.name and (kind == RAW or _is_live(entry, leader)):
            found[entry.name] = leader
    return found


def _is_live(video: os.DirEntry[str], leader: str) -> bool:
    """Go by the length in an MP4's or a MOV's header, since a listing must start no decoder."""
    if kind_of(leader) == VIDEO or not video.is_file():
        return False
    with suppress(OSError, ValueError, struct.error), Path(video.path).open("rb") as file:
        for _ in range(_MOST_BOXES):
            size, kind, long_size = struct.unpack(">I4sQ", file.read(16))
            if kind == b"moov":
                file.seek(-8, os.SEEK_CUR)
                header = file.read(4096).partition(b"mvhd")[2]
                layout = ">20xIQ" if header[:1] == b"\1" else ">12xII"
                per_second, length = struct.unpack_from(layout, header)
                return bool(0 < length <= LIVE_SECONDS * per_second)
            file.seek((long_size if size == 1 else size) - 16, os.SEEK_CUR)
    return False
