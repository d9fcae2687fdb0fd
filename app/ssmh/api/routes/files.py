"""Routes for many items' files: which are copies, and downloading them."""

from collections.abc import Iterator
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.context import AppContext
from ssmh.api.openapi import takes_json
from ssmh.api.responses import answer
from ssmh.library import copies
from ssmh.service.files import downloads

router = APIRouter(tags=["items"])


@router.get("/v1/duplicates", response_model=answers.Duplicates)
async def list_duplicates(request: Request, context: AppContext) -> Response:
    """Group the copies of each picture, the best first. New pictures are compared first."""
    catalog, pools = context
    with pools.admitted():
        await bodies.read_body(request, catalog.settings.max_body_bytes)
        return answer(await pools.search(partial(copies.duplicates, catalog), request))


@router.post(
    "/v1/items/download",
    response_class=Response,
    responses={200: {"content": {"application/zip": {}}}},
    openapi_extra=takes_json(schemas.Downloading),
)
async def download_items(request: Request, context: AppContext) -> Response:
    """A zip of the items' originals. `MISSING.txt` in it names any that could not be had."""
    catalog, pools = context

    def work() -> Iterator[bytes]:
        asked = bodies.validated(schemas.Downloading, bodies.json_object(raw))
        return downloads.zipped(catalog, asked.ids)

    with pools.admitted():
        raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
        parts = await pools.read(work)
    headers = {"Content-Disposition": 'attachment; filename="ssmh.zip"'}
    return StreamingResponse(parts, headers=headers, media_type="application/zip")
