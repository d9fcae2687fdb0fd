"""Changing models: listing, retraining, activating and removing them."""

from dataclasses import fields, replace
from typing import Any

from ssmh.errors import Conflict
from ssmh.features import FeatureOptions, Featurizer, choose_featurizer
from ssmh.items import Item, Picture
from ssmh.models import ModelStore, TrainOptions, new_version
from ssmh.progress import Progress
from ssmh.service.catalog import Catalog, has_collection
from ssmh.service.files.originals import FeatureRenewer
from ssmh.service.supervision.comparing import Verdict, compare, judge
from ssmh.service.supervision.history import changing_history, read_history
from ssmh.service.supervision.tasks import Task, TaskBoard, Then
from ssmh.service.supervision.trials import train_like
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
    summaries, history = ModelStore(settings).summaries(), read_history(settings)
    others = {each["version"] for each in summaries} - {active}
    replaced = [version for version in history.replaced if version in others]
    return {
        "models": [
            each | {"active": each["version"] == active, "was_active": each["version"] in replaced}
            for each in summaries
        ],
        "active": active,
        "previous": next(iter(replaced), None),
        "held": active is not None and history.held == active,
        "comparison": history.comparison,
    }


def by_worth(settings: Settings) -> list[str]:
    """List the stored models: first those that were active, then the others, the latest first."""
    stored = [each["version"] for each in reversed(ModelStore(settings).summaries())]
    replaced = [version for version in read_history(settings).replaced if version in stored]
    return list(dict.fromkeys(replaced + stored))


def is_held(catalog: Catalog) -> bool:
    """Whether a person went back to the active model, so that nothing else may replace it."""
    return read_history(catalog.settings).held == catalog.model().version


def release(settings: Settings) -> None:
    """Let automatic training replace the active model again."""
    if read_history(settings).held:
        with changing_history(settings) as history:
            history.held = None


def request_training(catalog: Catalog, changes: dict[str, Any], *, then: Then = None) -> Task:
    """Queue training on the stored items, with the active model's settings but for `changes`."""
    options = catalog.model().options
    of_features = {each.name for each in fields(FeatureOptions)}
    features = replace(options.features, **{k: v for k, v in changes.items() if k in of_features})
    others = {key: value for key, value in changes.items() if key not in of_features}
    options = replace(options, features=features, **others)
    if not catalog.index.counts().items:
        raise Conflict("no_items", "There are no stored items to train on. Index some first.")
    task = Task("train", new_version(), options.to_json(), then=then)
    return TaskBoard(catalog.settings).add(task)


def request_activation(catalog: Catalog, version: str) -> Task:
    """Check that a model fits the stored items, and queue the switch to it.

    Unless it is the newest, the model is then held: automatic training does not replace it.
    """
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
    for user, mark in store.other_users(version).items():
        raise Conflict(
            "model_in_use",
            f"Model {version} is in use in {user}. Activate another one there first or, if that "
            f"collection is no more, delete {mark}.",
        )
    store.remove(version)


def perform(catalog: Catalog, task: Task, progress: Progress) -> None:
    """Do a task's work. Doing it again after a crash is safe."""
    if task.kind == "activate":
        readable = [each for each in catalog.models.summaries() if "error" not in each]
        is_passed_over = task.version in [each["version"] for each in readable[:-1]]
        _switch(catalog, task.version, progress, hold=is_passed_over)
        return
    if catalog.model().version == task.version:
        return
    verdict = _retrain(catalog, task, progress)
    if task.then is None:
        return
    if task.then == "activate":
        verdict = Verdict(True, "Its features were asked for.")
    waiting = TaskBoard(catalog.settings).unfinished()
    if is_held(catalog) or any(each.kind == "activate" for each in waiting):
        verdict = Verdict(False, "Another was chosen meanwhile.")
    if verdict.no_worse:
        _switch(catalog, task.version, progress, hold=False)
    outcome = "is now active" if verdict.no_worse else "was not activated"
    task.verdict = f"Model {task.version} {outcome}. {verdict.reason}"


def _switch(catalog: Catalog, version: str, progress: Progress, *, hold: bool) -> None:
    # Noted beforehand, since after a crash nothing would tell which model this one replaced.
    if old := catalog.active_version():
        with changing_history(catalog.settings) as history:
            stored = catalog.models.versions()
            history.replaced = [v for v in dict.fromkeys((old, *history.replaced)) if v in stored]
    catalog.activate(version, progress)
    with changing_history(catalog.settings) as history:
        history.held = version if hold else None


def _retrain(catalog: Catalog, task: Task, progress: Progress) -> Verdict:
    """Train and store the task's model, and compare it with the others."""
    active, options = catalog.model(), TrainOptions.from_json(task.options)
    stored = _training_items(catalog, progress)
    like, renewed = _with_features(catalog, options.features, stored, progress)
    if task.version not in catalog.models.versions():
        new = train_like(like, renewed, options, catalog.settings, active.featurizers, progress)
        catalog.models.save(replace(new, version=task.version))
    new, comparison = catalog.models.load(task.version), None
    if active.worded:
        comparison = compare(catalog, new, by_worth(catalog.settings), stored, renewed, progress)
    with changing_history(catalog.settings) as history:
        history.comparison = comparison
    return judge(active, new, comparison)


def _with_features(
    catalog: Catalog, now: FeatureOptions, items: list[Item], progress: Progress
) -> tuple[dict[str, Featurizer], list[Item]]:
    """Return the featurizers whose settings a training keeps, and the items as these take them."""
    active = catalog.model()
    was = active.options.features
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
            catalog.index, replace(active, featurizers=like), catalog.settings, progress, len(items)
        )
        if obstacle := renewer.obstacle():
            raise Conflict(
                "no_originals", f"Other features need the pictures. {obstacle} Sync their folder."
            )
        items = [replace(item, inputs=dict(item.inputs)) for item in items]
        renewer.renew(items)
    return like, items


def _training_items(catalog: Catalog, progress: Progress) -> list[Item]:
    """Return all items, or a sample of a large collection."""
    progress("Reading items", 0, 1)
    counts = catalog.index.counts()
    if counts.items <= TRAINING_SAMPLE:
        return list(catalog.index.scan())
    room = max(TRAINING_SAMPLE // 2, TRAINING_SAMPLE - (counts.items - counts.labelled))
    labelled = catalog.index.sample(room, labelled=True)
    others = catalog.index.sample(TRAINING_SAMPLE - len(labelled), labelled=False)
    return [each.item for each in labelled + others]
