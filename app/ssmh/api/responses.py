"""Responses: JSON, files, links, and the one format that every error takes."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from typing import IO, Any

import orjson
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Scope

from ssmh.answers import ErrorAnswer
from ssmh.errors import InvalidInput, Malformed, NotFound, SSMHError, brief
from ssmh.files import explain

logger = logging.getLogger(__name__)

EXPECTED_ERRORS = (SSMHError, RequestValidationError, HTTPException, ClientDisconnect, OSError)
_ERROR_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "2"},
}
_CHUNK_BYTES = 256 << 10
_RANGE = re.compile(r"bytes=(?:(\d{1,19})-(\d{0,19})|-(\d{1,19}))", re.ASCII | re.IGNORECASE)
_PROXY_PREFIX = re.compile(r"(/[\w.~%-]+)+", re.ASCII)
_PROXY_SIGNS = ("forwarded", "via", "x-real-ip", "x-forwarded-")


class OutOfRange(InvalidInput):
    """A range that holds none of a file's bytes."""

    status = 416


def answer(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """A JSON response. It bypasses FastAPI's validation and encoding, which are slow."""
    return Response(orjson.dumps(content), status, headers, "application/json")


def as_json(body: bytes) -> Response:
    """A response whose JSON is already written."""
    return Response(body, media_type="application/json")


def file_response(
    file: IO[bytes], media_type: str, asked: Mapping[str, str], headers: Mapping[str, str]
) -> StreamingResponse:
    """Stream a file and close it. Any but a single plain range is ignored, as HTTP allows."""
    size = file.seek(0, os.SEEK_END)
    start, stop, headers = 0, size, {**headers, "Accept-Ranges": "bytes"}
    if found := "if-range" not in asked and _RANGE.fullmatch(asked.get("range", "")):
        first, last, tail = found.groups()
        start = int(first) if first else max(size - int(tail), 0)
        stop = min(int(last) + 1, size) if last else size
        if start >= stop:
            file.close()
            raise OutOfRange(
                "invalid_range",
                f"The range {found[0]} holds none of the file's {size:,} bytes. Ask for another.",
            )
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    headers["Content-Length"] = str(stop - start)
    return StreamingResponse(_chunks(file, start, stop), 206 if found else 200, headers, media_type)


def _chunks(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    with file:
        file.seek(start)
        while chunk := file.read(min(_CHUNK_BYTES, stop - file.tell())):
            yield chunk


def public_path(request: Request, path: str) -> str:
    """The URL at which the caller finds a `path` under `/v1`, in the request's collection.

    It is relative if the request seems to come through a proxy that does not say its prefix.
    """
    scope = request.scope
    path, asked = (each.replace("/v1", scope["ssmh.prefix"], 1) for each in (path, scope["path"]))
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    if _PROXY_PREFIX.fullmatch(prefix):
        return prefix + path
    has_sign = any(name.startswith(_PROXY_SIGNS) for name in request.headers)
    if has_sign or scope["http_version"] == "1.0":  # nginx adds no header, but speaks HTTP/1.0.
        return "../" * (asked.count("/") - 1) + path[1:]
    return path


def error_response(
    scope: Scope, error: SSMHError, headers: Mapping[str, str] | None = None
) -> Response:
    """The response for an error. Its code is noted in `scope` for the metrics and the log."""
    scope["error_code"] = error.code
    message = error.message.encode(errors="backslashreplace").decode()
    content = ErrorAnswer(error={"code": error.code, "message": message})
    return answer(content, error.status, headers or _ERROR_HEADERS.get(error.status))


def invalid_option(problem: Mapping[str, Any]) -> InvalidInput:
    """Turn one entry of a pydantic validation error into an InvalidInput."""
    path = [str(part) for part in problem["loc"] if part not in ("query", "path", "body")]
    name = brief(path[0]) if path else "The body"
    if problem["type"] == "extra_forbidden":
        return InvalidInput("unknown_field", f"{name} is not a field here. /docs lists the fields.")
    given = problem.get("input")
    shown = "not valid" if isinstance(given, dict | list) else brief(given)
    return InvalidInput("invalid_option", f"{name} is {shown}. {problem['msg']}.")


async def handle_error(request: Request, error: Exception) -> Response:
    """The response for an exception that is one of EXPECTED_ERRORS."""
    headers = error.headers if isinstance(error, HTTPException) else None
    return error_response(request.scope, _translated(request, error), headers)


def _translated(request: Request, error: Exception) -> SSMHError:
    asked = f"{request.method} {brief(request.scope['path'])}"
    match error:
        case SSMHError():
            return error
        case RequestValidationError():
            return invalid_option(error.errors()[0])
        case OSError():
            logger.error("%s", error)
            return explain(error)
        case HTTPException(status_code=404):
            return NotFound("unknown_route", f"There is no route {asked}. /docs lists the routes.")
        case HTTPException(status_code=405):
            refused = Malformed("wrong_method", f"{asked} is not allowed. /docs lists the routes.")
            refused.status = 405
            return refused
    return Malformed("bad_request", "The request was cut off or malformed. Send it again.")
