"""What a service does between requests: compact, load networks, retrain and run tasks.

One scheduler runs all of a process's jobs, however many collections it has.
"""

import ctypes
import gc
import logging
import math
import subprocess
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from typing import NamedTuple

import faiss

from ssmh.errors import Conflict, NotFound, SSMHError, Unavailable
from ssmh.service.collections.lending import Collections, Opened
from ssmh.service.collections.registry import DEFAULT
from ssmh.service.supervision.retraining import Retraining
from ssmh.service.supervision.tasks import TaskBoard
from ssmh.service.supervision.worker import spawn

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.25  # Short enough that a queued task seems to start at once.
BACK_OFF_SECONDS = 10  # The pause after a failure, so that it does not flood the log.
GRACE_SECONDS = 4  # How long a shutdown waits. All jobs are safe to cut short.
THREADS = 4  # A job never runs twice at once, so a few long ones leave room for the others.
POLL_SECONDS, QUIET_SECONDS, ROUND_SECONDS = 0.4, 1.5, 30
"""The pauses between looks at an open collection, at its counts, and at all the closed ones."""
MOST_WORKERS = 2  # Each serves one collection, so one long training leaves room for the others.
_C_LIBRARY = ctypes.CDLL(None)


class Job(NamedTuple):
    """Work to repeat, with a `pause` in seconds after each time. `key` tells it from others."""

    key: Hashable
    step: Callable[[], None]
    pause: float
    is_quick: bool = False  # Then it needs no thread, and never waits for one.


@contextmanager
def scheduled(jobs: Callable[[], Iterable[Job]]) -> Iterator[None]:
    """During the block, ask again and again what the `jobs` are, and run those that are due."""
    stop, queue = threading.Event(), SimpleQueue[Job | None]()
    due: dict[Hashable, float] = {}

    def run(job: Job) -> None:
        pause: float = BACK_OFF_SECONDS
        try:
            job.step()
            pause = job.pause
        except SSMHError as error:
            logger.warning("%s", error)
        except Exception:
            logger.exception("Background work failed, and will be tried again.")
        due[job.key] = time.monotonic() + pause

    def work() -> None:
        faiss.omp_set_num_threads(1)
        while not stop.is_set() and (job := queue.get()):
            run(job)
            del job  # It would keep a closed collection in memory.

    def tick() -> None:
        listed = {job.key: job for job in jobs()}
        for key in set(due) - listed.keys():
            if due[key] < math.inf:  # One that has yet to end may be listed again before it does.
                del due[key]
        for job in listed.values():
            if due.get(job.key, 0) <= time.monotonic():
                due[job.key] = math.inf
                (run if job.is_quick else queue.put)(job)

    def keep_time() -> None:
        while not stop.is_set():
            run(Job(None, tick, 0))
            stop.wait(TICK_SECONDS)

    threads = [threading.Thread(target=t, daemon=True) for t in (keep_time, *[work] * THREADS)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        deadline = time.monotonic() + GRACE_SECONDS
        for _ in range(THREADS):
            queue.put(None)
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))


@contextmanager
def running_in_background(collections: Collections) -> Iterator[None]:
    """Keep the background work going during the block."""
    supervisor, keepers = _Supervisor(collections), dict[Opened, _Keeper]()
    has_closed = threading.Event()

    def keep(opened: Opened) -> _Keeper:
        keeper = _Keeper(collections, opened)
        weakref.finalize(keeper, has_closed.set)  # Not before its last job has ended.
        return keeper

    def jobs() -> Iterator[Job]:
        nonlocal keepers
        keepers = {opened: keepers.get(opened) or keep(opened) for opened in collections.all_open()}
        if has_closed.is_set():
            has_closed.clear()
            gc.collect()  # A closed collection's caches refer to themselves.
        yield Job("tasks", supervisor.step, 0, is_quick=True)
        yield Job("round", supervisor.visit_all, ROUND_SECONDS)
        yield Job("memory", trim_memory, POLL_SECONDS, is_quick=True)
        for keeper in keepers.values():
            yield from keeper.jobs()

    try:
        with scheduled(jobs):
            yield
    finally:
        supervisor.stop()


def trim_memory() -> None:
    """Give freed memory back to the system. glibc would keep it, and double our size."""
    if trim := getattr(_C_LIBRARY, "malloc_trim", None):
        trim(0)


