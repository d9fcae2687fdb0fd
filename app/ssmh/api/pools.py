"""Worker pools, which keep a search from waiting behind a bulk load or a picture."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from anyio import CapacityLimiter, to_thread

from ssmh.errors import Busy

T = TypeVar("T")

THREADS = {"read": 8, "heavy": 2, "write": 2}
SHARES = 3  # All collections together get this many times what one does, so none can take all.


class WorkerPools:
    """Three pools of threads, and a limit on the requests that wait for the two slow ones.

    A collection's pools are its share of the `whole` process's.
    """

    def __init__(self, max_queued: int, whole: "WorkerPools | None" = None) -> None:
        self._whole, shares = whole or self, 1 if whole else SHARES
        self._max_queued, self._queued = shares * max_queued, 0
        self._limiters = {kind: CapacityLimiter(shares * count) for kind, count in THREADS.items()}

    @contextmanager
    def admitted(self) -> Iterator[None]:
        """Hold a place in the queue for heavy work and writes, or raise Busy if it is full.

        Take the place before reading a large body, so that the queue also limits memory. A
        collection that has no place always gets one.
        """
        both = {self, self._whole}
        if self._queued and any(pools._queued >= pools._max_queued for pools in both):
            raise Busy(
                "too_busy",
                f"{self._queued} writes, pictures and batches are in hand, which is the limit "
                "(SSMH_MAX_QUEUED_WORK). Try again in a moment.",
            )
        for pools in both:
            pools._queued += 1
        try:
            yield
        finally:
            for pools in both:
                pools._queued -= 1

    async def read(self, work: Callable[[], T]) -> T:
        """Run a quick read of the store in a thread. It needs no place in the queue."""
        return await self._run("read", work)

    async def heavy(self, work: Callable[[], T]) -> T:
        """Run slow work in a thread, such as reading a picture or searching a batch."""
        return await self._run("heavy", work)

    async def write(self, work: Callable[[], T]) -> T:
        """Run a change to the store in a thread."""
        return await self._run("write", work)

    async def _run(self, kind: str, work: Callable[[], T]) -> T:
        async with self._limiters[kind]:
            return await to_thread.run_sync(work, limiter=self._whole._limiters[kind])
