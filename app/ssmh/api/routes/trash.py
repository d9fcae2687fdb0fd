"""Routes for the trash."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.context import AppContext
from ssmh.api.openapi import takes_json
from ssmh.api.responses import answer
from ssmh.api.routes.items import write_body
from ssmh.service.editing import trash

router = APIRouter(tags=["trash"])


@router.get("/v1/trash", response_model=answers.Trash)
async def list_trash(
    context: AppContext,
    cursor: str | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """List the trash, the last to be deleted first. Pass `next_cursor` as `cursor`."""
    return answer(await context.pools.read(partial(trash.page, context.catalog, cursor, limit)))


@router.post(
    "/v1/trash/restore",
    response_model=answers.Restored,
    openapi_extra=takes_json(schemas.Restoring),
)
async def restore_items(request: Request, context: AppContext) -> Response:
    """Bring items back whole. One that cannot come back fails alone, and stays in the trash."""

    def work(raw: bytes) -> Mapping[str, Any]:
        asked = bodies.validated(schemas.Restoring, bodies.json_object(raw))
        return trash.restore(context.catalog, asked.ids)

    return await write_body(request, context, work)


@router.delete("/v1/trash", response_model=answers.Deleted)
async def empty_trash(context: AppContext) -> Response:
    """Delete all that is in the trash, for good. No file of a folder is touched."""
    with context.pools.admitted():
        return answer(await context.pools.write(partial(trash.empty, context.catalog)))
