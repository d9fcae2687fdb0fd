"""`ssmh serve`."""

from typing import Annotated

from typer import Option

from ssmh.cli import options


def serve(
    host: options.Host = "127.0.0.1",
    port: options.Port = 8000,
    workers: Annotated[int, Option(min=1, max=256, help="Processes that answer.")] = 1,
    allow_no_key: options.AllowNoKey = False,
    log_format: Annotated[
        str | None, Option(help="text, or json for a line per request with its id.")
    ] = None,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
) -> None:
    """Serve the active model: the API, and the web page at /."""
    from ssmh.api import server
    from ssmh.settings import load_settings

    settings = load_settings(
        model_store=model_store,
        data_dir=data_dir,
        allow_no_key=allow_no_key or None,
        log_format=log_format,
    )
    server.serve(settings, host, port, workers)
