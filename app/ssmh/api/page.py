"""The web page: the files of ssmh/web, as they are."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

_FOLDER = Path(__file__).parents[1] / "web"
# On Windows, `mimetypes` may call a script plain text, and then browsers refuse to run it.
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "connect-src 'self'",
    "img-src 'self' blob:",  # An <img> cannot send the key, so thumbnails are fetched.
    "media-src 'self' blob:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # With no policy allowed, no string becomes markup.
    "trusted-types 'none'",
)
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Frame-Options": "DENY",
}


class _File(NamedTuple):
    content: bytes
    media_type: str
    etag: str


def add_page(app: FastAPI) -> None:
    """Serve the page at /, and its files under /static."""
    files = {
        path.relative_to(_FOLDER).as_posix(): _read(path)
        for path in _FOLDER.rglob("*")
        if path.suffix in _MEDIA_TYPES
    }

    async def read_page(request: Request) -> Response:
        return _answer(request, files["index.html"])

    async def read_icon(request: Request) -> Response:
        return _answer(request, files["icon.svg"])

    async def read_file(request: Request) -> Response:
        file = files.get(request.path_params["name"])
        if file is None:
            raise HTTPException(404)
        return _answer(request, file)

    routes = {"/": read_page, "/favicon.ico": read_icon, "/static/{name:path}": read_file}
    for path, endpoint in routes.items():
        app.add_api_route(path, endpoint, methods=["GET", "HEAD"], include_in_schema=False)


def _read(path: Path) -> _File:
    content = path.read_bytes()
    # The ETag is a hash, because every release's wheel gives its files the same date.
    etag = f'"{hashlib.sha256(content).hexdigest()[:16]}"'
    return _File(content, _MEDIA_TYPES[path.suffix], etag)


def _answer(request: Request, file: _File) -> Response:
    headers = _HEADERS | {"ETag": file.etag}
    if file.etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(file.content, headers=headers, media_type=file.media_type)
