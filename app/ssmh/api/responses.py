"""JSON responses, and the one format that every error takes."""

import logging
from collections.abc import Mapping
from typing import Any

import orjson
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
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


def answer(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """A JSON response. It bypasses FastAPI's validation and encoding, which are slow."""
    return Response(orjson.dumps(content), status, headers, "application/json")


def as_json(body: bytes) -> Response:
    """A response whose JSON is already written."""
    return Response(body, media_type="application/json")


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
