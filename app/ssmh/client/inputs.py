"""From what Python programs hold (paths, PIL images, arrays, lists) to the service's JSON."""

import io
import json
import os
import re
from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias
from uuid import UUID

import numpy as np
import orjson
from numpy.typing import NDArray

from ssmh.errors import InvalidInput, NotFound, brief
from ssmh.item_json import input_to_json
from ssmh.items import IMAGE, TEXT, Input, Picture, Tags, Text, Vector, Words

if TYPE_CHECKING:
    from PIL.Image import Image

Given: TypeAlias = (
    "str | bytes | os.PathLike[str] | BinaryIO | Image | NDArray[Any] | Collection[str]"
    " | Collection[float] | Mapping[str, Any] | Input"
)
Json: TypeAlias = dict[str, Any]

LARGEST_SIDE = 2048
"""Pixels in memory are scaled down to this before they are sent. Models look at far fewer."""

_PICTURE_NAME = re.compile(r"\.(jpe?g|png|webp|gif|tiff?|bmp|avif|hei[cf])\Z", re.IGNORECASE)
_PNG_MODES = ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")


def read_input(given: Any, modality: str | None) -> Picture | Json:
    """Turn `given` into a Picture that holds its bytes, or into JSON for any other input.

    The values themselves are left for the service to check.
    """
    match given:
        case Picture(source, name):
            if isinstance(source, Path):
                return Picture(_read_file(source), name)
            return given if isinstance(source, bytes) else Picture(source.read_bytes(), name)
        case Vector(values, "", None, None):
            return _from_array(values)
        case Vector() | Tags() | Text() | Words():
            return input_to_json(given, packed=True)
        case str():
            return _from_string(given, modality)
        case os.PathLike():
            return Picture(_read_file(Path(given)), Path(given).name)
        case bytes() | bytearray() | memoryview():
            return Picture(bytes(given))
        case {"file": str() | os.PathLike() as path} if len(given) == 1:
            return read_input(Path(path), modality)
        case Mapping():
            return dict(given)
        case list() | tuple() | set() | frozenset():
            are_tags = not given or any(isinstance(each, str) for each in given)
            return {"tags" if are_tags else "features": given}
    return _from_object(given)


def as_json(given: Picture | Json) -> Json:
    """The JSON form of what `read_input` gave. A picture becomes base64."""
    return input_to_json(given) if isinstance(given, Picture) else given


def usual_modality(given: Picture | Json) -> str:
    """The default modality: "text" for tags and sentences, and "image" for anything else."""
    return TEXT if isinstance(given, dict) and given.keys() & {"tags", "text"} else IMAGE


def dumps(value: Any) -> bytes:
    """Write JSON, also from NumPy values, dates, paths and sets. NaN becomes null."""
    try:
        return orjson.dumps(value, _plain, orjson.OPT_SERIALIZE_NUMPY)
    except TypeError as error:
        raise _unsendable(error.__cause__ or error) from None


def dumps_keeping_nan(value: Any) -> orjson.Fragment:
    """Write a part of a body in which NaN stays NaN, so that the service refuses it."""
    try:
        return orjson.Fragment(json.dumps(value, default=_plain))
    except (TypeError, ValueError, RecursionError) as error:
        raise _unsendable(error) from None


def _from_string(text: str, modality: str | None) -> Picture | Json:
    if modality == IMAGE:
        return {"base64": text} if text.startswith("data:") else read_input(Path(text), modality)
    # Unlike Path.is_file, os.path.isfile does not raise if the text is too long for a file name.
    if modality != TEXT and (_PICTURE_NAME.search(text) or os.path.isfile(text)):  # noqa: PTH113
        raise InvalidInput(
            "ambiguous_input",
            f"{brief(text)} could be a sentence or a file. "
            'Pass Path(...) for a file, or {"text": ...} for a sentence.',
        )
    return {"text": text}


def _from_object(given: Any) -> Picture | Json:
    from PIL import Image

    if isinstance(given, Image.Image):
        return _from_image(given)
    if isinstance(given, io.IOBase) and not isinstance(given, io.TextIOBase):
        return Picture(given.read())
    if hasattr(given, "toarray"):  # A sparse row.
        return _from_array(given.toarray())
    if hasattr(given, "__array__"):
        return _from_array(np.asarray(given))
    raise InvalidInput(
        "invalid_input",
        f"A value of type {type(given).__name__} is not an input. Pass a list of tags, a sentence, "
        "a Path, bytes, a PIL image or a NumPy array.",
    )


def _from_array(array: NDArray[Any]) -> Picture | Json:
    if array.ndim == 3 and array.dtype == np.uint8 and array.shape[2] in (3, 4) and array.size:
        from PIL import Image

        return _from_image(Image.fromarray(array))
    if array.ndim == 2 and len(array) == 1:
        array = array[0]
    if array.ndim != 1:
        raise InvalidInput(
            "invalid_input",
            f"The array has the shape {array.shape} and the type {array.dtype}. Pass one row of "
            "features, or RGB pixels as uint8 of shape (height, width, 3).",
        )
    if array.dtype.kind not in "biuf":
        return read_input(array.tolist(), None)
    with np.errstate(over="ignore"):
        return input_to_json(Vector(np.asarray(array, np.float32)), packed=True)


def _from_image(image: "Image") -> Picture:
    from PIL import ImageOps

    file = io.BytesIO()
    try:
        upright = ImageOps.exif_transpose(image)  # This makes a copy.
        upright.thumbnail((LARGEST_SIDE, LARGEST_SIDE), reducing_gap=None)
        if upright.mode in _PNG_MODES:
            upright.save(file, "PNG", compress_level=1)
        elif upright.mode in ("CMYK", "F") or upright.mode.startswith("I"):
            upright.save(file, "TIFF")
        else:
            upright.convert("RGBA" if upright.has_transparency_data else "RGB").save(file, "PNG")
    except (OSError, ValueError, SystemError) as error:
        raise InvalidInput(
            "invalid_picture", f"The PIL image cannot be read ({error}). Pass a whole, open one."
        ) from None
    return Picture(file.getvalue())


def _read_file(path: Path) -> bytes:
    try:
        if path.is_file():  # Reading a pipe or a device might never end.
            return path.read_bytes()
    except OSError as error:
        raise InvalidInput(
            "unreadable_file",
            f"{brief(str(path), 200)} cannot be read ({error.strerror}). Check its permissions.",
        ) from None
    raise NotFound("missing_file", f"There is no file {brief(str(path), 200)}. Check the path.")


def _plain(value: Any) -> Any:
    """The JSON form of the values that tables and models commonly give."""
    match value:
        case date():
            return value.isoformat()
        case os.PathLike() | UUID():
            return str(value)
        case Mapping():
            return dict(value)
        case set() | frozenset():
            return sorted(value)
        case np.ndarray() | np.generic() if value.dtype.kind in "biufUO":
            return value.tolist()
    raise TypeError(f"{type(value).__name__} has no JSON form")


def _unsendable(cause: BaseException) -> InvalidInput:
    return InvalidInput(
        "invalid_input",
        f"A value cannot be sent as JSON ({cause}). Use strings, numbers, lists and dictionaries.",
    )
