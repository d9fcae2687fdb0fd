"""Routes for items."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import IO, Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.context import Context, ItemId, Running
from ssmh.api.openapi import takes_items, takes_json
from ssmh.api.responses import answer
from ssmh.errors import InvalidInput, NotFound, TooLarge, brief
from ssmh.item_json import (
    json_type,
    labels_from_json,
    metadata_from_json,
    parse_json,
    tags_from_json,
)
from ssmh.service import Catalog, deleting, indexing, items, review, tagging

router = APIRouter(tags=["items"])

MAX_FAILURES = 100_000  # In one stream, since each is held for the answer.

_CHUNK_BYTES = 256 << 10

_KeepLabels = Annotated[
    bool,
    Query(description="An item with no labels keeps its stored ones. `keep_edits` implies it."),
]
_KeepEdits = Annotated[bool, Query(description="Edits stay until the item changes that field.")]
_Upsert = Callable[..., indexing.Report]


@router.post("/v1/items", response_model=answers.Indexed, openapi_extra=takes_items())
async def upsert_items(
    request: Request,
    running: Running,
    keep_labels: _KeepLabels = False,
    keep_edits: _KeepEdits = False,
) -> Response:
    """Add or replace items. Good ones go in although others fail; what is counted is on disk."""
    catalog, lanes = running
    keep_labels = keep_labels if "keep_labels" in request.query_params else keep_edits
    upsert = partial(indexing.upsert, catalog, keep_labels=keep_labels, keep_edits=keep_edits)
    with lanes.admitted():
        await lanes.read(catalog.model)  # With no model, refuse before reading the body.
        if bodies.media_type(request) in bodies.NDJSON:
            report = await _upsert_lines(request, running, upsert)
        else:
            raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
            report = await lanes.write(partial(_upsert_json, catalog, raw, upsert))
    return answer(report)


@router.post(
    "/v1/items/tag", response_model=answers.Tagged, openapi_extra=takes_json(schemas.Tagging)
)
async def tag_items(request: Request, running: Running) -> Response:
    """Add tags to items and remove tags from them. An item that cannot be changed fails alone."""

    def work(raw: bytes) -> Mapping[str, Any]:
        asked = bodies.validated(schemas.Tagging, bodies.json_object(raw))
        return tagging.tag(running.catalog, asked.ids, asked.add, asked.remove)

    return await _write_body(request, running, work)


@router.post(
    "/v1/items/delete", response_model=answers.Deleted, openapi_extra=takes_json(schemas.Deleting)
)
async def delete_items(request: Request, running: Running) -> Response:
    """Remove items by their ids, or all that a filter matches. No file is touched."""

    def work(raw: bytes) -> Mapping[str, Any]:
        asked = bodies.validated(schemas.Deleting, bodies.json_object(raw))
        return deleting.delete_many(running.catalog, asked.ids, asked.filter)

    return await _write_body(request, running, work)


@router.get("/v1/items", response_model=answers.Page)
async def list_items(
    running: Running,
    cursor: str | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    order: Annotated[
        Literal["id", "newest"], Query(description="`newest` goes by `taken`.")
    ] = "id",
    filter: Annotated[str | None, Query(description="A JSON object, as in a search.")] = None,
) -> Response:
    """Items, a page at a time. Pass `next_cursor` on until it is null."""
    given = parse_json(filter.encode(errors="replace"), "The filter") if filter else None
    page = partial(items.page, running.catalog, cursor, limit, order, given)
    return answer(await running.lanes.read(page))


@router.get(
    "/v1/items/{id:path}/original",
    response_class=Response,
    responses={200: {"content": {"image/*": {}}}},
)
async def read_original(
    item_id: ItemId,
    running: Running,
    jpeg: Annotated[
        bool, Query(description="Converted, for a browser that cannot show it.")
    ] = False,
) -> Response:
    """The picture's file, for an item that came from a synced folder."""
    catalog, lanes = running
    with suppress(NotFound):  # This has always been the address of an id that ends so.
        return answer(await lanes.read(partial(items.read, catalog, f"{item_id}/original")))
    work = partial(items.original, catalog, item_id, as_jpeg=jpeg)
    with lanes.admitted() if jpeg else nullcontext():
        file, media_type = await (lanes.heavy if jpeg else lanes.read)(work)
    headers = {"Cache-Control": "private, no-cache", "Content-Security-Policy": "sandbox"}
    return StreamingResponse(_chunks(file), headers=headers, media_type=media_type)


