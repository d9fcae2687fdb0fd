"""What a route gets from the running application."""

from typing import Annotated, NamedTuple
from urllib.parse import unquote

from fastapi import Depends, Path, Request
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.pools import WorkerPools
from ssmh.errors import NotFound, brief
from ssmh.service import Catalog

_ITEMS = "/v1/items/"


class Context(NamedTuple):
    """The open collection and the worker pools, which all requests share."""

    catalog: Catalog
    pools: WorkerPools


def context_of(request: Request) -> Context:
    """The context, for a route that is called without FastAPI's dependencies."""
    return request.app.state.context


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


class EncodedIds:
    """Middleware that has an item's path routed before it is percent-decoded.

    Otherwise a request for the id "a/similar" would become a search with the item "a".
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["raw_path"].startswith(_ITEMS.encode()):
            scope["path"] = scope["raw_path"].decode(errors="replace")
        await self._app(scope, receive, send)
