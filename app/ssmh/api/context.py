"""What a route gets from the running application: the collection that its request names."""

import re
import signal
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Annotated, NamedTuple
from urllib.parse import unquote
from weakref import WeakKeyDictionary

from fastapi import Depends, Path, Request
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.answer_cache import AnswerCache
from ssmh.api.pools import WorkerPools
from ssmh.api.responses import error_response
from ssmh.errors import NotFound, SSMHError, brief
from ssmh.service import Catalog
from ssmh.service.collections.lending import Collections, Opened
from ssmh.service.collections.registry import DEFAULT

COLLECTIONS = "/v1/collections"
_INSIDE = re.compile(rf"{COLLECTIONS}/([^/]+)(?!/keys|/collections)(/.+)")
_COLLECTION, _PREFIX, _CONTEXT = "ssmh.collection", "ssmh.prefix", "ssmh.context"


class Context(NamedTuple):
    """An open collection and its worker pools, which all its requests share."""

    catalog: Catalog
    pools: WorkerPools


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


def service_of(scope: Scope) -> Service:
    """The running service."""
    return scope["app"].state.service


def collection_of(scope: Scope) -> str:
    """The name of the collection that a request is for. It may not exist."""
    return scope.get(_COLLECTION, DEFAULT)


def outer_path(scope: Scope, path: str) -> str:
    """The path of a route under `/v1`, in the collection that the request has named."""
    return scope[_PREFIX] + path.removeprefix("/v1") if _PREFIX in scope else path


def context_of(request: Request) -> Context:
    """The context, for a route that is called without FastAPI's dependencies."""
    return request.scope[_CONTEXT]


async def _context(request: Request) -> Context:
    return context_of(request)


async def _item_id(id: Annotated[str, Path(description="Percent-encoded.")]) -> str:
    try:
        return unquote(id, errors="strict")  # Replacing a bad byte could name another item.
    except UnicodeDecodeError:
        raise NotFound(
            "unknown_item", f"The id {brief(id)} is not UTF-8. Percent-encode its UTF-8 bytes."
        ) from None


AppContext = Annotated[Context, Depends(_context)]
ItemId = Annotated[str, Depends(_item_id)]


class Paths:
    """Middleware that settles, before all else, which route and which collection a path means.

    `/v1/collections/shop/stats` becomes `/v1/stats`, so each route is written once. An item's path
    stays percent-encoded, or a request for the id "a/similar" would search with the item "a".
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            raw = scope["raw_path"].decode(errors="replace")
            if inside := _INSIDE.fullmatch(raw):
                scope[_COLLECTION], scope[_PREFIX] = unquote(inside[1]), raw[: inside.end(1)]
                scope["path"] = unquote(raw := f"/v1{inside[2]}")
            if raw.startswith("/v1/items/"):
                scope["path"] = raw
        await self._app(scope, receive, send)


class Borrowing:
    """Middleware that keeps a request's collection open until the answer is sent."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        service = service_of(scope)
        try:
            opened = await service.borrow(collection_of(scope))
        except SSMHError as error:
            return await error_response(scope, error)(scope, receive, send)
        try:
            scope[_CONTEXT] = Context(opened.catalog, service.own(opened.catalog)[0])
            return await self._app(scope, receive, send)
        finally:
            service.collections.give_back(opened)
