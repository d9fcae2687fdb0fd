"""A way round the router for the one route whose speed is a promise."""

from fastapi import Request
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from ssmh.api.responses import EXPECTED, explained


class Shortcut:
    """Calls a route's function directly, which saves a fifth of a search's time.

    The function must take the request and its path's parameters, and return a Response.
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
            except EXPECTED as error:
                app = await explained(request, error)
        await app(scope, receive, send)
