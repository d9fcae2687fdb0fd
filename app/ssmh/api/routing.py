"""Making a route of a plain function, whose signature says what it takes and what it answers."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from ssmh.api import bodies
from ssmh.api.context import context_of
from ssmh.api.openapi import takes_json
from ssmh.api.responses import answer
from ssmh.api.schemas import Body
from ssmh.errors import NotFound, brief

Work = TypeVar("Work", bound=Callable[..., Any])

_OFFERED = ("request", "catalog", "grant", "registry", "body", "asked")


async def _item_id(id: Annotated[str, Path(description="Percent-encoded.")]) -> str:
    try:
        return unquote(id, errors="strict")  # Replacing a bad byte could name another item.
    except UnicodeDecodeError:
        raise NotFound(
            "unknown_item", f"The id {brief(id)} is not UTF-8. Percent-encode its UTF-8 bytes."
        ) from None


ItemId = Annotated[str, Depends(_item_id)]
Limit = Annotated[int, Query(ge=1, le=1000)]


class Router(APIRouter):
    """A router that also takes blocking functions, and runs each in a worker pool."""

    def pooled(
        self,
        route: str,
        pool: Literal["read", "heavy", "write", "search", "batch"] = "read",
        *,
        takes: type[Body] = Body,
        queued: bool = True,
        **described: Any,
    ) -> Callable[[Work], Work]:
        """Answer a `route`, such as "GET /v1/stats", with a function's JSON or its own Response.

        By their names, its parameters get the `request`, the open `catalog`, the caller's `grant`
        and the `registry` of collections. `asked` gets the body, checked against its annotation,
        and `body` the bytes, which `takes` describes. FastAPI reads all others from the URL.

        A body, or work outside the read pool, needs a place in the queue unless it is not `queued`.
        """

        def register(work: Work) -> Work:
            signature = inspect.signature(work)
            wanted = signature.parameters
            schema = wanted["asked"].annotation if "asked" in wanted else takes
            takes_body, is_search = schema is not Body, pool in ("search", "batch")
            needs_place = queued and (takes_body or pool != "read")

            async def endpoint(request: Request, **arguments: Any) -> Response | None:
                catalog, own_pools, _, grant = context_of(request)
                service = request.app.state.service
                pools = own_pools if "catalog" in wanted else service.pools
                offered: dict[str, Any] = {"request": request, "registry": service.registry}
                offered |= {"catalog": catalog, "grant": grant}

                def run() -> Response | None:
                    if "asked" in wanted:
                        offered["asked"] = bodies.parsed(schema, offered["body"])
                    arguments.update((name, offered[name]) for name in offered if name in wanted)
                    result = work(**arguments)
                    return result if isinstance(result, Response | None) else answer(result)

                with pools.admitted() if needs_place else nullcontext():
                    if takes_body or is_search:  # A search then listens for its client's leaving.
                        limit = min(schema.max_bytes, catalog.settings.max_body_bytes)
                        offered["body"] = await bodies.read_body(request, limit)
                    in_pool = getattr(pools, pool)
                    return await (in_pool(run, request) if is_search else in_pool(run))

            from_url = [each for each in wanted.values() if each.name not in _OFFERED]
            parameters = [inspect.signature(endpoint).parameters["request"], *from_url]
            endpoint.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
            endpoint.__name__, endpoint.__doc__ = work.__name__, work.__doc__
            method, path = route.split()
            extra = takes_json(schema) if takes_body else None
            self.add_api_route(path, endpoint, methods=[method], openapi_extra=extra, **described)
            return work

        return register
