"""Where work runs, so that a bulk load or a picture never makes a plain search wait its turn."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from anyio import CapacityLimiter, to_thread

from ssmh.errors import Busy

T = TypeVar("T")


class Lanes:
    def __init__(self, max_queued: int) -> None:
        self._max_queued = max_queued
        self._queued = 0
        self._reads = CapacityLimiter(8)
        self._heavy = CapacityLimiter(2)
        self._writes = CapacityLimiter(2)

    @contextmanager
    def admitted(self) -> Iterator[None]:
        """Take a place in the queue for heavy work and writes, before a large body is read."""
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
        return await to_thread.run_sync(work, limiter=self._reads)

    async def heavy(self, work: Callable[[], T]) -> T:
        return await to_thread.run_sync(work, limiter=self._heavy)

    async def write(self, work: Callable[[], T]) -> T:
        return await to_thread.run_sync(work, limiter=self._writes)
