"""Changing models: listing, retraining, activating and removing them."""

from dataclasses import asdict, fields, replace
from typing import Any

from ssmh.datasets import Dataset
from ssmh.errors import Conflict
from ssmh.features import FeatureOptions
from ssmh.items import Item
from ssmh.models import ModelStore, TrainOptions, new_version, train
from ssmh.progress import Progress
from ssmh.service.catalog import Catalog, has_collection
from ssmh.service.tasks import Task, TaskBoard
from ssmh.settings import Settings

TRAINING_SAMPLE = 200_000


def active_version(settings: Settings) -> str | None:
    """For a command that should not make a collection just to look at the models."""
    if not has_collection(settings):
        return ModelStore(settings).active()
    with Catalog(settings) as catalog:
        return catalog.active_version()


def list_models(settings: Settings, active: str | None) -> dict[str, Any]:
    summaries = ModelStore(settings).summaries()
    return {
        "models": [each | {"active": each["version"] == active} for each in summaries],
        "active": active,
    }


def request_training(catalog: Catalog, changes: dict[str, Any]) -> Task:
    """Queue training on the stored items, with the active model's settings but for `changes`."""
    options = catalog.model().options
    of_features = {each.name for each in fields(FeatureOptions)}
    features = replace(options.features, **{k: v for k, v in changes.items() if k in of_features})
    others = {key: value for key, value in changes.items() if key not in of_features}
    options = replace(options, features=features, **others)
    if not catalog.index.census().items:
        raise Conflict("no_items", "There are no stored items to train on. Index some first.")
    return TaskBoard(catalog.settings).add(Task("train", new_version(), asdict(options)))


def request_activation(catalog: Catalog, version: str) -> Task:
    catalog.check_fit(version)
    return TaskBoard(catalog.settings).add(Task("activate", version))


def remove_model(settings: Settings, version: str) -> None:
    store = ModelStore(settings)
    store.folder(version)
    awaited = {task.version for task in TaskBoard(settings).unfinished()}
    if version in (active_version(settings), store.active(), *awaited):
        raise Conflict(
            "model_in_use",
            f"Model {version} is active, or about to be. Activate another one first.",
        )
    store.remove(version)


def perform(catalog: Catalog, task: Task, progress: Progress) -> None:
    """Do a task's work. Doing it again after a crash is safe."""
    if task.kind == "activate":
        catalog.activate(task.version, progress)
    elif task.version not in catalog.models.versions():
        _retrain(catalog, task.version, TrainOptions.from_json(task.options), progress)


def _retrain(catalog: Catalog, version: str, options: TrainOptions, progress: Progress) -> None:
    active = catalog.model()
    progress("Reading items", 0, 1)
    dataset = Dataset.from_items(_training_items(catalog))
    dataset.columns = {
        name: dataset.columns.get(name, [None] * len(dataset)) for name in active.featurizers
    }
    # Pictures are stored as features, so their extractor stays. Tags can be read in a new way.
    like = {
        name: featurizer
        for name, featurizer in active.featurizers.items()
        if featurizer.vocabulary is None or options.features == active.options.features
    }
    model, _ = train(dataset, options, catalog.settings, progress, like=like)
    catalog.models.save(replace(model, version=version))


def _training_items(catalog: Catalog) -> list[Item]:
    census = catalog.index.census()
    if census.items <= TRAINING_SAMPLE:
        # By id, so that the model does not depend on the order in which labels were given.
        return sorted(catalog.index.scan(), key=lambda item: item.id)
    room = max(TRAINING_SAMPLE // 2, TRAINING_SAMPLE - (census.items - census.labelled))
    labelled = catalog.index.sample(room, labelled=True)
    others = catalog.index.sample(TRAINING_SAMPLE - len(labelled), labelled=False)
    return [stored.item for stored in labelled + others]
