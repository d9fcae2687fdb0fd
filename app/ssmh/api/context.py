"""What the running application holds: the collections, with their pools and recent answers."""

import signal
from collections.abc import Hashable
from contextlib import suppress
from datetime import date
from functools import partial
from types import FrameType
from typing import NamedTuple
from weakref import WeakKeyDictionary

from fastapi import Request

from ssmh.api.pools import WorkerPools
from ssmh.service import Catalog
from ssmh.service.collections.keys import Grant
from ssmh.service.collections.lending import Collections, Opened

MOST_ANSWERS, LARGEST_BYTES = 512, 64 << 10


class AnswerCache:
    """Recent answers to searches by words, which hold until the collection or the date changes.

    Only the event loop uses it, so it needs no lock.
    """

    def __init__(self) -> None:
        self._answers: dict[Hashable, bytes] = {}
        self._moment: Hashable = None

    def as_of(self, revision: Hashable) -> dict[Hashable, bytes]:
        """Return the answers for the index's `revision`, which the caller may `keep` more in."""
        if (moment := (revision, date.today())) != self._moment:  # `last summer` moves too.
            self._answers, self._moment = {}, moment
        return self._answers


def keep(answers: dict[Hashable, bytes], question: Hashable, answer: bytes, asked: int) -> None:
    """Add the answer to a question of `asked` bytes, unless they are large. The oldest goes."""
    if asked + len(answer) <= LARGEST_BYTES:
        answers[question] = answer
        if len(answers) > MOST_ANSWERS:
            del answers[next(iter(answers))]


class Context(NamedTuple):
    """What a request works with: the open collection that it names, and what its caller may do."""

    catalog: Catalog
    pools: WorkerPools
    cache: AnswerCache
    grant: Grant


def context_of(request: Request) -> Context:
    """The context of a request that `access.Entrance` has let in."""
    return request.scope["ssmh.context"]


class Service:
    """The collections, and what each has for as long as it is open. Only the event loop uses it."""

    def __init__(self, collections: Collections) -> None:
        self.collections, self.registry = collections, collections.registry
        self._limit = collections.registry.settings.max_queued_work
        self._whole = WorkerPools(self._limit)
        self.pools = WorkerPools(self._limit, self._whole)  # For work that is in no collection.
        self._own = WeakKeyDictionary[Catalog, tuple[WorkerPools, AnswerCache]]()
        with suppress(ValueError):  # Only the main thread gets signals.
            for number in (signal.SIGTERM, signal.SIGINT):
                self._stop_at(number)

    def own(self, catalog: Catalog) -> tuple[WorkerPools, AnswerCache]:
        """An open collection's pools and its recent answers."""
        if (own := self._own.get(catalog)) is None:
            own = self._own[catalog] = WorkerPools(self._limit, self._whole), AnswerCache()
        return own

    async def borrow(self, name: str) -> Opened:
        """Lend a collection, which a thread opens if it is closed."""
        opening = partial(self.collections.borrow, name)
        return self.collections.borrow_if_open(name) or await self.pools.read(opening)

    def _stop_at(self, number: signal.Signals) -> None:
        """Hear a signal before the server does, which tells nobody while requests are running."""
        if callable(servers := signal.getsignal(number)):

            def stop(number: int, frame: FrameType | None) -> None:
                self._whole.stop()
                servers(number, frame)

            signal.signal(number, stop)
