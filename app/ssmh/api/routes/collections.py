"""Routes for collections and their keys. All other routes work inside a collection too."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Request, Response

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.access import grant_for
from ssmh.api.context import Service, service_of
from ssmh.api.openapi import takes_json
from ssmh.api.responses import answer
from ssmh.service.collections import creating, keys

router = APIRouter(tags=["collections"])

_MAX_BODY_BYTES = 16 << 10
_UNGUARDED = "The service has no SSMH_API_KEY, so a caller without a key opens every collection."


async def _service(request: Request) -> Service:
    return service_of(request.scope)


_Service = Annotated[Service, Depends(_service)]
_Name = Annotated[str, Path(description="Up to 63 of a-z, 0-9, - and _.")]


@router.get("/v1/collections", response_model=answers.Collections)
async def list_collections(request: Request, service: _Service) -> Response:
    """The collections with their sizes. A collection's key sees only its own."""

    def work() -> list[answers.Collection]:
        if own := grant_for(request.scope).collection:
            return [creating.describe(service.registry, own)]
        return creating.describe_all(service.registry)

    return answer({"collections": await service.pools.read(work)})


@router.put(
    "/v1/collections/{name}",
    status_code=201,
    response_model=answers.Collection,
    responses={200: {"model": answers.Collection, "description": "It was there already."}},
    openapi_extra=takes_json(schemas.NewCollection),
)
async def create_collection(name: _Name, request: Request, service: _Service) -> Response:
    """Create a collection that takes items at once. It is safe to repeat.

    It ranks by cosine, and retrains by itself as tags and labels arrive.
    """
    with service.pools.admitted():
        raw = await bodies.read_body(request, _MAX_BODY_BYTES)
        asked = vars(bodies.validated(schemas.NewCollection, bodies.json_object(raw)))
        is_new = await service.pools.heavy(
            partial(creating.create, service.registry, name, **asked)
        )
    described = await service.pools.read(partial(creating.describe, service.registry, name))
    return answer(described, 201 if is_new else 200)


@router.get("/v1/collections/{name}", response_model=answers.Collection)
async def read_collection(name: _Name, service: _Service) -> Response:
    """A collection's size, and what it was created for."""
    return answer(await service.pools.read(partial(creating.describe, service.registry, name)))


@router.delete("/v1/collections/{name}", status_code=204)
async def delete_collection(name: _Name, service: _Service) -> None:
    """Remove a collection with its items, models and keys, for good."""
    await service.pools.write(partial(service.registry.delete, name))


@router.post(
    "/v1/collections/{name}/keys",
    status_code=201,
    response_model=answers.NewKey,
    openapi_extra=takes_json(schemas.KeyOptions),
)
async def create_key(name: _Name, request: Request, service: _Service) -> Response:
    """Make a key that opens only this collection. It is shown once, and stored as a hash."""
    raw = await bodies.read_body(request, _MAX_BODY_BYTES)
    asked = vars(bodies.validated(schemas.KeyOptions, bodies.json_object(raw or b"{}")))
    made = await service.pools.write(partial(keys.create_key, service.registry, name, **asked))
    if not service.registry.settings.api_key:
        made["warning"] = _UNGUARDED
    return answer(made, 201, {"Cache-Control": "no-store"})


@router.get("/v1/collections/{name}/keys", response_model=answers.Keys)
async def list_keys(name: _Name, service: _Service) -> Response:
    """The ids of a collection's keys."""
    return answer(
        {"keys": await service.pools.read(partial(keys.list_keys, service.registry, name))}
    )


@router.delete("/v1/collections/{name}/keys/{id}", status_code=204)
async def revoke_key(name: _Name, id: str, service: _Service) -> None:
    """Revoke a key, from the next request on."""
    await service.pools.write(partial(keys.revoke_key, service.registry, name, id))
