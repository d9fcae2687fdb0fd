"""Routes for models, and for the tasks that change them."""

from functools import partial

from fastapi import APIRouter, Request, Response

from ssmh import answers
from ssmh.api import bodies, schemas
from ssmh.api.context import AppContext
from ssmh.api.openapi import takes_json
from ssmh.api.proxies import public_path
from ssmh.api.responses import answer
from ssmh.service.supervision import versions
from ssmh.service.supervision.tasks import Task, TaskBoard

router = APIRouter(tags=["models"])

_MAX_SETTINGS_BYTES = 64 << 10


@router.get("/v1/models", response_model=answers.Models)
async def list_models(context: AppContext) -> Response:
    """Every stored model, oldest first, with its estimated quality and the last comparison."""
    catalog, pools = context
    active = await pools.read(catalog.active_version)
    return answer(await pools.read(partial(versions.list_models, catalog.settings, active)))


@router.post(
    "/v1/models",
    status_code=202,
    response_model=answers.Task,
    openapi_extra=takes_json(schemas.Training),
)
async def train_model(request: Request, context: AppContext) -> Response:
    """Train a new model on the stored items. It does not become active by itself."""
    catalog, pools = context
    raw = await bodies.read_body(request, min(_MAX_SETTINGS_BYTES, catalog.settings.max_body_bytes))
    changes = bodies.validated(schemas.Training, bodies.json_object(raw)).changes()
    return _accepted(
        request, await pools.read(partial(versions.request_training, catalog, changes))
    )


@router.post("/v1/models/{version}/activate", status_code=202, response_model=answers.Task)
async def activate_model(version: str, request: Request, context: AppContext) -> Response:
    """Re-encode the items in the background, then switch to this model at once.

    Unless it is the newest, the model is then held: automatic training does not replace it.
    """
    catalog, pools = context
    return _accepted(
        request, await pools.read(partial(versions.request_activation, catalog, version))
    )


@router.post("/v1/models/release", response_model=answers.Models)
async def release_model(context: AppContext) -> Response:
    """Let automatic training replace the active model again, and list the models."""
    await context.pools.read(partial(versions.release, context.catalog.settings))
    return await list_models(context)


@router.get("/v1/tasks", response_model=answers.Tasks)
async def list_tasks(context: AppContext) -> Response:
    """Recent tasks, oldest first."""
    tasks = await context.pools.read(TaskBoard(context.catalog.settings).all)
    return answer({"tasks": [task.to_json() for task in tasks]})


@router.get("/v1/tasks/{id}", response_model=answers.Task)
async def read_task(id: str, context: AppContext) -> Response:
    """A task's status and progress."""
    task = await context.pools.read(partial(TaskBoard(context.catalog.settings).get, id))
    return answer(task.to_json())


def _accepted(request: Request, task: Task) -> Response:
    return answer(task.to_json(), 202, {"Location": public_path(request, f"/v1/tasks/{task.id}")})
