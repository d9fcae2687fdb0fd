"""Each request's id and log line, and Prometheus metrics, which are summed over all workers."""

import logging
import os
import random
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ssmh.api import logs
from ssmh.api.responses import error_response
from ssmh.errors import SSMHError
from ssmh.service import Catalog
from ssmh.service.collections.registry import DEFAULT
from ssmh.service.supervision.tasks import TaskBoard

logger = logging.getLogger("ssmh.requests")

_SANE_ID = re.compile(rb"[\w.:-]{1,128}")
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_STATUSES = ("queued", "running", "succeeded", "failed")
_REGISTRY = CollectorRegistry()
_LATENCY = Histogram(
    "ssmh_request_duration_seconds",
    "Time to answer a request.",
    ("method", "route", "status"),
    buckets=(0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30),
    registry=_REGISTRY,
)
_ERRORS = Counter("ssmh_errors", "Refused or failed requests.", ("code",), registry=_REGISTRY)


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
                response = error_response(scope, SSMHError("internal_error", message))
                await response(scope, receive, stamped)
        self._record(scope, status, time.perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # Only route templates and known methods become labels, or callers could add endless series.
        route = getattr(scope.get("route"), "path_format", "other")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        _latency(method, route, status).observe(seconds)
        if code := scope.get("error_code"):
            _ERRORS.labels(code).inc()
        if self._log_requests:
            fields = {"method": method, "route": route, "status": status, "error": code}
            fields["collection"] = scope.get("ssmh.collection", DEFAULT)[:64]
            logger.info("request", extra={"fields": fields | {"took_ms": round(1e3 * seconds, 3)}})


@cache
def _latency(method: str, route: str, status: int) -> Histogram:
    """The histogram for these labels. It is cached, because every request looks it up."""
    return _LATENCY.labels(method, route, status)


def exposition(catalog: Catalog) -> bytes:
    """All metrics in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Collection(catalog))
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        multiprocess.MultiProcessCollector(registry)
        return generate_latest(registry)
    return generate_latest(registry) + generate_latest(_REGISTRY)


class _Collection(Collector):
    """Reads the collection's counts at each scrape, so that every worker gives the same ones."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def collect(self) -> Iterator[Metric]:
        statuses: list[str] = [task.status for task in TaskBoard(self._catalog.settings).all()]
        counts = {status: statuses.count(status) for status in _STATUSES}
        yield _gauge("ssmh_tasks", "Recent tasks.", "status", counts)
        with suppress(SSMHError):  # Without a model or a store, the other metrics still matter.
            stats = self._catalog.stats()
            yield GaugeMetricFamily("ssmh_items", "Stored items.", stats["items"])
            yield GaugeMetricFamily("ssmh_labelled_items", "Items with a label.", stats["labelled"])
            yield _gauge(
                "ssmh_modality_items", "Items by modality.", "modality", stats["modalities"]
            )
            yield _gauge("ssmh_model_info", "The active model.", "version", {stats["model"]: 1})


def _gauge(name: str, description: str, label: str, values: Mapping[str, int]) -> Metric:
    gauge = GaugeMetricFamily(name, description, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge
