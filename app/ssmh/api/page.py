"""The pages for people: the files of ssmh/web, as they are, and the API's description."""

import hashlib
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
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


def add_pages(app: FastAPI) -> None:
    """Serve the page at /, its files under /static, and /docs."""
    files = {
        f"/static/{path.relative_to(_FOLDER).as_posix()}": _read(path)
        for path in _FOLDER.rglob("*")
        if path.suffix in _MEDIA_TYPES
    }
    files |= {"/": files["/static/index.html"], "/favicon.ico": files["/static/icon.svg"]}

    async def read_file(request: Request) -> Response:
        if request.scope["path"] not in files:
            raise HTTPException(404)
        content, media_type, etag = files[request.scope["path"]]
        headers = _HEADERS | {"ETag": etag}
        if etag in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
        return Response(content, headers=headers, media_type=media_type)

    async def read_docs(request: Request) -> Response:
        # FastAPI's own link to the document is absolute, which fails under a proxy's prefix.
        return get_swagger_ui_html(openapi_url="openapi.json", title=f"{app.title} - Swagger UI")

    routes = dict.fromkeys(("/", "/favicon.ico", "/static/{name:path}"), read_file)
    for path, endpoint in (routes | {"/docs": read_docs}).items():
        app.add_api_route(path, endpoint, methods=["GET", "HEAD"], include_in_schema=False)


def _read(path: Path) -> tuple[bytes, str, str]:
    """A file's content, its media type and its ETag."""
    content = path.read_bytes()
    # The ETag is a hash, because every release's wheel gives its files the same date.
    return content, _MEDIA_TYPES[path.suffix], f'"{hashlib.sha256(content).hexdigest()[:16]}"'
