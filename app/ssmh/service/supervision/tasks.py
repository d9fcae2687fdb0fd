"""Tasks: long work, recorded in a file each, so that it outlives the process that was asked."""

import re
import secrets
import time
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from ssmh import answers
from ssmh.errors import Busy, NotFound, brief
from ssmh.locks import locked
from ssmh.seals import read_record, write_record
from ssmh.settings import Settings

KEPT_TASKS = 50  # Finished tasks. Each listing reads all their files, so few are kept.
_ID = re.compile(r"[0-9a-f]{16}")
Then = Literal["activate", "compare"] | None
"""What follows a training: activating the model, or doing so only if it is no worse."""


@dataclass
class Task:
    """A training or an activation, as its file holds it. The fields are a stored format."""

    kind: Literal["train", "activate"]
    version: str  # The model to make or to activate.
    options: dict[str, Any] = field(default_factory=dict)
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat())
    status: Literal["queued", "running", "succeeded", "failed"] = "queued"
    stage: str = ""
    progress: float = 0.0
    error: answers.Error | None = None
    attempts: int = 0
    then: Then = None
    unseen: int = 0  # Unused, but in the files of earlier releases.
    verdict: str | None = None

    @property
    def finished(self) -> bool:
        """Whether it has succeeded or failed."""
        return self.status in ("succeeded", "failed")

    def to_json(self) -> answers.Task:
        """Return the task as the API shows it. `model` is null until the model exists."""
        exists = self.kind == "activate" or self.status == "succeeded"
        return {
            "id": self.id,
            "kind": self.kind,
            "status": self.status,
            "stage": self.stage,
            "progress": self.progress,
            "error": self.error,
            "created": self.created,
            "automatic": self.then is not None,
            "verdict": self.verdict,
            "model": self.version if exists else None,
        }


def tasks_folder(settings: Settings) -> Path:
    """Return the folder of the collection's tasks, which all of its processes share."""
    # Milvus replicas have no data folder, and may share the model store.
    shared = settings.model_store / f".tasks-{settings.milvus_collection}"
    return shared if settings.milvus_uri else settings.data_dir / "tasks"


class TaskBoard:
    """A queue that every process of one collection shares."""

    def __init__(self, settings: Settings) -> None:
        self._folder = tasks_folder(settings)
        self._limit = settings.max_queued_tasks

    def add(self, task: Task) -> Task:
        """Queue a task, and forget the oldest finished ones. Raises Busy if the queue is full."""
        with locked(self._folder / "add.lock"):
            tasks = self.all()
            if sum(not each.finished for each in tasks) >= self._limit:
                raise Busy(
                    "too_many_tasks",
                    f"{self._limit} tasks are waiting, which is the limit (SSMH_MAX_QUEUED_TASKS). "
                    "Try again when one has finished.",
                )
            self.save(task)
            for old in [each for each in tasks if each.finished][:-KEPT_TASKS]:
                self._path(old.id).unlink(missing_ok=True)
        return task

    def save(self, task: Task) -> None:
        """Write the task's file atomically."""
        write_record(self._path(task.id), task)

    def get(self, task_id: str) -> Task:
        """Read a task's file. Raises NotFound if it is missing or unreadable."""
        if _ID.fullmatch(task_id) and (
            task := read_record(self._path(task_id), lambda stored: Task(**stored))
        ):
            return task
        raise NotFound(
            "unknown_task",
            f"There is no task {brief(task_id)}. Only the last {KEPT_TASKS} are kept.",
        )

    def all(self) -> list[Task]:
        """List the tasks, oldest first."""
        tasks = []
        for path in self._folder.glob("*.json"):
            with suppress(NotFound):
                tasks.append(self.get(path.stem))
        return sorted(tasks, key=lambda task: task.created)

    def unfinished(self) -> list[Task]:
        """List the queued and running tasks, oldest first."""
        return [task for task in self.all() if not task.finished]

    def stamp(self) -> int | None:
        """A number that changes with any task, or None if one changed too recently for that."""
        try:
            changed = self._folder.stat().st_mtime_ns
        except FileNotFoundError:
            return 0
        return changed if time.time_ns() - changed > 3e9 else None  # Some disks count in seconds.

    def clear(self) -> None:
        """Forget every task."""
        for task in self.all():
            self._path(task.id).unlink(missing_ok=True)

    def runner_lock(self) -> AbstractContextManager[bool]:
        """Try to become the one process that runs tasks, and yield whether that worked.

        Any task that this process then finds marked as running was cut short.
        """
        return locked(self._folder / "run.lock", wait=False)

    def _path(self, task_id: str) -> Path:
        return self._folder / f"{task_id}.json"
