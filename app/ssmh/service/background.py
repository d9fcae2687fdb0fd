"""What a service does between requests: compact the index, run tasks and load networks."""

import ctypes
import logging
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import faiss

from ssmh.errors import SSMHError, Unavailable
from ssmh.service.catalog import Catalog
from ssmh.service.tasks import TaskBoard
from ssmh.service.worker import spawn

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.5  # Short enough that a queued task seems to start at once.
BACK_OFF_SECONDS = 10  # The pause after a failure, so that it does not flood the log.
GRACE_SECONDS = 2  # How long a shutdown waits for each thread.
_C_LIBRARY = ctypes.CDLL(None)


@contextmanager
def running_in_background(catalog: Catalog) -> Iterator[None]:
    """Keep the background threads running during the block."""
    stop = threading.Event()
    supervisor = _Supervisor(catalog)
    threads = [
        threading.Thread(target=_repeat, args=(step, stop), daemon=True)
        for step in (partial(_compact, catalog), supervisor.step, _BackboneWarmer(catalog).step)
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join(GRACE_SECONDS)  # All that they do is safe to cut short.
        supervisor.stop()


def _repeat(step: Callable[[], None], stop: threading.Event) -> None:
    faiss.omp_set_num_threads(1)
    pause = 0.0
    while not stop.wait(pause):
        pause = BACK_OFF_SECONDS
        try:
            step()
            pause = POLL_SECONDS
        except SSMHError as error:
            logger.warning("%s", error)
        except Exception:
            logger.exception("Background work failed, and will be tried again.")


def _compact(catalog: Catalog) -> None:
    catalog.index.maintain()
    trim_memory()


def trim_memory() -> None:
    """Give freed memory back to the system. glibc would keep it, and double our size."""
    if trim := getattr(_C_LIBRARY, "malloc_trim", None):
        trim(0)


class _Supervisor:
    """Starts a worker process when tasks wait and none runs, as after a request or a crash."""

    def __init__(self, catalog: Catalog) -> None:
        self._settings = catalog.settings
        self._board = TaskBoard(catalog.settings)
        self._worker: subprocess.Popen[bytes] | None = None

    def step(self) -> None:
        """Start a worker if one is needed. Raises Unavailable once after a worker has failed."""
        if self._worker and self._worker.poll() is None:
            return
        failed = self._worker is not None and self._worker.returncode > 0
        self.stop()
        # Raising makes the caller back off. With a full disk, say, a new process would fail too.
        if failed:
            raise Unavailable(
                "worker_failed", "The process for tasks failed, and will be restarted."
            )
        if self._board.unfinished():
            with self._board.runner_lock() as free:
                pass
            if free:
                self._worker = spawn(self._settings)

    def stop(self) -> None:
        """Kill the worker, if there is one. The next worker resumes its task."""
        if worker := self._worker:
            self._worker = None
            worker.kill()
            worker.communicate()


class _BackboneWarmer:
    """Loads each new model's backbones, so that no query waits and a missing one is logged."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._warmed = ""

    def step(self) -> None:
        """Load the active model's networks, unless that was already tried."""
        with suppress(Unavailable):
            model = self._catalog.model()
            if model.version != self._warmed:
                self._warmed = model.version
                try:
                    self._catalog.reader(model).warm_up()
                    for featurizer in model.featurizers.values():
                        if not featurizer.text_side:  # Else most searches need only that side.
                            featurizer.check()
                except SSMHError as error:
                    logger.warning("%s", error)
