"""Prometheus metrics. With several workers they are summed over all of them."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ssmh.errors import SSMHError
from ssmh.service import Catalog
from ssmh.service.supervision.tasks import TaskBoard

SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"

_REGISTRY = CollectorRegistry()
_LATENCY = Histogram(
    "ssmh_request_duration_seconds",
    "Time to answer a request.",
    ("method", "route", "status"),
    buckets=(0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30),
    registry=_REGISTRY,
)
ERRORS = Counter("ssmh_errors", "Refused or failed requests.", ("code",), registry=_REGISTRY)


@cache
def latency(method: str, route: str, status: int) -> Histogram:
    """The histogram for these labels. It is cached, because every request looks it up."""
    return _LATENCY.labels(method, route, status)


def exposition(catalog: Catalog) -> bytes:
    """All metrics in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Collection(catalog))
    if SHARED_FOLDER_VARIABLE in os.environ:
        multiprocess.MultiProcessCollector(registry)
        return generate_latest(registry)
    return generate_latest(registry) + generate_latest(_REGISTRY)


class _Collection(Collector):
    """Reads the collection's counts at each scrape, so that every worker gives the same ones."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def collect(self) -> Iterator[Metric]:
        statuses = [task.status for task in TaskBoard(self._catalog.settings).all()]
        tasks = GaugeMetricFamily("ssmh_tasks", "Recent tasks.", labels=["status"])
        for status in ("queued", "running", "succeeded", "failed"):
            tasks.add_metric([status], statuses.count(status))
        yield tasks
        with suppress(SSMHError):  # Without a model or a store, the other metrics still matter.
            stats = self._catalog.stats()
            yield GaugeMetricFamily("ssmh_items", "Stored items.", stats["items"])
            yield GaugeMetricFamily("ssmh_labelled_items", "Items with a label.", stats["labelled"])
            held = GaugeMetricFamily(
                "ssmh_modality_items", "Items by modality.", labels=["modality"]
            )
            for modality, count in stats["modalities"].items():
                held.add_metric([modality], count)
            yield held
            model = GaugeMetricFamily("ssmh_model_info", "The active model.", labels=["version"])
            model.add_metric([stats["model"]], 1)
            yield model
