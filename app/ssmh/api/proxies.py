"""Addresses that still work behind a proxy that serves the API under a prefix."""

import re

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html

from ssmh.api.context import outer_path

_PREFIX = re.compile(r"(/[\w.~%-]+)+", re.ASCII)
_SIGNS = ("forwarded", "via", "x-real-ip", "x-forwarded-")


def public_path(request: Request, path: str) -> str:
    """The URL at which the caller finds `path`.

    It is relative if the request seems to come through a proxy that does not say its prefix.
    """
    path, asked = (outer_path(request.scope, each) for each in (path, request.scope["path"]))
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    if _PREFIX.fullmatch(prefix):
        return prefix + path
    # nginx adds no header unless told to, but speaks HTTP/1.0.
    if request.scope["http_version"] == "1.0" or any(
        name.startswith(_SIGNS) for name in request.headers
    ):
        return "../" * (asked.count("/") - 1) + path[1:]
    return path


def add_docs(app: FastAPI) -> None:
    """Serve /docs with a relative link to the OpenAPI document. FastAPI's own is absolute."""

    async def read_docs(request: Request) -> Response:
        return get_swagger_ui_html(openapi_url="openapi.json", title=f"{app.title} - Swagger UI")

    app.add_api_route("/docs", read_docs, methods=["GET", "HEAD"], include_in_schema=False)
