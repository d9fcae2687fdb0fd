"""`ssmh train`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ssmh.cli import options, reading
from ssmh.cli.console import note, showing_progress
from ssmh.errors import brief

if TYPE_CHECKING:
    from ssmh.datasets import Dataset, ReadOptions
    from ssmh.models import TrainOptions
    from ssmh.settings import Settings


@reading.with_flags
def train(
    data: reading.Data,
    bits: Annotated[int, Option(help="Length of a code: a multiple of 8, up to 1,024.")] = 128,
    solver: options.Solver = "closed-form",
    tag_weight: options.TagWeight = None,
    image_features: options.ImageFeatures = None,
    text_features: options.TextFeatures = None,
    min_tag_count: options.MinTagCount = None,
    tag_pca: options.TagPca = None,
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="Same seed, same model.")] = 0,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
    collection: options.Collection = None,
    *,
    how: "ReadOptions",
) -> None:
    """Train a model on a data set, store it, and print its version."""
    from ssmh.models import TrainOptions

    settings = options.settings_of(collection, model_store, data_dir)
    features = options.feature_options(image_features, text_features, min_tag_count, tag_pca)
    chosen = TrainOptions(bits, solver, tag_weight, seed, features)
    dataset = reading.read(data, how)
    print(train_and_store(dataset.training_part(), chosen, settings))


def train_and_store(dataset: "Dataset", chosen: "TrainOptions", settings: "Settings") -> str:
    """Train and save a model, describe it on standard error, and return its version."""
    from ssmh import models

    with showing_progress() as progress:
        model, problems = models.train(dataset, chosen, settings, progress)
    reading.report_problems(problems)
    store = models.ModelStore(settings)
    store.save(model)
    inputs = ", ".join(f"{name}: {each.describe()}" for name, each in model.featurizers.items())
    note(
        f"Trained on {len(dataset):,} items ({inputs}), {model.trained_on['labelled']:,} of them "
        f"labelled with {len(model.classes):,} classes."
    )
    if model.screening and (names := [*model.screening.labels, *model.screening.tags]):
        some = ", ".join(map(brief, names[:3])) + f" and {len(names) - 3:,} more" * (len(names) > 3)
        note(f"The inputs do not predict {some}. They stay words to search and filter by.")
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
