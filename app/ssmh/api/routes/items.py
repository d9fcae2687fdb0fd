"""Routes for items: storing, editing and reading them, their files, and the trash."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.access import EVERYTHING
from ssmh.api.context import context_of
from ssmh.api.openapi import gives, takes_json
from ssmh.api.responses import answer, file_response
from ssmh.api.routing import ItemId, Limit, Router
from ssmh.errors import InvalidInput, NotFound, TooLarge, brief
from ssmh.item_json import (
    json_type,
    labels_from_json,
    metadata_from_json,
    parse_json,
    tags_from_json,
)
from ssmh.items import Item
from ssmh.library import copies
from ssmh.service import Catalog
from ssmh.service.collections.keys import Grant
from ssmh.service.editing import deleting, indexing, items, trash, updating
from ssmh.service.files import downloads, paths
from ssmh.service.searching import review

router, trash_router = Router(tags=["items"]), Router(tags=["trash"])

MAX_FAILURES = 100_000  # A stream's failures are held in memory until it is answered.

_LINES = {"type": "string", "description": "An item per line, streamed."}
_TAKES_ITEMS = takes_json(schemas.NewItems, {"application/x-ndjson": _LINES})
_KeepLabels = Annotated[
    bool,
    Query(description="An item with no labels keeps its stored ones. `keep_edits` implies it."),
]
_KeepEdits = Annotated[bool, Query(description="Edits stay until the item changes that field.")]
_KeepOriginals = Annotated[
    bool, Query(description="Keep each picture's file. One that is there only adds its tags.")
]


@router.post("/v1/items", response_model=answers.Indexed, openapi_extra=_TAKES_ITEMS)
async def upsert_items(
    request: Request,
    keep_labels: _KeepLabels = False,
    keep_edits: _KeepEdits = False,
    keep_originals: _KeepOriginals = False,
) -> Response:
    """Add or replace items. One that fails does not stop the others.

    The items that `indexed` counts are on disk and searchable.
    """
    catalog, pools, *_ = context_of(request)
    # A default of None would be plainer, but the released OpenAPI document says that it is false.
    if "keep_labels" not in request.query_params:
        keep_labels = keep_edits
    options = indexing.Options(keep_labels, keep_edits, keep_originals=keep_originals)

    def upsert(entries: Iterable[Item | indexing.Rejected]) -> indexing.Report:
        return indexing.upsert(catalog, entries, **options._asdict())

    with pools.admitted():
        await pools.read(catalog.model)  # With no model, refuse before reading the body.
        if bodies.media_type(request) in bodies.NDJSON:
            report = await _upsert_lines(request, upsert([]), options)
        else:
            raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
            report = await pools.write(
                lambda: upsert(map(indexing.read_item, _listed_items(catalog, raw)))
            )
    return answer(report)


@router.pooled("POST /v1/items/tag", "write")
def tag_items(catalog: Catalog, asked: schemas.Tagging) -> answers.Tagged:
    """Add tags to items and remove tags from them. An item that cannot be changed fails alone."""
    return updating.tag(catalog, asked.ids, asked.add, asked.remove)


@router.pooled("POST /v1/tags/rename", "write")
def rename_tag(catalog: Catalog, asked: schemas.Renaming) -> answers.Tagged:
    """Rename a tag on every item, merge it into another, or remove it."""
    return updating.rename_tag(catalog, asked.old, asked.to)


@router.pooled("POST /v1/items/update", "write", takes=schemas.Updates)
def update_items(catalog: Catalog, body: bytes) -> answers.Tagged:
    """Change only what is given of each item. No picture is sent or read again."""
    return updating.update(catalog, _listed_items(catalog, body))


@router.pooled("POST /v1/items/count")
def count_items(catalog: Catalog, asked: schemas.Counting) -> answers.Count:
    """Count the items that a filter matches."""
    return {"count": items.count(catalog, asked.filter)}


@router.pooled("POST /v1/items/delete", "write")
def delete_items(catalog: Catalog, asked: schemas.Deleting) -> answers.Deleted:
    """Remove items by their ids, or all that a filter matches. No file is touched."""
    return deleting.delete_many(catalog, asked.ids, asked.filter, trash=asked.trash)


@router.pooled("GET /v1/items")
def list_items(
    catalog: Catalog,
    cursor: str | None = None,
    limit: Limit = 100,
    order: Annotated[
        Literal["id", "newest"], Query(description="`newest` goes by `taken`.")
    ] = "id",
    filter: Annotated[str | None, Query(description="A JSON object, as in a search.")] = None,
) -> answers.Page:
    """List items, a page at a time. Pass `next_cursor` as `cursor` until it is null."""
    given = parse_json(filter.encode(errors="replace"), "The filter") if filter else None
    return items.page(catalog, cursor, limit, order, given)


@router.get("/v1/items/{id:path}/original", **gives("image/*", "video/*"))
async def read_original(
    item_id: ItemId,
    request: Request,
    jpeg: Annotated[
        bool, Query(description="Converted, for a browser that cannot show it.")
    ] = False,
) -> Response:
    """The picture's file, if it came from a synced folder or was kept at its upload.

    A `Range` header asks for a part of it.
    """
    catalog, pools, *_ = context_of(request)
    with suppress(NotFound):  # An item whose id ends in "/original" has this path too.
        return answer(await pools.read(partial(items.read, catalog, f"{item_id}/original")))
    work = partial(items.original, catalog, item_id, as_jpeg=jpeg)
    with pools.admitted() if jpeg else nullcontext():
        file, media_type = await (pools.heavy if jpeg else pools.read)(work)
    headers = {"Cache-Control": "private, no-cache", "Content-Security-Policy": "sandbox"}
    return file_response(file, media_type, request.headers, headers)


@router.pooled("GET /v1/items/{id:path}/thumbnail", **gives("image/jpeg"))
def read_thumbnail(
    catalog: Catalog,
    item_id: ItemId,
    at: Annotated[float, Query(ge=0, description="The second of a video to show.")] = 0,
) -> Response:
    """A small upright JPEG, for an item that was indexed from a picture."""
    jpeg = items.thumbnail(catalog, item_id, at)
    return Response(jpeg, media_type="image/jpeg", headers={"Cache-Control": "private, max-age=60"})


@router.pooled("GET /v1/items/{id:path}")
def read_item(catalog: Catalog, grant: Grant, item_id: ItemId) -> answers.StoredItem:
    """An item with its stored inputs, its code and its predicted labels."""
    item = items.read(catalog, item_id)
    return {**paths.fields_of(catalog, item_id), **item} if grant == EVERYTHING else item


@router.pooled("PATCH /v1/items/{id:path}", "write", takes=schemas.Patch)
def patch_item(catalog: Catalog, item_id: ItemId, body: bytes) -> answers.StoredItem:
    """Replace an item's labels, its metadata or its tags."""
    readers: dict[str, Callable[[Any], Any]] = {
        "labels": labels_from_json,
        "metadata": metadata_from_json,
        "tags": lambda value: {} if value is None else tags_from_json(value),
    }
    fields = bodies.json_object(body)
    if not fields or not fields.keys() <= readers.keys():
        raise InvalidInput(
            "invalid_patch",
            f"The patch has the keys {brief(list(fields))}. Send 'labels', 'metadata' or 'tags'. "
            "To change another input, index the item again.",
        )
    return items.patch(catalog, item_id, **{key: readers[key](fields[key]) for key in fields})


