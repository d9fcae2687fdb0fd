"""Routes that take an input: search, encode and annotate."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Annotated, Any, cast

import orjson
from fastapi import Query, Request, Response
from fastapi.routing import APIRoute

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.context import context_of, keep
from ssmh.api.openapi import takes_input
from ssmh.api.responses import as_json
from ssmh.api.routing import ItemId, Limit, Router
from ssmh.errors import InvalidInput, SSMHError, TooLarge
from ssmh.item_json import INPUT_KEYS, VECTOR_KEYS, input_from_json, json_type, parse_json
from ssmh.items import Input, Picture, Worded, captions_of, tags_of
from ssmh.service import Catalog
from ssmh.service.searching import annotation, search
from ssmh.waiting import Wait, WouldBlock, waiting_at_most

router = Router(tags=["search"])

SMALL_BODY_BYTES = 128 << 10
SMALL_PAGE = 200
FEW_TAGS, SHORT_TEXT = 8, 100

Fields = dict[str, Any]
Answer = Mapping[str, Any]

_SLOW_OPTIONS = ("filter", "exact", "order", "metric", "facets", "group_by")
_INPUT_FIELDS = VECTOR_KEYS.union(INPUT_KEYS)


@router.post(
    "/v1/search/{modality}",
    response_model=answers.Hits,
    openapi_extra=takes_input(schemas.SearchBody, schemas.QueryOptions),
)
async def search_by_input(modality: str, request: Request) -> Response:
    """Search with one input of this modality: features, tags, a sentence or a picture."""

    def work(catalog: Catalog, given: Input, fields: Fields) -> answers.UntimedHits:
        return search.search(catalog, modality, given, _options(fields))

    untimed = await _with_input(request, modality, work, cached=True)
    return as_json(b'%s,"took_ms":%r}' % (untimed[:-1], _took_ms(request)))


SEARCH_ROUTE = cast(APIRoute, router.routes[-1])


@router.pooled("POST /v1/search/{modality}/batch", "batch", takes=schemas.BatchBody)
def search_by_many(
    request: Request, catalog: Catalog, modality: str, body: bytes
) -> answers.BatchHits:
    """Search with many inputs at once, all under the same options."""
    fields = _query_fields(request) | bodies.json_object(body, many=True)
    queries = fields.pop("queries", None)
    if not isinstance(queries, list):
        raise InvalidInput("invalid_body", f"'queries' is {json_type(queries)}. Send a list.")
    if len(queries) > (limit := catalog.settings.max_batch_queries):
        raise TooLarge(
            "too_many_queries",
            f"The batch has {len(queries):,} queries, but the limit is {limit:,} "
            "(SSMH_MAX_BATCH_QUERIES). Split it.",
        )
    found = _search_each(catalog, modality, queries, _options(fields))
    return answers.BatchHits(**found, took_ms=_took_ms(request))


@router.pooled("POST /v1/search", "search", takes=schemas.CombinedBody)
def search_by_examples(request: Request, catalog: Catalog, body: bytes) -> answers.Hits:
    """Search with examples and words together: like these, unlike those, and showing this."""
    fields = _query_fields(request) | bodies.json_object(body)
    like, unlike = (_examples(fields.pop(name, None), name) for name in ("like", "unlike"))
    if not isinstance(text := fields.pop("text", None), str | None):
        raise InvalidInput("invalid_body", f"'text' is {json_type(text)}. Send a string.")
    found = search.combined(catalog, like, unlike, text or "", _options(fields))
    return answers.Hits(**found, took_ms=_took_ms(request))


@router.pooled("GET /v1/items/{id:path}/similar")
def search_by_item(
    request: Request,
    catalog: Catalog,
    item_id: ItemId,
    options: Annotated[schemas.QueryOptions, Query()],
) -> answers.Hits:
    """Search with a stored item, which is left out of the hits."""
    found = search.similar(catalog, item_id, _options(dict(options)))
    return answers.Hits(**found, took_ms=_took_ms(request))


@router.post(
    "/v1/encode/{modality}",
    response_model=answers.Code,
    openapi_extra=takes_input(schemas.Input, schemas.NoOptions),
)
async def encode(modality: str, request: Request) -> Response:
    """An input's binary code."""

    def work(catalog: Catalog, given: Input, fields: Fields) -> Answer:
        bodies.validated(schemas.NoOptions, fields)
        return annotation.encode(catalog, modality, given)

    return as_json(await _with_input(request, modality, work))


@router.post(
    "/v1/annotate/{modality}",
    response_model=answers.Annotation,
    openapi_extra=takes_input(schemas.AnnotateBody, schemas.AnnotateOptions),
)
async def annotate(modality: str, request: Request) -> Response:
    """An input's likely labels and tags."""

    def work(catalog: Catalog, given: Input, fields: Fields) -> Answer:
        options = bodies.validated(schemas.AnnotateOptions, fields)
        return annotation.annotate(catalog, modality, given, options.k)

    return as_json(await _with_input(request, modality, work, may_be_quick=False))


@router.pooled("GET /v1/tags")
def complete_tags(
    catalog: Catalog, prefix: Annotated[str, Query(max_length=1000)] = "", k: Limit = 10
) -> answers.Completions:
    """The most used tags that start with `prefix`."""
    return annotation.complete_tags(catalog, prefix, k)


