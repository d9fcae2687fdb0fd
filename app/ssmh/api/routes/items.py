"""Routes for items."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.access import grant_for
from ssmh.api.context import AppContext, Context, ItemId
from ssmh.api.openapi import takes_items, takes_json
from ssmh.api.ranges import file_response
from ssmh.api.responses import answer
from ssmh.errors import InvalidInput, NotFound, TooLarge, brief
from ssmh.item_json import (
    json_type,
    labels_from_json,
    metadata_from_json,
    parse_json,
    tags_from_json,
)
from ssmh.items import Item
from ssmh.service import Catalog
from ssmh.service.editing import deleting, indexing, items, updating
from ssmh.service.files import paths
from ssmh.service.searching import review

router = APIRouter(tags=["items"])

MAX_FAILURES = 100_000  # A stream's failures are held in memory until it is answered.

_KeepLabels = Annotated[
    bool,
    Query(description="An item with no labels keeps its stored ones. `keep_edits` implies it."),
]
_KeepEdits = Annotated[bool, Query(description="Edits stay until the item changes that field.")]
_KeepOriginals = Annotated[
    bool, Query(description="Keep each picture's file. One that is there only adds its tags.")
]


@router.post("/v1/items", response_model=answers.Indexed, openapi_extra=takes_items())
async def upsert_items(
    request: Request,
    context: AppContext,
    keep_labels: _KeepLabels = False,
    keep_edits: _KeepEdits = False,
    keep_originals: _KeepOriginals = False,
) -> Response:
    """Add or replace items. One that fails does not stop the others.

    The items that `indexed` counts are on disk and searchable.
    """
    catalog, pools = context
    # A default of None would be plainer, but the released OpenAPI document says that it is false.
    if "keep_labels" not in request.query_params:
        keep_labels = keep_edits
    options = indexing.Options(keep_labels, keep_edits, keep_originals=keep_originals)

    def upsert(entries: Iterable[Item | indexing.Rejected]) -> indexing.Report:
        return indexing.upsert(catalog, entries, **options._asdict())

    with pools.admitted():
        await pools.read(catalog.model)  # With no model, refuse before reading the body.
        if bodies.media_type(request) in bodies.NDJSON:
            report = await _upsert_lines(request, context, upsert([]), options)
        else:
            raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
            report = await pools.write(
                lambda: upsert(map(indexing.read_item, _listed_items(catalog, raw)))
            )
    return answer(report)


@router.post(
    "/v1/items/tag", response_model=answers.Tagged, openapi_extra=takes_json(schemas.Tagging)
)
async def tag_items(request: Request, context: AppContext) -> Response:
    """Add tags to items and remove tags from them. An item that cannot be changed fails alone."""

    def work(raw: bytes) -> Mapping[str, Any]:
        asked = bodies.validated(schemas.Tagging, bodies.json_object(raw))
        return updating.tag(context.catalog, asked.ids, asked.add, asked.remove)

    return await write_body(request, context, work)


@router.post(
    "/v1/tags/rename", response_model=answers.Tagged, openapi_extra=takes_json(schemas.Renaming)
)
async def rename_tag(request: Request, context: AppContext) -> Response:
    """Rename a tag on every item, merge it into another, or remove it."""

    def work(raw: bytes) -> Mapping[str, Any]:
        asked = bodies.validated(schemas.Renaming, bodies.json_object(raw))
        return updating.rename_tag(context.catalog, asked.old, asked.to)

    return await write_body(request, context, work)


@router.post(
    "/v1/items/update", response_model=answers.Tagged, openapi_extra=takes_json(schemas.Updates)
)
async def update_items(request: Request, context: AppContext) -> Response:
    """Change only what is given of each item. No picture is sent or read again."""
    catalog = context.catalog
    return await write_body(
        request, context, lambda raw: updating.update(catalog, _listed_items(catalog, raw))
    )


@router.post(
    "/v1/items/count", response_model=answers.Count, openapi_extra=takes_json(schemas.Counting)
)
async def count_items(request: Request, context: AppContext) -> Response:
    """Count the items that a filter matches."""
    catalog, pools = context

    def work() -> answers.Count:
        asked = bodies.validated(schemas.Counting, bodies.json_object(raw or b"{}"))
        return {"count": items.count(catalog, asked.filter)}

    with pools.admitted():
        raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
        return answer(await pools.read(work))


@router.post(
    "/v1/items/delete", response_model=answers.Deleted, openapi_extra=takes_json(schemas.Deleting)
)
async def delete_items(request: Request, context: AppContext) -> Response:
    """Remove items by their ids, or all that a filter matches. No file is touched."""

    def work(raw: bytes) -> Mapping[str, Any]:
        asked = bodies.validated(schemas.Deleting, bodies.json_object(raw))
        return deleting.delete_many(context.catalog, asked.ids, asked.filter, trash=asked.trash)

    return await write_body(request, context, work)


@router.get("/v1/items", response_model=answers.Page)
async def list_items(
    context: AppContext,
    cursor: str | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    order: Annotated[
        Literal["id", "newest"], Query(description="`newest` goes by `taken`.")
    ] = "id",
    filter: Annotated[str | None, Query(description="A JSON object, as in a search.")] = None,
) -> Response:
    """List items, a page at a time. Pass `next_cursor` as `cursor` until it is null."""
    given = parse_json(filter.encode(errors="replace"), "The filter") if filter else None
    page = partial(items.page, context.catalog, cursor, limit, order, given)
    return answer(await context.pools.read(page))


@router.get(
    "/v1/items/{id:path}/original",
    response_class=Response,
    responses={200: {"content": {"image/*": {}, "video/*": {}}}},
)
async def read_original(
    item_id: ItemId,
    request: Request,
    context: AppContext,
    jpeg: Annotated[
        bool, Query(description="Converted, for a browser that cannot show it.")
    ] = False,
) -> Response:
    """The picture's file, if it came from a synced folder or was kept at its upload.

    A `Range` header asks for a part of it.
    """
    catalog, pools = context
    with suppress(NotFound):  # An item whose id ends in "/original" has this path too.
        return answer(await pools.read(partial(items.read, catalog, f"{item_id}/original")))
    work = partial(items.original, catalog, item_id, as_jpeg=jpeg)
    with pools.admitted() if jpeg else nullcontext():
        file, media_type = await (pools.heavy if jpeg else pools.read)(work)
    headers = {"Cache-Control": "private, no-cache", "Content-Security-Policy": "sandbox"}
    return file_response(file, media_type, request.headers, headers)


@router.get(
    "/v1/items/{id:path}/thumbnail",
    response_class=Response,
    responses={200: {"content": {"image/jpeg": {}}}},
)
async def read_thumbnail(
    item_id: ItemId,
    context: AppContext,
    at: Annotated[float, Query(ge=0, description="The second of a video to show.")] = 0,
) -> Response:
    """A small upright JPEG, for an item that was indexed from a picture."""
    jpeg = await context.pools.read(partial(items.thumbnail, context.catalog, item_id, at))
    return Response(jpeg, media_type="image/jpeg", headers={"Cache-Control": "private, max-age=60"})


@router.get("/v1/items/{id:path}", response_model=answers.StoredItem)
async def read_item(item_id: ItemId, request: Request, context: AppContext) -> Response:
    """An item with its stored inputs, its code and its predicted labels."""
    (catalog, pools), grant = context, grant_for(request.scope)
    item = await pools.read(partial(items.read, catalog, item_id))
    if grant.collection or grant.read_only:
        return answer(item)
    return answer({**await pools.read(partial(paths.fields_of, catalog, item_id)), **item})


@router.patch(
    "/v1/items/{id:path}",
    response_model=answers.StoredItem,
    openapi_extra=takes_json(schemas.Patch),
)
async def patch_item(item_id: ItemId, request: Request, context: AppContext) -> Response:
    """Replace an item's labels, its metadata or its tags."""
    catalog, pools = context
    with pools.admitted():
        raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
        return answer(await pools.write(lambda: items.patch(catalog, item_id, **_changes(raw))))


