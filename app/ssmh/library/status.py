"""What the process that follows a folder is doing, kept in a file for every worker to report."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import orjson

from ssmh.files import write_atomically
from ssmh.settings import Settings

REPORT_EVERY_SECONDS = 0.3


@dataclass
class Status:
    following: bool = False
    stage: str = ""  # Empty while there is nothing to do.
    done: int = 0
    total: int = 0
    features: str | None = None
    error: str | None = None  # Why the folder cannot be synced just now.
    failed: int = 0
    problems: list[str] = field(default_factory=list)


class Reporter:
    """A `Progress` that writes the status."""

    def __init__(self, settings: Settings) -> None:
        self._path = _path(settings)
        self._status, self._written, self._time = Status(True, "Starting"), b"", 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._status.stage or time.monotonic() > self._time + REPORT_EVERY_SECONDS:
            self.update(stage=stage, done=done, total=total)

    def update(self, **changes: Any) -> None:
        vars(self._status).update(changes)
        if (content := orjson.dumps(self._status)) != self._written:
            write_atomically(self._path, content)
            self._written, self._time = content, time.monotonic()


def read_status(settings: Settings) -> dict[str, Any]:
    if settings.library:
        with suppress(FileNotFoundError, orjson.JSONDecodeError):
            return orjson.loads(_path(settings).read_bytes())
    return asdict(Status())


def _path(settings: Settings) -> Path:
    return settings.data_dir / "library.json"
