"""What a service does between requests: compact, load networks, retrain and run tasks."""

import ctypes
import gc
import logging
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from ssmh.errors import Conflict, NotFound, SSMHError, Unavailable
from ssmh.service.collections.lending import Collections, Opened
from ssmh.service.collections.registry import DEFAULT
from ssmh.service.supervision.retraining import Retraining
from ssmh.service.supervision.scheduler import Job, scheduled
from ssmh.service.supervision.tasks import TaskBoard
from ssmh.service.supervision.worker import spawn

logger = logging.getLogger(__name__)

POLL_SECONDS, QUIET_SECONDS, ROUND_SECONDS = 0.4, 1.5, 30
"""The pauses between looks at an open collection, at its counts, and at all the closed ones."""
MOST_WORKERS = 2  # Each serves one collection, so one long training leaves room for the others.
_C_LIBRARY = ctypes.CDLL(None)


@contextmanager
def running_in_background(collections: Collections) -> Iterator[None]:
    """Keep the background work going during the block."""
    supervisor, keepers = _Supervisor(collections), dict[Opened, _Keeper]()

    def jobs() -> Iterator[Job]:
        nonlocal keepers
        before = len(keepers)
        kept = {opened: keepers[opened] for opened in collections.all_open() if opened in keepers}
        keepers = {o: kept.get(o) or _Keeper(collections, o) for o in collections.all_open()}
        if len(kept) < before:
            gc.collect()  # A closed collection's caches refer to themselves.
        yield Job("tasks", supervisor.step, 0, is_quick=True)
        yield Job("round", supervisor.visit_all, ROUND_SECONDS)
        yield Job("memory", trim_memory, POLL_SECONDS, is_quick=True)
        for keeper in keepers.values():
            yield from keeper.jobs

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

    @property
    def jobs(self) -> Iterator[Job]:
        """Closing is part of compacting, so that it never comes in the midst of it."""
        pauses = {_Keeper._compact: POLL_SECONDS, _Keeper._warm: POLL_SECONDS}
        for step, pause in {**pauses, _Keeper._retrain: QUIET_SECONDS}.items():
            yield Job((self._opened, step), partial(self._if_open, step), pause)

    def _if_open(self, step: Callable[["_Keeper"], None]) -> None:
        collections, opened = self._collections, self._opened
        with collections.holding(opened) as is_open:
            if is_open and collections.is_deleted(opened):
                collections.release(opened)
            elif is_open:
                step(self)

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