@router.pooled("DELETE /v1/items/{id:path}", "write", status_code=204)
def delete_item(catalog: Catalog, item_id: ItemId) -> None:
    """Remove an item for good. Its file stays, and a sync skips that file until it changes."""
    deleting.delete(catalog, item_id)


@router.pooled("GET /v1/review", "heavy")
def review_items(catalog: Catalog, k: Limit = 20) -> answers.Review:
    """The unlabelled items most worth labelling next, with suggested labels."""
    return review.review(catalog, k)


@router.pooled("GET /v1/duplicates", "search")
def list_duplicates(catalog: Catalog) -> answers.Duplicates:
    """Group the copies of each picture, the best first. New pictures are compared first."""
    return copies.duplicates(catalog)


@router.pooled("POST /v1/items/download", **gives("application/zip"))
def download_items(catalog: Catalog, asked: schemas.Downloading) -> Response:
    """A zip of the items' originals. `MISSING.txt` in it names any that could not be had."""
    parts = downloads.zipped(catalog, asked.ids)
    headers = {"Content-Disposition": 'attachment; filename="ssmh.zip"'}
    return StreamingResponse(parts, headers=headers, media_type="application/zip")


@trash_router.pooled("GET /v1/trash")
def list_trash(catalog: Catalog, cursor: str | None = None, limit: Limit = 100) -> answers.Trash:
    """List the trash, the last to be deleted first. Pass `next_cursor` as `cursor`."""
    return trash.page(catalog, cursor, limit)


@trash_router.pooled("POST /v1/trash/restore", "write")
def restore_items(catalog: Catalog, asked: schemas.Restoring) -> answers.Restored:
    """Bring items back whole. One that cannot come back fails alone, and stays in the trash."""
    return trash.restore(catalog, asked.ids)


@trash_router.pooled("DELETE /v1/trash", "write")
def empty_trash(catalog: Catalog) -> answers.Deleted:
    """Delete all that is in the trash, for good. No file of a folder is touched."""
    return trash.empty(catalog)


def _listed_items(catalog: Catalog, raw: bytes) -> list[Any]:
    listed = bodies.json_object(raw, many=True).get("items")
    if not isinstance(listed, list):
        raise InvalidInput(
            "invalid_body",
            f"'items' is {json_type(listed)}. Send {{\"items\": [...]}}. New items may also come "
            "one on each line, with the type application/x-ndjson.",
        )
    if len(listed) > (limit := catalog.settings.max_batch_items):
        raise TooLarge(
            "too_many_items",
            f"The batch has {len(listed):,} items, but the limit is {limit:,} "
            "(SSMH_MAX_BATCH_ITEMS). Split it, or stream new items as NDJSON.",
        )
    return listed


async def _upsert_lines(
    request: Request, report: indexing.Report, options: indexing.Options
) -> indexing.Report:
    """Each part of the body is read and encoded while the one before it is written."""
    catalog, pools, *_ = context_of(request)

    async def store(batches: list[Callable[[], None]]) -> None:
        for batch in batches:
            await pools.write(batch)
        if len(report.failed) > MAX_FAILURES:
            raise InvalidInput(
                "too_many_failures",
                f"More than {MAX_FAILURES:,} lines failed, so reading stopped after line "
                f"{report.seen:,}, with {report.indexed:,} items indexed. "
                f"The first failure: {report.failed[0]['message']}",
            )

    def stage(lines: list[bytes | TooLarge]) -> list[Callable[[], None]]:
        entries = (
            indexing.read_line(line) if isinstance(line, bytes) else indexing.Rejected(None, line)
            for line in lines
        )
        return list(indexing.stage(catalog, entries, report, options))

    writing = asyncio.create_task(store([]))
    try:
        async for lines in bodies.read_lines(request, catalog.settings.max_line_bytes):
            batches = await pools.write(partial(stage, lines))
            await writing
            writing = asyncio.create_task(store(batches))
    finally:
        await writing
    if not report.seen:
        raise InvalidInput("invalid_body", "The body is empty. Send an item per line.")
    return report
