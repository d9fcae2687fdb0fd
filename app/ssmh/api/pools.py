"""Worker pools, which keep a search from waiting behind a bulk load or a picture."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from anyio import CapacityLimiter, to_thread

from ssmh.errors import Busy

T = TypeVar("T")


class WorkerPools:
    """Three pools of threads, and a limit on the requests that wait for the two slow ones."""

    def __init__(self, max_queued: int) -> None:
        self._max_queued = max_queued
        self._queued = 0
        self._reads = CapacityLimiter(8)
        self._heavy = CapacityLimiter(2)
        self._writes = CapacityLimiter(2)

    @contextmanager
    def admitted(self) -> Iterator[None]:
        """Hold a place in the queue for heavy work and writes, or raise Busy if it is full.

        Take the place before reading a large body, so that the queue also limits memory.
        """
        if self._queued >= self._max_queued:
            raise Busy(
                "too_busy",
                f"{self._max_queued} writes, pictures and batches are in hand, which is the limit "
                "(SSMH_MAX_QUEUED_WORK). Try again in a moment.",
            )
        self._queued += 1
        try:
            yield
        finally:
            self._queued -= 1

    async def read(self, work: Callable[[], T]) -> T:
        """Run a quick read of the store in a thread. It needs no place in the queue."""
        return await to_thread.run_sync(work, limiter=self._reads)

    async def heavy(self, work: Callable[[], T]) -> T:
        """Run slow work in a thread, such as reading a picture or searching a batch."""
        return await to_thread.run_sync(work, limiter=self._heavy)

    async def write(self, work: Callable[[], T]) -> T:
        """Run a change to the store in a thread."""
        return await to_thread.run_sync(work, limiter=self._writes)