@router.delete("/v1/items/{id:path}", status_code=204)
async def delete_item(item_id: ItemId, context: AppContext) -> None:
    """Remove an item for good. Its file stays, and a sync skips that file until it changes."""
    with context.pools.admitted():
        await context.pools.write(partial(deleting.delete, context.catalog, item_id))


@router.get("/v1/review", response_model=answers.Review)
async def review_items(
    context: AppContext, k: Annotated[int, Query(ge=1, le=1000)] = 20
) -> Response:
    """The unlabelled items most worth labelling next, with suggested labels."""
    with context.pools.admitted():
        return answer(await context.pools.heavy(partial(review.review, context.catalog, k)))


async def write_body(
    request: Request, context: Context, work: Callable[[bytes], Mapping[str, Any]]
) -> Response:
    """Read the body once the queue has room, and answer with `work(body)` from the write pool."""
    catalog, pools = context
    with pools.admitted():
        raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
        return answer(await pools.write(partial(work, raw)))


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
    request: Request, context: Context, report: indexing.Report, options: indexing.Options
) -> indexing.Report:
    """Each part of the body is read and encoded while the one before it is written."""
    catalog, pools = context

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


def _changes(raw: bytes) -> dict[str, Any]:
    readers: dict[str, Callable[[Any], Any]] = {
        "labels": labels_from_json,
        "metadata": metadata_from_json,
        "tags": lambda value: {} if value is None else tags_from_json(value),
    }
    body = bodies.json_object(raw)
    if not body or not body.keys() <= readers.keys():
        raise InvalidInput(
            "invalid_patch",
            f"The patch has the keys {brief(list(body))}. Send 'labels', 'metadata' or 'tags'. "
            "To change another input, index the item again.",
        )
    return {key: readers[key](value) for key, value in body.items()}
