"""Google Takeout's JSON files: how they are named, and what they say."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

_LONGEST_NAME = 46  # Takeout cuts a name to this length, before a copy's number and `.json`.
_ENDING = "supplemental-metadata"
_COPY = re.compile(r"(.*?)(\(\d+\))?", re.DOTALL)
_EDITED = re.compile(r"-(?:edited|effects|bearbeitet|modifié|editado|modificato|bewerkt|編集済み)$")


def json_key(name: str) -> str:
    """Reduce a JSON file's name to the key of its picture, wherever Takeout cut it off."""
    name, copy = _COPY.fullmatch(name.removesuffix(".json")).groups("")  # type: ignore[union-attr]
    start, dot, ending = name.rpartition(".")
    return (start if dot and _ENDING.startswith(ending) else name) + copy


def picture_keys(name: str) -> Iterator[str]:
    """The keys that a picture's JSON file may have. `a(1).jpg` has `a.jpg(1).json`."""
    stem, _, suffix = name.rpartition(".")
    yield from (name, stem)
    plain, copy = _COPY.fullmatch(stem).groups("")  # type: ignore[union-attr]
    plain, copy = _COPY.fullmatch(_EDITED.sub("", plain) + copy).groups("")  # type: ignore[union-attr]
    for whole, number in ((name, ""), (f"{plain}.{suffix}", copy)):
        yield whole[:_LONGEST_NAME].removesuffix(".") + number
    yield plain + copy


def is_takeout(facts: dict[str, Any]) -> bool:
    """Whether a JSON sidecar has Takeout's fields for times."""
    return "photoTakenTime" in facts or "creationTime" in facts


def taken(facts: dict[str, Any]) -> str | None:
    """The capture time in ISO 8601. It is in UTC, since Takeout keeps no time zone."""
    with suppress(KeyError, TypeError, ValueError, OverflowError, OSError):
        if seconds := int(facts["photoTakenTime"]["timestamp"]):
            return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None).isoformat()
    return None
