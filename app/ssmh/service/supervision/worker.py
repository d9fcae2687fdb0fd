"""Running queued tasks: a service starts a process for them, and a command runs them itself."""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress

from ssmh.errors import Conflict, SSMHError
from ssmh.files import explain
from ssmh.progress import Progress, hearing_downloads, silent
from ssmh.service.catalog import Catalog
from ssmh.service.supervision.tasks import Task, TaskBoard
from ssmh.service.supervision.versions import perform
from ssmh.settings import Settings

logger = logging.getLogger(__name__)

MAX_ATTEMPTS = 5  # A task that keeps killing its process must not block the queue for good.
REPORT_EVERY_SECONDS = 0.2  # Each report is a durable write, so they are spaced out.


def run_queued(catalog: Catalog, progress: Progress = silent) -> None:
    """Run tasks until none is left, unless another process is already doing so."""
    board = TaskBoard(catalog.settings)
    with board.runner_lock() as mine:
        while mine and (tasks := board.unfinished()):
            _run(catalog, board, tasks[0], progress)


def finish(catalog: Catalog, task: Task, progress: Progress = silent) -> None:
    """Wait until a task ends, and run it here unless another process does. Raises its error."""
    board = TaskBoard(catalog.settings)
    while not task.finished:
        run_queued(catalog, progress)
        task = board.get(task.id)
        if not task.finished:
            progress("Waiting for the service", round(100 * task.progress), 100)
            time.sleep(REPORT_EVERY_SECONDS)
    if task.error:
        raise Conflict(**task.error)


def spawn(settings: Settings, module: str = __name__, *arguments: str) -> subprocess.Popen[bytes]:
    """Start a process that runs the queue, or another module that calls `run_as_child`."""
    # BLAS threads spin while they wait for each other, which takes ages if one finds no free core.
    threads = {"OPENBLAS_NUM_THREADS": str(max(1, (os.cpu_count() or 1) // 2))}
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        env=threads | os.environ,
        start_new_session=True,  # Ctrl-C goes to the service, which then ends this one.
        bufsize=0,
    )
    assert child.stdin
    with suppress(BrokenPipeError):  # Its parent notices that it has died.
        pickle.dump(settings, child.stdin)
    return child


def run_as_child() -> Settings:
    """Return the parent's settings, lower this process's priority, and end it with its parent."""
    settings: Settings = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.nice(10)
    return settings


def _run(catalog: Catalog, board: TaskBoard, task: Task, progress: Progress) -> None:
    task.status = "running"
    task.attempts += 1
    board.save(task)
    try:
        if task.attempts > MAX_ATTEMPTS:
            raise Conflict(
                "task_interrupted",
                f"The task's process died {MAX_ATTEMPTS} times, perhaps for want of memory. "
                "Nothing was changed. Free some, and start the task again.",
            )
        with hearing_downloads(reporting := _TaskProgress(board, task, progress)):
            perform(catalog, task, reporting)
        task.status, task.stage, task.progress = "succeeded", "", 1.0
    except (SSMHError, OSError) as error:
        cause = explain(error) if isinstance(error, OSError) else error
        task.status, task.error = "failed", {"code": cause.code, "message": cause.message}
    except Exception as error:
        logger.exception("Task %s failed.", task.id)
        message = f"The task failed ({type(error).__name__}). The service's log has the details."
        task.status, task.error = "failed", {"code": "internal_error", "message": message}
    board.save(task)


class _TaskProgress:
    """Turns stages, whose number is not known beforehand, into one share that never falls.

    Each stage takes a fixed share of what is left.
    """

    def __init__(self, board: TaskBoard, task: Task, also: Progress) -> None:
        self._board, self._task, self._also = board, task, also
        self._stage_share = 0.8 if task.kind == "activate" else 0.3
        self._stage_start = 0.0
        self._saved = 0.0
        task.stage = ""

    def __call__(self, stage: str, done: int, total: int) -> None:
        self._also(stage, done, total)
        task = self._task
        if task.stage and stage != task.stage:
            self._stage_start += (1 - self._stage_start) * self._stage_share
        within = (1 - self._stage_start) * self._stage_share * done / max(total, 1)
        task.progress = max(task.progress, min(round(self._stage_start + within, 3), 0.99))
        is_new, task.stage = stage != task.stage, stage
        if is_new or time.monotonic() - self._saved > REPORT_EVERY_SECONDS:
            self._board.save(task)
            self._saved = time.monotonic()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)  # Every step of a task is safe to cut short.


def _main() -> None:
    try:
        with Catalog(run_as_child()) as catalog:
            run_queued(catalog)
    except SSMHError as error:
        sys.exit(error.message)


if __name__ == "__main__":
    _main()
