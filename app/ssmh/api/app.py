"""The application: routes, middleware and lifetime."""

import gc
import logging
import multiprocessing
import os
import resource
import signal
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

from fastapi import FastAPI
from starlette.middleware.cors import CORSMiddleware
from threadpoolctl import threadpool_limits

from ssmh import __version__, answers
from ssmh.api.access import Entrance, split_setting
from ssmh.api.context import Service
from ssmh.api.openapi import OpenApiDocument
from ssmh.api.page import add_pages
from ssmh.api.responses import EXPECTED_ERRORS, handle_error
from ssmh.api.routes import items, managing, search
from ssmh.api.shortcut import Shortcut
from ssmh.api.telemetry import Telemetry
from ssmh.errors import SSMHError
from ssmh.service.collections.lending import Collections
from ssmh.service.supervision.background import running_in_background
from ssmh.settings import Settings, load_settings

logger = logging.getLogger(__name__)

# A search releases the GIL some thirty times. With Python's default interval of 5 ms, a bulk load
# in another thread would hold it that long each time, and the search would take 150 ms.
SWITCH_INTERVAL_SECONDS = 0.0002
OPEN_FILES = 10_240  # The most that macOS allows.


def create_app(settings: Settings) -> FastAPI:
    """Build the application. It opens the collection when it starts, not before."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with closing(Collections(settings)) as opened:
            catalog = opened.default.catalog
            try:
                catalog.open()
            except SSMHError as error:
                # A followed folder has no model until its first one is trained, which is normal.
                if error.code != "no_model" or not (settings.library or opened.registry.names()):
                    logger.warning("Not ready: %s", error)
            else:
                with suppress(SSMHError):  # The background work will log the same error.
                    if not settings.library:  # Warming up would delay a followed folder's page.
                        catalog.reader(catalog.model()).warm_up()
            app.state.service = Service(opened)
            with running_in_background(opened):
                yield

    error = {"model": answers.ErrorAnswer, "description": "The cause and the remedy."}
    app = FastAPI(
        title="ssmh",
        summary="Cross-modal search from few labels.",
        version=__version__,
        lifespan=lifespan,
        responses={"4XX": error, "5XX": error},
        exception_handlers=dict.fromkeys(EXPECTED_ERRORS, handle_error),
        docs_url=None,
        redoc_url=None,
        swagger_ui_oauth2_redirect_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for router in (search.router, items.router, items.trash_router, *managing.ROUTERS):
        app.include_router(router)
    add_pages(app)
    app.openapi = OpenApiDocument(app)  # type: ignore[method-assign]

    # Middleware is added from the innermost to the outermost.
    app.add_middleware(Shortcut, route=search.SEARCH_ROUTE)
    app.add_middleware(Entrance, settings=settings)
    if origins := split_setting(settings.cors_origins):
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=["Location", "Retry-After", "X-Request-Id"],
        )
    app.add_middleware(Telemetry, log_requests=settings.log_format == "json")
    return app


def create_worker_app(settings: Settings | None = None) -> FastAPI:
    """The application for a process that only serves it, by default as the environment says."""
    app = create_app(settings or load_settings())
    sys.setswitchinterval(SWITCH_INTERVAL_SECONDS)
    threadpool_limits(1, user_api="blas")  # Waking threads costs more than one query's maths.
    with suppress(ValueError, OSError):  # Each open collection holds a dozen files.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    gc.freeze()  # Otherwise each full garbage collection would walk every imported module.
    if parent := multiprocessing.parent_process():

        def follow_parent() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)  # An orphaned worker would hold the port.

        threading.Thread(target=follow_parent, daemon=True).start()
    return app
