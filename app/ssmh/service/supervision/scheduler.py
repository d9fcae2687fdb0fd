"""One scheduler for all of a process's background work, however many collections it has."""

import logging
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from typing import NamedTuple

import faiss

from ssmh.errors import SSMHError

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.25  # Short enough that a queued task seems to start at once.
BACK_OFF_SECONDS = 10  # The pause after a failure, so that it does not flood the log.
GRACE_SECONDS = 4  # How long a shutdown waits. All jobs are safe to cut short.
THREADS = 4  # A job never runs twice at once, so a few long ones leave room for the others.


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
