"""What the process that follows a folder is doing, kept in a file for every worker to report."""

import time
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import orjson

from ssmh.answers import Library
from ssmh.datasets.dataset import Note, Problem
from ssmh.files import write_atomically
from ssmh.settings import Settings

REPORT_EVERY_SECONDS = 0.3  # Each report is a durable write, so they are spaced out.

_IDLE: Library = {
    "following": False,
    "stage": "",
    "done": 0,
    "total": 0,
    "features": None,
    "error": None,
    "failed": 0,
    "problems": [],
}
"""The status when no folder is followed. Its keys are those of `library.json`."""


class StatusWriter:
    """A `Progress` that writes the status."""

    def __init__(self, settings: Settings) -> None:
        self._path = _path(settings)
        self._status: dict[str, Any] = {**_IDLE, "following": True, "stage": "Starting"}
        self._written, self._time = b"", 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._status["stage"] or time.monotonic() > self._time + REPORT_EVERY_SECONDS:
            self.update(stage=stage, done=done, total=total)

    def update(self, **changes: Any) -> None:
        """Change these keys of the status, and write the file if that makes a difference."""
        self._status |= changes
        if (content := orjson.dumps(self._status)) != self._written:
            write_atomically(self._path, content)
            self._written, self._time = content, time.monotonic()


def sort_out(found: Sequence[Problem]) -> tuple[list[str], list[str]]:
    """Tell trouble from notes, which a healthy folder has too."""
    texts = {str(each): isinstance(each, Note) for each in found}
    return [text for text in texts if not texts[text]], [text for text in texts if texts[text]]


def read_status(settings: Settings) -> Library:
    """Read the status of the followed folder, or return an idle one if there is none."""
    if settings.library:
        with suppress(FileNotFoundError, orjson.JSONDecodeError):
            return orjson.loads(_path(settings).read_bytes())
    return deepcopy(_IDLE)


def _path(settings: Settings) -> Path:
    return settings.data_dir / "library.json"