@router.get(
    "/v1/items/{id:path}/thumbnail",
    response_class=Response,
    responses={200: {"content": {"image/jpeg": {}}}},
)
async def read_thumbnail(item_id: ItemId, running: Running) -> Response:
    """A small upright JPEG, for an item that was indexed from a picture."""
    jpeg = await running.lanes.read(partial(items.thumbnail, running.catalog, item_id))
    return Response(jpeg, media_type="image/jpeg", headers={"Cache-Control": "private, max-age=60"})


@router.get("/v1/items/{id:path}", response_model=answers.StoredItem)
async def read_item(item_id: ItemId, running: Running) -> Response:
    """An item with its stored inputs, its code and its predicted labels."""
    return answer(await running.lanes.read(partial(items.read, running.catalog, item_id)))


@router.patch(
    "/v1/items/{id:path}",
    response_model=answers.StoredItem,
    openapi_extra=takes_json(schemas.Patch),
)
async def patch_item(item_id: ItemId, request: Request, running: Running) -> Response:
    """Replace an item's labels, its metadata or its tags."""
    catalog, lanes = running
    with lanes.admitted():
        raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
        return answer(await lanes.write(lambda: items.patch(catalog, item_id, **_changes(raw))))


@router.delete("/v1/items/{id:path}", status_code=204)
async def delete_item(item_id: ItemId, running: Running) -> None:
    """Remove an item for good. Its file stays, and a sync leaves that out until it changes."""
    with running.lanes.admitted():
        await running.lanes.write(partial(deleting.delete, running.catalog, item_id))


@router.get("/v1/review", response_model=answers.Review)
async def review_items(running: Running, k: Annotated[int, Query(ge=1, le=1000)] = 20) -> Response:
    """The unlabelled items most worth labelling next, with suggested labels."""
    with running.lanes.admitted():
        return answer(await running.lanes.heavy(partial(review.review, running.catalog, k)))


async def _write_body(
    request: Request, running: Context, work: Callable[[bytes], Mapping[str, Any]]
) -> Response:
    """Read the body once there is room for it, and answer with `work(body)` from a writer."""
    catalog, lanes = running
    with lanes.admitted():
        raw = await bodies.read_body(request, catalog.settings.max_body_bytes)
        return answer(await lanes.write(partial(work, raw)))


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        yield from iter(partial(file.read, _CHUNK_BYTES), b"")


def _upsert_json(catalog: Catalog, raw: bytes, upsert: _Upsert) -> indexing.Report:
    listed = bodies.json_object(raw, many=True).get("items")
    if not isinstance(listed, list):
        raise InvalidInput(
            "invalid_body",
            f"'items' is {json_type(listed)}. Send {{\"items\": [...]}}, or an item per line with "
            "the type application/x-ndjson.",
        )
    if len(listed) > (limit := catalog.settings.max_batch_items):
        raise TooLarge(
            "too_many_items",
            f"The batch has {len(listed):,} items, but the limit is {limit:,} "
            "(SSMH_MAX_BATCH_ITEMS). Split it, or stream it as NDJSON.",
        )
    return upsert(map(indexing.read_item, listed))


async def _upsert_lines(request: Request, running: Context, upsert: _Upsert) -> indexing.Report:
    catalog, lanes = running
    report = upsert([])
    async for lines in bodies.read_lines(request, catalog.settings.max_line_bytes):
        entries = (
            indexing.read_line(line) if isinstance(line, bytes) else indexing.Rejected(None, line)
            for line in lines
        )
        await lanes.write(partial(upsert, entries, report))
        if len(report.failed) > MAX_FAILURES:
            raise InvalidInput(
                "too_many_failures",
                f"More than {MAX_FAILURES:,} lines failed, so reading stopped after line "
                f"{report.seen:,}, with {report.indexed:,} items indexed. "
                f"The first failure: {report.failed[0]['message']}",
            )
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
