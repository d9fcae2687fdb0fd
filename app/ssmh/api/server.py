"""Running the service."""

import ipaddress
import logging.config
import os
import signal
import socket
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from urllib.parse import urlsplit

import uvicorn

from ssmh.api.logs import log_config
from ssmh.errors import Conflict, InvalidInput, brief
from ssmh.service import Catalog
from ssmh.settings import Settings, to_environment

logger = logging.getLogger(__name__)

SHUTDOWN_SECONDS = 60
PAGE_WAIT_SECONDS = 120


def check_address(settings: Settings, host: str, port: int) -> None:
    """Refuse an address that is open to others without a key, or that cannot be bound."""
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InvalidInput(
            "invalid_host",
            f"The host {brief(host)} is not known. Use an address such as 127.0.0.1.",
        ) from None
    is_local = all(ipaddress.ip_address(address[0]).is_loopback for *_, address in found)
    if not (is_local or settings.api_key or settings.allow_no_key):
        raise InvalidInput(
            "missing_key",
            f"Listening on {brief(host)} with no key would let anyone read and delete the items. "
            "Set SSMH_API_KEY, or pass --allow-no-key if something else guards the port.",
        )
    family, kind, _, _, address = min(found, key=lambda entry: entry[0])
    with socket.socket(family, kind) as trial:
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            trial.bind(address)
        except OSError as error:
            raise Conflict(
                "address_unavailable",
                f"Cannot listen on {host}:{port} ({error.strerror}). Choose another with --port.",
            ) from None


def url_of(host: str, port: int) -> str:
    """The URL at which a browser on this machine reaches a service on this address."""
    shown = {"0.0.0.0": "127.0.0.1", "::": "::1", "": "127.0.0.1"}.get(host, host)
    return f"http://[{shown}]:{port}" if ":" in shown else f"http://{shown}:{port}"


def open_page(host: str, port: int) -> None:
    """Open the page in a browser once the service answers, if a person is at this machine."""

    def wait_and_open() -> None:
        url = url_of(host, port)
        for _ in range(PAGE_WAIT_SECONDS * 10):
            with suppress(OSError), socket.create_connection((urlsplit(url).hostname, port), 1):
                webbrowser.open(url)
                return
            time.sleep(0.1)

    # Without a screen, `webbrowser` would start a text browser in the terminal.
    has_screen = sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if has_screen and sys.stdout.isatty():
        threading.Thread(target=wait_and_open, daemon=True).start()


def serve(settings: Settings, host: str, port: int, workers: int = 1) -> None:
    """Answer until SIGTERM or Ctrl-C, then finish the running requests."""
    check_address(settings, host, port)
    logging.config.dictConfig(log_config(settings.log_format))
    with Catalog(settings) as catalog:
        catalog.check_files()
    # uvicorn raises the signal again once it has finished; a clean stop should exit with 0.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as cleanup:
        app: str | Callable[[], object]
        if workers == 1:
            from ssmh.api.app import create_worker_app  # A parent of workers does without it.

            app = partial(create_worker_app, settings)
        else:
            # uvicorn starts several workers only from a function's name, which takes no arguments.
            app = "ssmh.api.app:create_worker_app"
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ssmh-metrics-"))
            os.environ.update(to_environment(settings), PROMETHEUS_MULTIPROC_DIR=folder)
        logger.info("Serving on %s (the API is described at /docs).", url_of(host, port))
        uvicorn.run(
            app,
            factory=True,
            host=host,
            port=port,
            workers=workers,
            log_config=log_config(settings.log_format),
            access_log=False,
            server_header=False,
            proxy_headers=False,
            ws="none",
            timeout_keep_alive=75,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
            timeout_worker_healthcheck=60,
        )
