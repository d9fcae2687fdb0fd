"""Items and their inputs, as every layer passes them around."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ssmh.arrays import Floats

IMAGE = "image"
TEXT = "text"
WORDS = "words"  # The modality of tags and captions, where `TEXT` holds the caller's own vectors.
TAKEN, PLACE = "taken", "place"  # Keys of metadata.
OCR = "ocr"  # The key in `Item.derived` of the text in its picture.
MAX_FRAMES = 100  # Of one video.
PICTURE_SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .webp .gif .tif .tiff .bmp .avif .heic .heif .jxl".split()  # noqa: SIM905
)
VIDEO, RAW = "video", "raw"
KINDS = {  # Of the other files that become items, by suffix.
    **dict.fromkeys(".mp4 .m4v .mov .3gp .3g2 .mkv .webm .avi .wmv".split(), VIDEO),  # noqa: SIM905
    **dict.fromkeys(".mts .m2ts .ts .mpg .mpeg".split(), VIDEO),  # noqa: SIM905
    **dict.fromkeys(".dng .cr2 .cr3 .crw .nef .nrw .arw .raf .orf .rw2".split(), RAW),  # noqa: SIM905
    **dict.fromkeys(".pef .srw .rwl .3fr .iiq .mrw".split(), RAW),  # noqa: SIM905
}
FILE_SUFFIXES = PICTURE_SUFFIXES | KINDS.keys()


class Frames(NamedTuple):
    """A video's sampled frames: the second of each, and their features, `(frames, width)`."""

    at: tuple[float, ...]
    values: Floats


@dataclass(slots=True, eq=False)
class Vector:
    """Features, shaped `(width,)`. `origin` names their extractor, unless they came ready-made.

    A video's `values` are its first frame's, and its `thumbnail` is all its frames', end to end.
    """

    values: Floats
    origin: str = ""
    thumbnail: bytes | None = None  # JPEG
    frames: Frames | None = None

    @classmethod
    def of_frames(cls, at: Sequence[float], stills: Sequence["Vector"]) -> "Vector":
        """Join the vectors of a video's frames."""
        frames = Frames(tuple(at), np.stack([still.values for still in stills]))
        jpegs = b"".join(still.thumbnail or b"" for still in stills)
        return cls(frames.values[0], stills[0].origin, jpegs or None, frames)


def split_jpegs(thumbnail: bytes) -> list[bytes]:
    """Part a video's thumbnail into those of its frames, where one ends and the next starts."""
    return re.split(rb"(?<=\xff\xd9)(?=\xff\xd8)", thumbnail)


@dataclass(slots=True)
class Tags:
    """Tags as they were spelled, in order, each with a weight (1 unless a query sets it)."""

    weights: Mapping[str, float]


@dataclass(slots=True)
class Text:
    """A sentence or a caption."""

    text: str


@dataclass(slots=True)
class Words:
    """Several captions, or tags and captions together. `words_input` gives the simplest form."""

    weights: Mapping[str, float]
    captions: tuple[str, ...]


class Packed(Protocol):
    """A file inside another, such as a tar, which is read only when it is wanted."""

    def read_bytes(self) -> bytes:
        """Read the whole inner file."""


@dataclass(slots=True)
class Picture:
    """An encoded picture. Only local readers make one from a path: a request never can."""

    source: bytes | Path | Packed
    name: str = "The picture"  # How an error names it.
    digest: bytes = field(default=b"", compare=False)  # Its SHA-256, if that is already known.


Worded = Tags | Text | Words
Input = Vector | Worded | Picture


def words_input(weights: Mapping[str, float], captions: Sequence[str] = ()) -> Worded:
    """Return the simplest input that holds these tags and captions."""
    if not captions:
        return Tags(weights)
    return Words(weights, tuple(captions)) if weights or len(captions) > 1 else Text(captions[0])


def tags_of(given: Input | None) -> Mapping[str, float]:
    """Return the input's tags with their weights. Other kinds of input have none."""
    return given.weights if isinstance(given, Tags | Words) else {}


def captions_of(given: Input | None) -> tuple[str, ...]:
    """Return the input's captions. Other kinds of input have none."""
    if isinstance(given, Text):
        return (given.text,)
    return given.captions if isinstance(given, Words) else ()


class Form(NamedTuple):
    """The kind of input that is stored under a modality, which tells if a model can take it."""

    modality: str
    kind: Literal["features", "tags", "text"]
    width: int = 0
    origin: str = ""


class Original(NamedTuple):
    """The file that an item's picture came from, as it was when it was read."""

    path: str
    digest: str  # SHA-256, in hex.
    size: int
    folder: str = ""  # The folder of pictures that listed it.
    stamp: str = ""  # A sync or an upload sets it. It changes with the file and its sidecars.
    state: Literal["present", "missing", "deleted"] = "present"


class Editable(NamedTuple):
    """The fields of an item that a person can edit. Words are listed by modality."""

    labels: tuple[str, ...]
    tags: dict[str, dict[str, float]]
    metadata: dict[str, Any]
    captions: dict[str, list[str]] | None = None  # Earlier releases did not record them.


@dataclass(slots=True)
class Item:
    """One thing to find: an input for each modality that it has, with labels and metadata.

    An edited item keeps in `unedited` what its source last said, so the difference is the edit. An
    item is *prepared* once its pictures have been turned into features.
    """

    id: str
    inputs: dict[str, Input]
    labels: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    original: Original | None = field(default=None, compare=False)
    unedited: Editable | None = field(default=None, compare=False)
    trashed: str = field(default="", compare=False)  # When it was put in the trash.
    damaged: bool = field(default=False, compare=False)  # It stands in for an unreadable item.
    # What later passes found out about its picture. It is no edit, and stays while that does.
    derived: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def withdrawn(self) -> bool:
        """Whether its file is missing or it was deleted, so that only syncs and trash see it."""
        return bool(self.trashed or (self.original and self.original.state != "present"))

    def picture(self) -> tuple[str, Vector] | None:
        """Return the modality and the features of a prepared item's first picture, if any."""
        for modality, given in self.inputs.items():
            if isinstance(given, Vector) and given.origin:
                return modality, given
        return None

    def video(self) -> tuple[str, Frames] | None:
        """Return the modality and the frames of a prepared item's first video, if any."""
        for modality, given in self.inputs.items():
            if isinstance(given, Vector) and given.frames:
                return modality, given.frames
        return None

    def stills(self) -> list["Item"]:
        """List the item as it would be with each of its video's frames for a picture."""
        if not (video := self.video()):
            return []
        modality, frames = video
        return [replace(self, inputs=self.inputs | {modality: Vector(v)}) for v in frames.values]

    def forms(self) -> list[Form]:
        """List the form of each input of a prepared item."""
        return [
            Form(modality, "features", len(given.values), given.origin)
            if isinstance(given, Vector)
            else Form(modality, "tags" if isinstance(given, Tags) else "text")
            for modality, given in self.inputs.items()
        ]


def tidy_label(label: str) -> str:
    """Normalise a label's spaces and accents. Apart from that, labels are compared exactly."""
    return unicodedata.normalize("NFC", " ".join(label.split()))
