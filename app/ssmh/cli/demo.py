"""`ssmh demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ssmh.cli import options
from ssmh.cli.console import note, showing_progress
from ssmh.cli.index import index_locally
from ssmh.cli.train import train_and_store

if TYPE_CHECKING:
    from ssmh.settings import Settings


def demo(
    port: options.Port = 8000,
    host: options.Host = "127.0.0.1",
    folder: Annotated[
        Path, Option(metavar="DIR", help="Where the demo keeps its pictures, models and items.")
    ] = Path("ssmh-demo"),
    allow_no_key: options.AllowNoKey = False,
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
