"""A way past FastAPI's router for the plain search, the route whose speed matters most."""

from fastapi import Request
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.responses import EXPECTED_ERRORS, handle_error


class Shortcut:
    """Middleware that calls one route's function directly, without routing or dependencies.

    This saves about 15% of the CPU time of a one-word search among 5,000 items, as measured by
    `python -m benchmarks.speed.shortcut`. The function must take the request and its path's
    parameters, and return a Response.
    """

    def __init__(self, app: ASGIApp, route: APIRoute) -> None:
        self._app = app
        self._route = route
        self._methods = route.methods or set()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope.get("method") in self._methods and (
            match := self._route.path_regex.match(scope["path"])
        ):
            scope["route"] = self._route
            request = Request(scope, receive)
            try:
                app = await self._route.endpoint(request=request, **match.groupdict())
            except EXPECTED_ERRORS as error:
                app = await handle_error(request, error)
        await app(scope, receive, send)
