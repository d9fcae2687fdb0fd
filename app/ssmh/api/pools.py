"""Worker pools, which keep a search from waiting behind a bulk load or a picture."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from anyio import CapacityLimiter, from_thread, to_thread
from starlette.requests import ClientDisconnect, Request

from ssmh.errors import Busy, Unavailable
from ssmh.waiting import BETWEEN_STEPS

T = TypeVar("T")

THREADS = {"read": 8, "heavy": 2, "write": 2, "batch": 2}
SHARES = 3  # All collections together get this many times what one does, so none can take all.
TURN_SECONDS = 0.1  # After this long, a search lets the waiting work go first.
LAST_SECONDS = 3  # What searches still get after SIGTERM.


class WorkerPools:
    """Three pools of threads, and a limit on the requests that wait for the two slow ones.

    A collection's pools are its share of the `whole` process's.
    """

    def __init__(self, max_queued: int, whole: "WorkerPools | None" = None) -> None:
        self._whole, shares = whole or self, 1 if whole else SHARES
        self._max_queued, self._queued = shares * max_queued, 0
        self._limiters = {kind: CapacityLimiter(shares * count) for kind, count in THREADS.items()}
        self._threads, self._deadline = CapacityLimiter(math.inf), math.inf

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

    def stop(self) -> None:
        """Give the searches of all collections a little longer, since the process is to end."""
        self._whole._deadline = min(self._whole._deadline, time.monotonic() + LAST_SECONDS)

    async def read(self, work: Callable[[], T]) -> T:
        """Run a quick read of the store in a thread. It needs no place in the queue."""
        return await self._run("read", work)

    async def heavy(self, work: Callable[[], T]) -> T:
        """Run slow work in a thread, such as reading a picture."""
        return await self._run("heavy", work)

    async def write(self, work: Callable[[], T]) -> T:
        """Run a change to the store in a thread."""
        return await self._run("write", work)

    async def search(self, work: Callable[[], T], request: Request, kind: str = "heavy") -> T:
        """Run a search, which takes turns with others and ends when its client leaves.

        The request's body must have been read, so that only its end is left to be received.
        """
        left = asyncio.ensure_future(request.receive())
        try:
            return await self._run(kind, work, left)
        finally:
            left.cancel()

    async def batch(self, work: Callable[[], T], request: Request) -> T:
        """Run a batch of searches. Few are begun at once, since each holds much memory."""
        async with self._limiters["batch"], self._whole._limiters["batch"]:
            return await self.search(work, request)

    async def _run(
        self, kind: str, work: Callable[[], T], left: asyncio.Future[Any] | None = None
    ) -> T:
        turn = _Turn([pools._limiters[kind] for pools in dict.fromkeys((self, self._whole))])

        def between_steps() -> None:
            if left and not turn.is_over and turn.has_lasted:
                from_thread.run(turn.take)
            if turn.is_over or (left and (left.done() or time.monotonic() > self._whole._deadline)):
                raise _Unwanted

        def run() -> T:
            BETWEEN_STEPS.set(between_steps)
            between_steps()
            return work()

        try:
            await turn.take()
            return await to_thread.run_sync(run, limiter=self._whole._threads)
        except _Unwanted:
            if left and left.done():
                raise ClientDisconnect from None
            raise Unavailable(
                "shutting_down", "The service is stopping. Send the search again once it is back."
            ) from None
        finally:
            turn.is_over = True  # If the request was cancelled, its thread is still running.
            turn.leave()


class _Unwanted(Exception):
    """Ends work from within. It is no SSMHError, which would fail only one query of a batch."""


class _Turn:
    """One piece of work's place in each of some pools."""

    def __init__(self, limiters: list[CapacityLimiter]) -> None:
        self._limiters, self._since, self.is_over = limiters, 0.0, False
        self._held: list[CapacityLimiter] = []

    @property
    def has_lasted(self) -> bool:
        return time.monotonic() > self._since + TURN_SECONDS

    async def take(self) -> None:
        """Wait for the places, behind all that is waiting now."""
        self.leave()
        for limiter in self._limiters:
            await limiter.acquire_on_behalf_of(self)
            self._held.append(limiter)
        self._since = time.monotonic()
        if self.is_over:
            self.leave()

    def leave(self) -> None:
        while self._held:
            self._held.pop().release_on_behalf_of(self)