def _search_each(
    catalog: Catalog, modality: str, queries: list[Any], options: search.SearchOptions
) -> answers.UntimedBatchHits:
    """A query that cannot be read fails alone, like one that cannot be encoded."""
    inputs, unread = [], {}
    for position, query in enumerate(queries):
        try:
            inputs.append(input_from_json(query, modality))
        except SSMHError as error:
            unread[position] = search.failed_query(error)
    found = search.search_many(catalog, modality, inputs, options)
    for position, result in unread.items():
        found["results"].insert(position, result)
    return found


def _examples(entries: Any, name: str) -> list[search.Example]:
    if not isinstance(entries, list | None):
        raise InvalidInput("invalid_body", f"{name!r} is {json_type(entries)}. Send a list.")
    found: list[search.Example] = []
    for entry in entries or ():
        pairs = entry.items() if isinstance(entry, dict) else ()
        match [pair for pair in pairs if pair[1] is not None]:
            case [("id", str(item_id))]:
                found.append(item_id)
            case [(modality, given)] if modality != "id":
                found.append((modality, input_from_json(given, modality)))
            case _:
                raise InvalidInput(
                    "invalid_body",
                    f"Entry {len(found)} of {name!r} is neither an item nor an input. Send "
                    '{"id": "..."}, or a modality with its input, as in '
                    '{"image": {"base64": "..."}}.',
                )
    return found


async def _with_input(
    request: Request,
    modality: str,
    work: Callable[[Catalog, Input, Fields], Answer],
    *,
    may_be_quick: bool = True,
    cached: bool = False,
) -> bytes:
    """Read the input in whichever form it came, and return the result of `work` as JSON.

    A plain search runs on the event loop, if it `may_be_quick`. Work that needs the store runs in
    the read pool, and pictures and large bodies in the heavy pool. Work that turns out to be slower
    than expected raises WouldBlock, and starts again in the next pool.
    """
    catalog, pools, cache, _ = context_of(request)
    limit = catalog.settings.max_body_bytes
    media, size = bodies.media_type(request), bodies.declared_size(request)
    fields: Fields = _query_fields(request) if request.scope["query_string"] else {}
    given: Input

    def run() -> bytes:
        return orjson.dumps(work(catalog, given, fields))

    async def in_the_quickest_pool() -> bytes:
        if not catalog.is_slow(modality, given):
            if may_be_quick and not catalog.index.remote and _is_plain(given, fields):
                with suppress(WouldBlock), waiting_at_most(Wait.NOTHING):
                    return run()  # Handing over to a thread would take as long as the search.
            with suppress(WouldBlock), waiting_at_most(Wait.STORE):
                return await pools.search(run, request, "read")
        with pools.admitted():
            return await pools.search(run, request)

    is_picture = media.startswith("image/") or media == "application/octet-stream"
    if is_picture or media == bodies.MULTIPART or size is None or size > SMALL_BODY_BYTES:
        with pools.admitted():
            raw = await bodies.read_body(request, limit)
            if is_picture:
                given = Picture(raw)
            elif media == bodies.MULTIPART:
                given, form = await bodies.uploaded_picture(request, raw)
                fields |= form
            else:
                given = await pools.heavy(lambda: _json_input(raw, modality, fields))
            return await pools.search(run, request)
    raw = await bodies.read_body(request, limit, queued=False)
    question = modality, request.scope["query_string"], raw
    revision = cached and catalog.index.revision()
    known = cache.as_of(revision) if revision else {}
    if not (found := known.get(question)):
        given = _json_input(raw, modality, fields)
        found = await in_the_quickest_pool()
        if isinstance(given, Worded):
            keep(known, question, found, len(raw) + len(question[1]))
    return found


def _query_fields(request: Request) -> Fields:
    """The query string's options, of which only `facets` may be repeated."""
    facets = request.query_params.getlist("facets")
    return {**request.query_params, **({"facets": facets} if facets else {})}


def _json_input(raw: bytes, modality: str, fields: Fields) -> Input:
    """Take the input out of a JSON body, and add the rest of it to `fields`."""
    body = bodies.json_object(raw)
    given = {key: body.pop(key) for key in list(body) if key in _INPUT_FIELDS}
    fields |= body
    return input_from_json(given, modality)


def _is_plain(given: Input, fields: Fields) -> bool:
    """Whether a search is small enough to run on the event loop."""
    if len(tags_of(given)) > FEW_TAGS or sum(map(len, captions_of(given))) > SHORT_TEXT:
        return False
    k, offset = fields.get("k", 0), fields.get("offset", 0)
    small = isinstance(k, int) and isinstance(offset, int) and k + offset <= SMALL_PAGE
    return small and not any(map(fields.get, _SLOW_OPTIONS))


def _options(fields: Fields) -> search.SearchOptions:
    if isinstance(text := fields.get("filter"), str):
        fields["filter"] = parse_json(text.encode(errors="replace"), "The filter")
    return search.SearchOptions(**vars(bodies.validated(schemas.Options, fields)))


def _took_ms(request: Request) -> float:
    return round(1e3 * (time.perf_counter() - request.scope["started"]), 3)