class _Keeper:
    """The jobs of one open collection."""

    def __init__(self, collections: Collections, opened: Opened) -> None:
        self._collections, self._opened, self._catalog = collections, opened, opened.catalog
        self._retraining, self._warmed = Retraining(opened.catalog), ""

    def jobs(self) -> Iterator[Job]:
        """Closing is part of compacting, so that it never comes in the midst of it."""
        steps = self._compact, self._warm, self._retrain
        for step, pause in zip(steps, (POLL_SECONDS, POLL_SECONDS, QUIET_SECONDS), strict=True):
            # The scheduler's keys outlast the collection, so they must not keep it in memory.
            yield Job((self._opened.folder, step.__name__), partial(self._if_open, step), pause)

    def _if_open(self, step: Callable[[], None]) -> None:
        collections, opened = self._collections, self._opened
        with collections.holding(opened) as is_open:
            if is_open and collections.is_deleted(opened):
                collections.release(opened)
            elif is_open:
                step()

    def _compact(self) -> None:
        if not self._collections.is_spare(self._opened):
            self._catalog.index.maintain()
            return
        try:  # Nothing will look at it while it is closed.
            self._retrain(is_reading=False)
            self._catalog.index.maintain(settle=True)
        finally:
            self._collections.release(self._opened)

    def _retrain(self, *, is_reading: bool | None = None) -> None:
        with suppress(Unavailable):
            # A followed folder's own process knows best when more is about to come.
            if self._catalog.model().options.from_cosine and not self._catalog.settings.library:
                self._retraining.consider(is_reading=is_reading)

    def _warm(self) -> None:
        """Load each new model's networks, so that no query waits and a missing one is logged."""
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


class _Supervisor:
    """Starts a process for each collection whose tasks wait, as after a request or a crash."""

    def __init__(self, collections: Collections) -> None:
        self._collections, self._registry = collections, collections.registry
        self._waiting: dict[str, None] = {}  # The names, in the order of their turns.
        self._workers: dict[str, tuple[str, subprocess.Popen[bytes]]] = {}  # With their folders.
        self._idle_at: dict[str, int | None] = {}  # The stamps of the boards that had no work.

    def visit_all(self) -> None:
        """Find the tasks of closed collections, and what deleted ones left."""
        for name in self._registry.names():
            self._note(name)
        self._registry.sweep()

    def step(self) -> None:
        """Start the workers that are needed. Raises Unavailable once after one has failed."""
        for name, (folder, worker) in list(self._workers.items()):
            if worker.poll() is not None or self._folder(name) != folder:
                self._end(name, folder)
        for opened in self._collections.all_open():
            self._note(opened.name)
        while self._waiting and len(self._workers) < MOST_WORKERS:
            name, *_ = self._waiting.copy()  # Another thread may be adding to it.
            del self._waiting[name]
            if name not in self._workers and (now := self._folder(name)) is not None:
                settings = self._registry.settings_in(now)
                with TaskBoard(settings).runner_lock() as free:
                    pass
                if free:
                    self._workers[name] = now, spawn(settings)

    def stop(self) -> None:
        """Kill the workers. The next ones resume their tasks."""
        while self._workers:
            _, (_, worker) = self._workers.popitem()
            worker.kill()
            worker.communicate()

    def _note(self, name: str) -> None:
        if name in self._workers or (folder := self._folder(name)) is None:
            return
        board = TaskBoard(self._registry.settings_in(folder))
        if (stamp := board.stamp()) is None or stamp != self._idle_at.get(name):
            if board.unfinished():
                self._waiting[name] = None
            else:
                self._idle_at[name] = stamp

    def _end(self, name: str, folder: str) -> None:
        _, worker = self._workers.pop(name)
        worker.kill()
        worker.communicate()
        if self._folder(name) != folder:
            return
        # Opening it shows whether enough has come meanwhile for another training.
        self._collections.give_back(self._collections.borrow(name))
        # Raising makes the caller back off. With a full disk, say, a new process would fail too.
        if worker.returncode > 0:
            raise Unavailable(
                "worker_failed", "The process for tasks failed, and will be restarted."
            )

    def _folder(self, name: str) -> str | None:
        with suppress(NotFound, Conflict):
            return "" if name == DEFAULT else self._registry.record(name).folder
        return None
