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
from ssmh.datasets.decoding import readable
from ssmh.errors import SSMHError
from ssmh.files import write_atomically
from ssmh.seals import seal, unseal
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
_UNWRITTEN = (
    "Nothing can be written to the data folder, most likely because its disk is full. Searches go "
    "on, but new photos and edits are not stored. Free some space."
)


class StatusWriter:
    """A `Progress` that writes the status."""

    def __init__(self, settings: Settings, error: str | None = None) -> None:
        self._path = _path(settings)
        self._status: dict[str, Any] = {**_IDLE, "following": True, "stage": "Starting"}
        self._status["error"] = error
        self._written, self._time = b"", 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._status["stage"] or time.monotonic() > self._time + REPORT_EVERY_SECONDS:
            self.update(stage=stage, done=done, total=total)

    def update(self, **changes: Any) -> None:
        """Change these keys of the status, and write the file if that makes a difference.

        If it cannot be written it is removed, which takes no room and tells its readers so.
        """
        self._status |= changes
        if (content := orjson.dumps(self._status)) != self._written:
            try:
                write_atomically(self._path, seal(content))
            except (SSMHError, OSError):
                content = b""
                with suppress(OSError):
                    self._path.unlink()
            self._written, self._time = content, time.monotonic()


def sort_out(found: Sequence[Problem]) -> tuple[list[str], list[str]]:
    """Tell trouble from notes, which a healthy folder has too."""
    texts = {str(each): isinstance(each, Note) for each in found}
    return [text for text in texts if not texts[text]], [text for text in texts if texts[text]]


def read_status(settings: Settings) -> Library:
    """Read the status of the followed folder, or return an idle one if there is none."""
    status = deepcopy(_IDLE)
    if settings.library:
        try:
            status = orjson.loads(unseal(_path(settings).read_bytes()))
        except FileNotFoundError:
            status["following"], status["error"] = True, _UNWRITTEN
        except ValueError:
            error = f"{_path(settings).name} is damaged. Restart the service to write it anew."
            status["following"], status["error"] = True, error
    return status


def places(settings: Settings) -> dict[str, str | None]:
    """Name the followed folder and the data's place, as the status does for their owner."""
    folder = readable(str(settings.library)) if settings.library else None
    return {"folder": folder, "data": readable(str(settings.data_dir.resolve()))}


def _path(settings: Settings) -> Path:
    return settings.data_dir / "library.json"
