"""`ssmh train` and `ssmh models`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note, print_json, print_table, report_problems, showing_progress, some
from ssmh.errors import brief

if TYPE_CHECKING:
    from ssmh.datasets import Dataset
    from ssmh.models import TrainOptions
    from ssmh.settings import Settings

app = options.Commands(help="List, activate, release and remove models.", no_args_is_help=True)

HELD = "It is held: no automatic training replaces it until you run `ssmh models release`."
_COLUMNS = "version active created solver bits items labelled MAP chance word-MAP score"

Version = Annotated[str, Argument(metavar="VERSION", help="As `ssmh models list` shows it.")]


def train(
    data: options.Data,
    bits: Annotated[int, Option(help="Length of a code: a multiple of 8, up to 1,024.")] = 128,
    solver: Annotated[
        str, Option(help="closed-form, or paper for the published algorithm.")
    ] = "closed-form",
    tag_weight: options.TagWeight = None,
    *,
    features: options.Features,
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="Same seed, same model.")] = 0,
    place: options.Place,
    reading: options.Reading,
) -> None:
    """Train a model on a data set, store it, and print its version."""
    from ssmh.models import TrainOptions

    settings = place.settings()
    chosen = TrainOptions(bits, solver, tag_weight, seed, features.options())
    print(train_and_store(reading.read(data).training_part(), chosen, settings))


def train_and_store(dataset: "Dataset", chosen: "TrainOptions", settings: "Settings") -> str:
    """Train and save a model, describe it on standard error, and return its version."""
    from ssmh import models

    with showing_progress() as progress:
        model, problems = models.train(dataset, chosen, settings, progress)
    report_problems(problems)
    store = models.ModelStore(settings)
    store.save(model)
    inputs = ", ".join(f"{name}: {each.describe()}" for name, each in model.featurizers.items())
    note(
        f"Trained on {len(dataset):,} items ({inputs}), {model.trained_on['labelled']:,} of them "
        f"labelled with {len(model.classes):,} classes."
    )
    if model.screening and (names := [*model.screening.labels, *model.screening.tags]):
        listed = some(list(map(brief, names)), 3)
        note(f"The inputs do not predict {listed}. They stay words to search and filter by.")
    if model.text_side:
        note("It finds pictures by any word or sentence, and your own tags improve on that.")
    elif any(each.text_side for each in model.featurizers.values()):
        note("warning: the text side goes unused. Leave out --solver and --tag-weight.")
    has_failed = bool(model.screening and model.screening.labels and not model.text_side)
    note(_verdict(model.hasher.quality_, has_failed=has_failed))
    if store.active() != model.version:
        note(f"To use it: ssmh models activate {model.version}")
    return model.version


def _verdict(quality: dict[str, Any] | None, *, has_failed: bool) -> str:
    """Say how good a model is. It `has_failed` if it could not learn some of its labels."""
    warning = (
        "warning: this model is no better than chance. Check with `ssmh inspect` that the "
        "inputs and labels belong together, label more items, or use better features."
    )
    if quality is None and has_failed:
        return warning
    if quality is None:
        return "Too few items have labels or tags beside a picture to estimate the model's quality."
    lines = []
    for name in ("classes", "words"):
        if part := quality[name]:
            figures = f"{part['map']:.3f} by {name}; chance is {part['chance']:.3f}"
            lines.append(f"Estimated MAP {figures} ({quality['method']}, {part['items']} items).")
    if not quality["better_than_chance"]:
        lines.append(warning)
    return "\n".join(lines)


@app.command("list")
def list_models(as_json: options.AsJson = False, *, place: options.Place) -> None:
    """Show every model with its score and its estimated quality. A star marks the active one."""
    from ssmh.service.supervision import versions

    settings = place.settings()
    listed = versions.list_models(settings, versions.active_version(settings))
    if as_json:
        print_json(listed)
    elif not listed["models"]:
        note(f"There is no model in {settings.model_store} yet. Train one with `ssmh train DATA`.")
    else:
        compared = listed["comparison"]
        scores = compared["scores"] if compared else {}
        rows = [_row(each, scores.get(each["version"])) for each in listed["models"]]
        print_table(_COLUMNS.split(), rows)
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
def activate(version: Version, place: options.Place) -> None:
    """Re-encode the stored items with a model, and switch to it. A running service follows."""
    from ssmh.models import ModelStore
    from ssmh.service import Catalog, has_collection
    from ssmh.service.supervision import versions, worker

    settings = place.settings()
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
def release(place: options.Place) -> None:
    """Let automatic training replace the active model, which going back to it has held."""
    from ssmh.service.supervision import versions

    versions.release(place.settings())
    note("No model is held. A followed folder retrains as it grows.")


@app.command()
def remove(version: Version, place: options.Place) -> None:
    """Delete a model that is not active."""
    from ssmh.service.supervision import versions

    versions.remove_model(place.settings(), version)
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
