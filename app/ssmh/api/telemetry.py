"""What is recorded about every request: its id, its metrics and its log line."""

import logging
import random
import re
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ssmh.api import logs, metrics
from ssmh.api.context import collection_of
from ssmh.api.responses import error_response
from ssmh.errors import SSMHError

logger = logging.getLogger("ssmh.requests")

_SANE_ID = re.compile(rb"[\w.:-]{1,128}")
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})


class Telemetry:
    """Middleware that records each request, and answers 500 if an exception reaches it."""

    def __init__(self, app: ASGIApp, *, log_requests: bool) -> None:
        self._app = app
        self._log_requests = log_requests

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started = scope["started"] = time.perf_counter()
        given = dict(scope["headers"]).get(b"x-request-id", b"")
        request_id = given if _SANE_ID.fullmatch(given) else b"%016x" % random.getrandbits(64)
        logs.request_id.set(request_id.decode())
        status = 0

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", request_id),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        try:
            await self._app(scope, receive, stamped)
        except Exception:
            logger.exception("Request %s failed.", request_id.decode())
            if not status:
                message = f"The service failed. Its log has the cause under {request_id.decode()}."
                await error_response(scope, SSMHError("internal_error", message))(
                    scope, receive, stamped
                )
        self._record(scope, status, time.perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # Only route templates and known methods become labels, or callers could add endless series.
        route = getattr(scope.get("route"), "path_format", "other")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        metrics.latency(method, route, status).observe(seconds)
        if code := scope.get("error_code"):
            metrics.ERRORS.labels(code).inc()
        if self._log_requests:
            fields = {"method": method, "route": route, "status": status, "error": code}
            fields["collection"] = collection_of(scope)[:64]
            logger.info("request", extra={"fields": fields | {"took_ms": round(1e3 * seconds, 3)}})
