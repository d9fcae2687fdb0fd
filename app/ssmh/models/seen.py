"""Which items a model was trained on, so that it is never judged on them."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from enum import IntFlag
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats
from ssmh.features import Matrix
from ssmh.hashing.arrays import present
from ssmh.items import Item, Vector

Checksums = NDArray[np.uint32]


class Saw(IntFlag):
    """What a training saw of an item."""

    PICTURE = 1
    LABELS = 2
    WORDS = 4


class Seen(NamedTuple):
    """For each item of a training: checksums of its id and of its picture, and its `Saw` flags.

    An item is recognised by either checksum, since a photo may be renamed or get other features.
    The names of the fields are part of a model's format.
    """

    ids: Checksums
    pictures: Checksums
    flags: NDArray[np.uint8]

    @classmethod
    def record(
        cls, ids: Sequence[str], views: Mapping[str, Matrix], pictures: str, labels: Sequence[Sized]
    ) -> "Seen":
        """Describe a training's items. `pictures` names the view that holds no words."""
        flags = np.full(len(ids), Saw.PICTURE, np.uint8)
        flags[[len(own) > 0 for own in labels]] |= np.uint8(Saw.LABELS)
        for name in views.keys() - {pictures}:
            flags[present(views[name])] |= np.uint8(Saw.WORDS)
        view = views[pictures]
        rows = view if isinstance(view, np.ndarray) else [None] * len(ids)
        return cls(_of_ids(ids), _of_pictures(rows), flags)

    def of(self, items: Sequence[Item], pictures: str) -> NDArray[np.uint8]:
        """Return the `Saw` flags of each item, which are 0 for one that was not seen."""
        given = (item.inputs.get(pictures) for item in items)
        by_picture = _of_pictures(
            each.values if isinstance(each, Vector) else None for each in given
        )
        by_id = _of_ids(item.id for item in items)
        flags = np.zeros(len(items), np.uint8)
        for flag in Saw:
            had = (self.flags & flag) > 0
            same_picture = np.isin(by_picture, self.pictures[had]) & (by_picture > 0)
            flags[same_picture | np.isin(by_id, self.ids[had])] |= np.uint8(flag)
        return flags


def _of_ids(ids: Iterable[str]) -> Checksums:
    return np.fromiter((crc32(each.encode(errors="replace")) for each in ids), np.uint32)


def _of_pictures(rows: Iterable[Floats | None]) -> Checksums:
    """0 stands for no picture."""
    sums = (0 if row is None else crc32(np.asarray(row, "<f4").tobytes()) for row in rows)
    return np.fromiter(sums, np.uint32)
