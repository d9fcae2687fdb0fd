"""`ssmh models`."""

from typing import Annotated, Any

import typer

from ssmh.cli import options
from ssmh.cli.console import note, print_json, print_table, showing_progress

app = typer.Typer(help="List, activate, release and remove models.", no_args_is_help=True)

HELD = "It is held: no automatic training replaces it until you run `ssmh models release`."

Version = Annotated[str, typer.Argument(metavar="VERSION", help="As `ssmh models list` shows it.")]


@app.command("list")
def list_models(
    as_json: options.AsJson = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Show every model with its score and its estimated quality. A star marks the active one."""
    from ssmh.service.supervision import versions

    settings = options.settings_of(collection, model_store, data_dir)
    listed = versions.list_models(settings, versions.active_version(settings))
    if as_json:
        print_json(listed)
    elif not listed["models"]:
        note(f"There is no model in {settings.model_store} yet. Train one with `ssmh train DATA`.")
    else:
        header = (
            "version",
            "active",
            "created",
            "solver",
            "bits",
            "items",
            "labelled",
            "MAP",
            "chance",
            "word-MAP",
            "score",
        )
        compared = listed["comparison"]
        scores = compared["scores"] if compared else {}
        print_table(header, (_row(each, scores.get(each["version"])) for each in listed["models"]))
        if scores:
            note(
                f"Compare models by score, their MAP on the same {compared['photos']} held-out "
                "photos. The other figures are each training's own estimates."
            )
        if listed["previous"]:
            note(f"To return to the last active one: ssmh models activate {listed['previous']}")
        if listed["held"]:
            note(f"Model {listed['active']} was chosen over a newer one. {HELD}")
    for model in listed["models"]:
        if "error" in model:
            note(model["error"])


@app.command()
def activate(
    version: Version,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Re-encode the stored items with a model, and switch to it. A running service follows."""
    from ssmh.models import ModelStore
    from ssmh.service import Catalog, has_collection
    from ssmh.service.supervision import versions, worker

    settings = options.settings_of(collection, model_store, data_dir)
    if has_collection(settings):
        with Catalog(settings) as catalog, showing_progress() as progress:
            worker.finish(catalog, versions.request_activation(catalog, version), progress)
    else:
        store = ModelStore(settings)
        store.set_active(store.load(version).version)
    note(f"Model {version} is active.")
    if versions.list_models(settings, version)["held"]:
        note(HELD)


@app.command()
def release(
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Let automatic training replace the active model, which going back to it has held."""
    from ssmh.service.supervision import versions

    versions.release(options.settings_of(collection, model_store, data_dir))
    note("No model is held. A followed folder retrains as it grows.")


@app.command()
def remove(
    version: Version,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
) -> None:
    """Delete a model that is not active."""
    from ssmh.service.supervision import versions

    versions.remove_model(options.settings_of(collection, model_store, data_dir), version)
    note(f"Removed model {version}.")


def _row(model: dict[str, Any], score: float | None) -> list[object]:
    start = [model["version"], "*" if model["active"] else "-"]
    if "error" in model:
        return [*start, "unreadable", *"--------"]
    settings, quality = model["settings"], model["quality"]
    return [
        *start,
        f"{model['created'][:19]}Z",
        settings["solver"],
        settings["bits"],
        model["trained_on"]["items"],
        model["trained_on"]["labelled"],
        *(f"{quality[key]:.3f}" if quality else "-" for key in ("map", "chance")),
        f"{words['map']:.3f}" if (words := quality and quality.get("words")) else "-",
        "-" if score is None else f"{score:.2f}",
    ]
