"""Changing models: listing, retraining, activating and removing them."""

from collections import deque
from dataclasses import fields, replace
from functools import partial
from typing import Any

from ssmh.datasets import Dataset
from ssmh.errors import Conflict
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.items import Item, Picture
from ssmh.models import Model, ModelStore, TrainOptions, new_version, train
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, has_collection
from ssmh.service.comparing import Verdict, compare
from ssmh.service.originals import FeatureRenewer
from ssmh.service.tasks import Task, TaskBoard, Then
from ssmh.settings import Settings

TRAINING_SAMPLE = 200_000  # Training holds its items in memory, so a larger collection is sampled.


def active_version(settings: Settings) -> str | None:
    """Return the active model's version, without making a collection where there is none."""
    if not has_collection(settings):
        return ModelStore(settings).active()
    with Catalog(settings) as catalog:
        return catalog.active_version()


def list_models(settings: Settings, active: str | None) -> dict[str, Any]:
    """Summarise every stored model, and mark the one with the version `active`."""
    summaries = ModelStore(settings).summaries()
    return {
        "models": [each | {"active": each["version"] == active} for each in summaries],
        "active": active,
    }


def request_training(
    catalog: Catalog, changes: dict[str, Any], *, then: Then = None, unseen: int = 0
) -> Task:
    """Queue training on the stored items, with the active model's settings but for `changes`."""
    options = catalog.model().options
    of_features = {each.name for each in fields(FeatureOptions)}
    features = replace(options.features, **{k: v for k, v in changes.items() if k in of_features})
    others = {key: value for key, value in changes.items() if key not in of_features}
    options = replace(options, features=features, **others)
    if not catalog.index.counts().items:
        raise Conflict("no_items", "There are no stored items to train on. Index some first.")
    return TaskBoard(catalog.settings).add(
        Task("train", new_version(), options.to_json(), then=then, unseen=unseen)
    )


def request_activation(catalog: Catalog, version: str) -> Task:
    """Check that a model fits the stored items, and queue the switch to it."""
    catalog.check_fit(version)
    return TaskBoard(catalog.settings).add(Task("activate", version))


def remove_model(settings: Settings, version: str) -> None:
    """Delete a stored model, unless it is active or an unfinished task needs it."""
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
        return
    options = TrainOptions.from_json(task.options)
    if task.version not in catalog.models.versions():
        model = _retrain(catalog, options, progress, _training_items(catalog, progress))
        catalog.models.save(replace(model, version=task.version))
    if task.then and catalog.model().version != task.version:
        verdict = Verdict(True, "Its features were asked for.")
        if task.then == "compare":
            items, new = (
                _training_items(catalog, progress, task.unseen),
                catalog.models.load(task.version),
            )
            progress("Comparing with the active model", 0, 1)
            verdict = compare(
                catalog, new, items, task.unseen, partial(_retrain, catalog, options, silent)
            )
        if verdict.no_worse:
            catalog.activate(task.version, progress)
        outcome = "is now active" if verdict.no_worse else "was not activated"
        task.verdict = f"Model {task.version} {outcome}. {verdict.reason}"


def _retrain(
    catalog: Catalog, options: TrainOptions, progress: Progress, items: list[Item]
) -> Model:
    active = catalog.model()
    # By id, so that the model does not depend on the order in which labels were given.
    items = sorted(items, key=lambda item: item.id)
    was, now = active.options.features, options.features
    # Stored features serve as they are, unless others are asked for. Tags can be read anew.
    like = {
        name: featurizer
        for name, featurizer in active.featurizers.items()
        if featurizer.vocabulary is None or replace(now, image_features=was.image_features) == was
    }
    if now.image_features != was.image_features:
        for name in [name for name, featurizer in like.items() if featurizer.origin]:
            like[name] = choose_featurizer(name, [Picture(b"")], now, catalog.settings)
        renewer = FeatureRenewer(
            catalog.index, replace(active, featurizers=like), progress, len(items)
        )
        if obstacle := renewer.obstacle():
            raise Conflict(
                "no_originals", f"Other features need the pictures. {obstacle} Sync their folder."
            )
        renewer.renew(items)
    dataset = Dataset.from_items(items)
    dataset.columns = {
        name: dataset.columns.get(name, [None] * len(dataset)) for name in active.featurizers
    }
    return train(dataset, options, catalog.settings, progress, like=like)[0]


def _training_items(catalog: Catalog, progress: Progress, latest: int = 0) -> list[Item]:
    """Return all items or a sample, with the `latest` that were written at the end."""
    progress("Reading items", 0, 1)
    counts = catalog.index.counts()
    if counts.items <= TRAINING_SAMPLE:
        return list(catalog.index.scan())
    room = max(TRAINING_SAMPLE // 2, TRAINING_SAMPLE - (counts.items - counts.labelled))
    labelled = catalog.index.sample(room, labelled=True)
    others = catalog.index.sample(TRAINING_SAMPLE - len(labelled), labelled=False)
    last = deque(catalog.index.scan(), min(latest, TRAINING_SAMPLE // 2)) if latest else ()
    by_id = {item.id: item for item in last}
    return [*(each.item for each in labelled + others if each.item.id not in by_id), *last]
