"""Routes for whoever runs the service: its models and tasks, collections and keys, and health."""

from typing import Annotated, cast

from fastapi import Path, Request, Response
from fastapi.responses import PlainTextResponse

from ssmh import answers
from ssmh.api import schemas, telemetry
from ssmh.api.access import EVERYTHING
from ssmh.api.responses import answer, public_path
from ssmh.api.routing import Router
from ssmh.errors import SSMHError, Unavailable
from ssmh.library.status import places, read_status
from ssmh.service import Catalog
from ssmh.service.collections import creating, keys
from ssmh.service.collections.keys import Grant
from ssmh.service.collections.registry import Registry
from ssmh.service.searching import search
from ssmh.service.supervision import versions
from ssmh.service.supervision.tasks import Task, TaskBoard

ROUTERS = [Router(tags=[tag]) for tag in ("models", "collections", "system")]
models, collections, system = ROUTERS

_UNGUARDED = "The service has no SSMH_API_KEY, so a caller without a key opens every collection."
_Name = Annotated[str, Path(description="Up to 63 of a-z, 0-9, - and _.")]


@models.pooled("GET /v1/models")
def list_models(catalog: Catalog) -> answers.Models:
    """Every stored model, oldest first, with its estimated quality and the last comparison."""
    return cast(answers.Models, versions.list_models(catalog.settings, catalog.active_version()))


@models.pooled("POST /v1/models", queued=False, status_code=202, response_model=answers.Task)
def train_model(request: Request, catalog: Catalog, asked: schemas.Training) -> Response:
    """Train a new model on the stored items. It does not become active by itself."""
    return _accepted(request, versions.request_training(catalog, asked.changes()))


@models.pooled("POST /v1/models/{version}/activate", status_code=202, response_model=answers.Task)
def activate_model(request: Request, catalog: Catalog, version: str) -> Response:
    """Re-encode the items in the background, then switch to this model at once.

    Unless it is the newest, the model is then held: automatic training does not replace it.
    """
    return _accepted(request, versions.request_activation(catalog, version))


def _accepted(request: Request, task: Task) -> Response:
    return answer(task.to_json(), 202, {"Location": public_path(request, f"/v1/tasks/{task.id}")})


@models.pooled("POST /v1/models/release")
def release_model(catalog: Catalog) -> answers.Models:
    """Let automatic training replace the active model again, and list the models."""
    versions.release(catalog.settings)
    return list_models(catalog)


@models.pooled("GET /v1/tasks")
def list_tasks(catalog: Catalog) -> answers.Tasks:
    """Recent tasks, oldest first."""
    return {"tasks": [task.to_json() for task in TaskBoard(catalog.settings).all()]}


@models.pooled("GET /v1/tasks/{id}")
def read_task(catalog: Catalog, id: str) -> answers.Task:
    """A task's status and progress."""
    return TaskBoard(catalog.settings).get(id).to_json()


@collections.pooled("GET /v1/collections")
def list_collections(registry: Registry, grant: Grant) -> answers.Collections:
    """The collections with their sizes. A collection's key sees only its own."""
    if grant.collection:
        return {"collections": [creating.describe(registry, grant.collection)]}
    return {"collections": creating.describe_all(registry)}


@collections.pooled(
    "PUT /v1/collections/{name}",
    "heavy",
    status_code=201,
    response_model=answers.Collection,
    responses={200: {"model": answers.Collection, "description": "It was there already."}},
)
def create_collection(registry: Registry, name: _Name, asked: schemas.NewCollection) -> Response:
    """Create a collection that takes items at once. It is safe to repeat.

    It ranks by cosine, and retrains by itself as tags and labels arrive.
    """
    is_new = creating.create(registry, name, **vars(asked))
    return answer(creating.describe(registry, name), 201 if is_new else 200)


@collections.pooled("GET /v1/collections/{name}")
def read_collection(registry: Registry, name: _Name) -> answers.Collection:
    """A collection's size, and what it was created for."""
    return creating.describe(registry, name)


@collections.pooled("DELETE /v1/collections/{name}", "write", queued=False, status_code=204)
def delete_collection(registry: Registry, name: _Name) -> None:
    """Remove a collection with its items, models and keys, for good."""
    registry.delete(name)


@collections.pooled(
    "POST /v1/collections/{name}/keys",
    "write",
    queued=False,
    status_code=201,
    response_model=answers.NewKey,
)
def create_key(registry: Registry, name: _Name, asked: schemas.KeyOptions) -> Response:
    """Make a key that opens only this collection. It is shown once, and stored as a hash."""
    made = keys.create_key(registry, name, read_only=asked.read_only)
    if not registry.settings.api_key:
        made["warning"] = _UNGUARDED
    return answer(made, 201, {"Cache-Control": "no-store"})


@collections.pooled("GET /v1/collections/{name}/keys")
def list_keys(registry: Registry, name: _Name) -> answers.Keys:
    """The ids of a collection's keys."""
    return {"keys": keys.list_keys(registry, name)}


@collections.pooled(
    "DELETE /v1/collections/{name}/keys/{id}", "write", queued=False, status_code=204
)
def revoke_key(registry: Registry, name: _Name, id: str) -> None:
    """Revoke a key, from the next request on."""
    keys.revoke_key(registry, name, id)


@system.pooled("GET /v1/stats")
def read_stats(catalog: Catalog, grant: Grant) -> answers.Stats:
    """How many items there are, by modality and by label, and the active model."""
    return cast(answers.Stats, {**catalog.stats(), "writable": not grant.read_only})


@system.pooled("GET /v1/library")
def read_library(catalog: Catalog, grant: Grant) -> answers.Library:
    """How reading the followed folder is going. It answers before there is a model.

    Only a caller who may do everything is told `folder` and `data`.
    """
    told = places(catalog.settings) if grant == EVERYTHING else {}
    return cast(answers.Library, {**read_status(catalog.settings), **told})


@system.get("/healthz", response_model=answers.Status)
async def check_health() -> Response:
    """Whether the process answers."""
    return answer(answers.Status(status="ok"))


@system.pooled("GET /readyz")
def check_readiness(catalog: Catalog, registry: Registry) -> answers.Status:
    """Whether searches work. To find out, it runs one on every modality of `default`.

    While that has no model, it is enough that another collection exists.
    """
    try:
        search.check_ready(catalog)
    except SSMHError as error:
        if error.code != "no_model" or not registry.names():
            raise Unavailable(error.code, error.message) from error
    return {"status": "ready"}


@system.pooled("GET /metrics", response_class=PlainTextResponse)
def read_metrics(catalog: Catalog) -> Response:
    """Prometheus metrics."""
    text = telemetry.exposition(catalog)
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")
