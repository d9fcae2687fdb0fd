"""`ssmh serve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ssmh.cli import options, reading
from ssmh.errors import InvalidInput

if TYPE_CHECKING:
    from ssmh.datasets import ReadOptions


@reading.with_flags
def serve(
    folder: Annotated[
        Path | None,
        Argument(
            metavar="[FOLDER]", help="Photos to read and follow. A model is trained if needed."
        ),
    ] = None,
    host: options.Host = "127.0.0.1",
    port: options.Port = 8000,
    workers: Annotated[int, Option(min=1, max=256, help="Processes that answer.")] = 1,
    allow_no_key: options.AllowNoKey = False,
    log_format: Annotated[
        str | None, Option(help="text, or json for a line per request with its id.")
    ] = None,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    image_features: options.ImageFeatures = None,
    prefix: options.Prefix = "",
    browser: Annotated[
        bool, Option(help="With FOLDER, open the page if there is a screen.")
    ] = True,
    *,
    how: "ReadOptions",
) -> None:
    """Serve the API and the web page. With FOLDER, also read its photos and follow changes."""
    from ssmh.api import server
    from ssmh.api.logs import log_config
    from ssmh.datasets import ReadOptions
    from ssmh.library import Library
    from ssmh.library.following import check_start, following
    from ssmh.settings import load_settings

    settings = load_settings(
        model_store=model_store,
        data_dir=data_dir,
        allow_no_key=allow_no_key or None,
        log_format=log_format,
        library=folder,
    )
    settings = options.at_home(settings, settings.library)
    if settings.library is None:
        if image_features or prefix or how != ReadOptions():
            raise InvalidInput(
                "invalid_option", "The flags for reading photos need a folder: `ssmh serve FOLDER`."
            )
        server.serve(settings, host, port, workers)
        return
    library = Library(settings.library, prefix, how).check(settings)
    server.check_address(settings, host, port)
    check_start(settings, image_features)
    options.settle_in(settings, library.folder)
    settings = settings.model_copy(update={"library": library.folder})
    if browser:
        server.open_page(host, port)
    with following(settings, library, image_features, log_config(settings.log_format)):
        server.serve(settings, host, port, workers)
