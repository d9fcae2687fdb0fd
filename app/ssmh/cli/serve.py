"""`ssmh serve` and `ssmh demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note, showing_progress
from ssmh.cli.index import index_locally
from ssmh.cli.models import train_and_store
from ssmh.errors import InvalidInput

if TYPE_CHECKING:
    from ssmh.settings import Settings

Port = Annotated[int, Option(min=1, max=65535, help="Port to listen on.")]
Host = Annotated[str, Option(help="Address to listen on. Beyond loopback, set SSMH_API_KEY.")]
AllowNoKey = Annotated[
    bool, Option("--allow-no-key", help="Listen beyond loopback although no key is set.")
]


def serve(
    folder: Annotated[
        Path | None,
        Argument(
            metavar="[FOLDER]", help="Photos to read and follow. A model is trained if needed."
        ),
    ] = None,
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[int, Option(min=1, max=256, help="Processes that answer.")] = 1,
    allow_no_key: AllowNoKey = False,
    log_format: Annotated[
        str | None, Option(help="text, or json for a line per request with its id.")
    ] = None,
    *,
    folders: options.Folders,
    image_features: options.ImageFeatures = None,
    prefix: options.Prefix = "",
    browser: Annotated[
        bool, Option(help="With FOLDER, open the page if there is a screen.")
    ] = True,
    reading: options.Reading,
) -> None:
    """Serve the API and the web page. With FOLDER, also read its photos and follow changes."""
    from ssmh.api import server
    from ssmh.api.logs import log_config
    from ssmh.library import Library
    from ssmh.library.following import check_start, following
    from ssmh.settings import load_settings

    settings = load_settings(
        **vars(folders), allow_no_key=allow_no_key or None, log_format=log_format, library=folder
    )
    settings = options.at_home(settings, settings.library)
    if settings.library is None:
        if image_features or prefix or any(vars(reading).values()):
            raise InvalidInput(
                "invalid_option", "The flags for reading photos need a folder: `ssmh serve FOLDER`."
            )
        server.serve(settings, host, port, workers)
        return
    library = Library(settings.library, prefix, reading.options()).check(settings)
    server.check_address(settings, host, port)
    check_start(settings, image_features)
    options.settle_in(settings, library.folder)
    settings = settings.model_copy(update={"library": library.folder})
    if browser:
        server.open_page(host, port)
    with following(settings, library, image_features, log_config(settings.log_format)):
        server.serve(settings, host, port, workers)


def demo(
    port: Port = 8000,
    host: Host = "127.0.0.1",
    folder: Annotated[
        Path, Option(metavar="DIR", help="Where the demo keeps its pictures, models and items.")
    ] = Path("ssmh-demo"),
    allow_no_key: AllowNoKey = False,
    serve: Annotated[bool, Option(help="Serve it, or only build it.")] = True,
    model_store: Annotated[
        Path | None, Option(metavar="DIR", help="Instead of DIR/models.")
    ] = None,
    data_dir: Annotated[Path | None, Option(metavar="DIR", help="Instead of DIR/data.")] = None,
) -> None:
    """Build a collection of emoji, train on it, index it and serve it."""
    from ssmh.api import server
    from ssmh.settings import load_settings

    # Its own folders whatever the environment says, so that it never touches a real collection.
    settings = load_settings(
        model_store=model_store or folder / "models",
        data_dir=data_dir or folder / "data",
        allow_no_key=allow_no_key or None,
    ).model_copy(update={"milvus_uri": None, "library": None})
    if serve:
        server.check_address(settings, host, port)
    _build(folder, settings)
    if serve:
        url = server.url_of(host, port)
        print(
            f"Open {url} in a browser, or try:\n"
            f"  curl {url}/v1/search/text -H 'Content-Type: application/json' "
            """-d '{"tags": ["fruit"], "k": 5}'""",
            flush=True,
        )
        server.serve(settings, host, port)


def _build(folder: Path, settings: "Settings") -> None:
    from ssmh.datasets import build_demo, read_dataset
    from ssmh.models import ModelStore, TrainOptions
    from ssmh.service import Catalog

    # Present from before the first item until after the last, so an interrupted build resumes.
    unfinished = settings.data_dir / "demo-unfinished"
    with Catalog(settings) as catalog:
        if catalog.index.counts().items and not unfinished.exists():
            note(f"Reusing what is in {settings.data_dir}.")
            return
    with showing_progress() as progress:
        dataset = read_dataset(build_demo(folder, progress))
    if not ModelStore(settings).active():
        train_and_store(dataset, TrainOptions(), settings)
    unfinished.touch()
    indexed = index_locally(dataset, settings)["indexed"]
    unfinished.unlink()
    note(f"Indexed {indexed:,} emoji: pictures by OpenMoji (CC BY-SA 4.0), tags by emojilib.")
