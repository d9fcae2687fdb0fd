"""Routes for whoever runs the service: statistics, probes and metrics."""

from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from ssmh import answers
from ssmh.api import metrics
from ssmh.api.access import grant_for
from ssmh.api.context import AppContext, service_of
from ssmh.api.responses import answer
from ssmh.errors import SSMHError, Unavailable
from ssmh.library.status import places, read_status
from ssmh.service.searching import search

router = APIRouter(tags=["system"])


@router.get("/v1/stats", response_model=answers.Stats)
async def read_stats(request: Request, context: AppContext) -> Response:
    """How many items there are, by modality and by label, and the active model."""
    stats = await context.pools.read(context.catalog.stats)
    return answer(stats | {"writable": not grant_for(request.scope).read_only})


@router.get("/v1/library", response_model=answers.Library)
async def read_library(request: Request, context: AppContext) -> Response:
    """How reading the followed folder is going. It answers before there is a model.

    Only a caller who may do everything is told `folder` and `data`.
    """
    settings, grant = context.catalog.settings, grant_for(request.scope)
    status = await context.pools.read(partial(read_status, settings))
    is_owner = not (grant.collection or grant.read_only)
    return answer({**status, **(places(settings) if is_owner else {})})


@router.get("/healthz", response_model=answers.Status)
async def check_health() -> Response:
    """Whether the process answers."""
    return answer(answers.Status(status="ok"))


@router.get("/readyz", response_model=answers.Status)
async def check_readiness(request: Request, context: AppContext) -> Response:
    """Whether searches work. To find out, it runs one on every modality of `default`.

    While that has no model, it is enough that another collection exists.
    """
    try:
        await context.pools.read(partial(search.check_ready, context.catalog))
    except SSMHError as error:
        others = service_of(request.scope).registry.names
        if error.code != "no_model" or not await context.pools.read(others):
            raise Unavailable(error.code, error.message) from error
    return answer(answers.Status(status="ready"))


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(context: AppContext) -> Response:
    """Prometheus metrics."""
    text = await context.pools.read(partial(metrics.exposition, context.catalog))
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")
