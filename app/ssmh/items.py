"""Items and their inputs, as every layer passes them around."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

IMAGE = "image"
TEXT = "text"
PICTURE_SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .webp .gif .tif .tiff .bmp .avif .heic .heif".split()  # noqa: SIM905
)


@dataclass(slots=True, eq=False)
class Vector:
    """Features: ready-made, or extracted from a picture by the extractor that `origin` names."""

    values: NDArray[np.float32]
    origin: str = ""
    thumbnail: bytes | None = None  # JPEG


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


@dataclass(slots=True)
class Picture:
    """An encoded picture. Only local readers make one from a path: a request never can."""

    source: bytes | Path
    name: str = "The picture"  # How an error names it.


Worded = Tags | Text | Words
Input = Vector | Worded | Picture


def words_input(weights: Mapping[str, float], captions: Sequence[str] = ()) -> Worded:
    """The input that holds these tags and captions."""
    if not captions:
        return Tags(weights)
    return Words(weights, tuple(captions)) if weights or len(captions) > 1 else Text(captions[0])


def tags_of(given: Input | None) -> Mapping[str, float]:
    return given.weights if isinstance(given, Tags | Words) else {}


def captions_of(given: Input | None) -> tuple[str, ...]:
    if isinstance(given, Text):
        return (given.text,)
    return given.captions if isinstance(given, Words) else ()


class Form(NamedTuple):
    """What sort of input is stored under a modality: enough to tell whether a model can take it."""

    modality: str
    kind: Literal["features", "tags", "text"]
    width: int = 0
    origin: str = ""


@dataclass(slots=True)
class Item:
    """One thing to find: an input for each modality that it has, and what else is known."""

    id: str
    inputs: dict[str, Input]
    labels: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)

    def forms(self) -> list[Form]:
        """Of a prepared item, in which pictures have become features."""
        return [
            Form(modality, "features", len(given.values), given.origin)
            if isinstance(given, Vector)
            else Form(modality, "tags" if isinstance(given, Tags) else "text")
            for modality, given in self.inputs.items()
        ]


def tidy_label(label: str) -> str:
    """Labels are compared exactly, once stray spaces and composed accents are evened out."""
    return unicodedata.normalize("NFC", " ".join(label.split()))
