"""Deciding when a followed folder, or a collection that began empty, is due for a training."""

import logging
from contextlib import suppress
from typing import Any

from ssmh.errors import NotFound, SSMHError
from ssmh.index.words import ANY_TEXT
from ssmh.locks import locked
from ssmh.seals import read_record, write_record
from ssmh.service.catalog import Catalog
from ssmh.service.supervision import versions
from ssmh.service.supervision.tasks import TaskBoard

logger = logging.getLogger(__name__)

FEWEST_CHANGES = 10  # So that a small library is not retrained after every photo.
FEWEST_TAUGHT = 60
"""Items with labels, tags or a pair, before a model may replace the cosine. Half of them judge it,
and among fewer, luck would decide."""
GROWTH, GROWTH_WHILE_READING = 0.25, 1.0
"""Training starts once a count has grown by this share. While a folder is being read it must
double, since more is about to come. Neither was tuned."""
KEPT_MODELS = 3
"""Automatically trained models that stay beside the active and the newest one, to go back to.
No other kind of model is ever removed."""


class Retraining:
    """Queues a training when the counts of items, labels or tags have grown enough.

    The counts at the last attempt are kept in `retraining.json`, so a model that lost its
    comparison is not trained again. Nothing is queued while the active model is held.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._board = TaskBoard(catalog.settings)
        self._path = catalog.settings.data_dir / "retraining.json"
        self._state = self._read()
        self._last_counts: dict[str, int] = {}

    @property
    def has_stand_in(self) -> bool:
        """Whether the active picture features were taken only for want of better ones."""
        active = self._catalog.model().options.features.image_features
        return active in self._state.get("stand_ins", ())

    def note_stand_in(self, name: str | None) -> None:
        """Remember that these features only stand in. None says that the right ones are there."""
        names = {*self._state.get("stand_ins", ()), name} if name else set()
        if names != set(self._state.get("stand_ins", ())):
            self._save(stand_ins=sorted(names))

    def change_features(self, name: str) -> None:
        """Train with other picture features and switch, unless that is done or under way."""
        catalog = self._catalog
        asked = (task.options.get("features", {}) for task in self._board.unfinished())
        names = [
            catalog.model().options.features.image_features,
            *(each.get("image_features") for each in asked),
        ]
        if name in names:
            return
        if versions.is_held(catalog):
            logger.warning(
                "The picture features stay %s, because the active model is held. To change them "
                "to %s, run `ssmh models release` and start again.",
                *(names[0], name),
            )
        else:
            logger.info("Changing the picture features to %s, in the background.", name)
            task = versions.request_training(catalog, {"image_features": name}, then="activate")
            self._save(awaited=task.id)

    def consider(self, *, is_reading: bool | None) -> None:
        """Queue a training if one is due. `is_reading` says that more items are about to come.

        With None, that is assumed if the counts have changed since the last call.
        """
        # Each process of a service considers it, so the first one's decision must hold for all.
        with locked(self._path.with_suffix(".lock")):
            if self._board.unfinished():
                return
            self._state = self._read()
            self._conclude()
            if not versions.is_held(self._catalog):
                before, self._last_counts = self._last_counts, self._counts()
                is_changing = before != self._last_counts if is_reading is None else is_reading
                self._queue_if_due(self._last_counts, is_reading=is_changing)

    def _queue_if_due(self, now: dict[str, int], *, is_reading: bool) -> None:
        model = self._catalog.model()
        trained = {**model.trained_on, "unknown": 0}
        if model.is_cosine and max(now["labelled"], now["tagged"], now["paired"]) < FEWEST_TAUGHT:
            return
        if not self._state["counts"] and not model.is_cosine:
            if is_reading and now["items"] < trained["items"]:
                return
            self._save(counts=now | trained)
        tried = dict.fromkeys(now, 0) | self._state["counts"]
        last = {key: max(tried[key], trained.get(key, 0)) for key in now}
        share = GROWTH_WHILE_READING if is_reading else GROWTH
        if any(now[key] - last[key] >= max(FEWEST_CHANGES, share * last[key]) for key in now):
            task = versions.request_training(self._catalog, {}, then="compare")
            self._save(counts=now, awaited=task.id, models=[*self._state["models"], task.version])
        elif not is_reading and (lower := {k: now[k] for k in now if now[k] < tried[k]}):
            self._save(counts=tried | lower)

    def _counts(self) -> dict[str, int]:
        counts, model = self._catalog.index.counts(), self._catalog.model()
        texts = self._catalog.index.words([ANY_TEXT]).get(ANY_TEXT)
        # Vectors that share a space teach nothing that their cosine does not say.
        others = model.unworded[1:] if not model.options.same_space else ()
        return {
            "items": counts.items,
            "labelled": counts.labelled,
            "tagged": texts.items if texts else 0,
            "paired": sum(n for form, n in counts.forms.items() if form.modality in others),
            "unknown": sum(n for label, n in counts.labels.items() if label not in model.labels),
        }

    def _conclude(self) -> None:
        if not (awaited := self._state.pop("awaited", None)):
            return
        with suppress(NotFound):
            task = self._board.get(awaited)
            if task.error:
                logger.warning("Retraining failed. %s", task.error["message"])
            else:
                logger.info("%s", task.verdict)
        self._make_room()

    def _make_room(self) -> None:
        catalog, own = self._catalog, self._state["models"]
        staying = (catalog.active_version(), *own[-1:])
        spare = [v for v in versions.by_worth(catalog.settings) if v in own and v not in staying]
        for version in spare[KEPT_MODELS:]:
            with suppress(SSMHError):  # It is needed just now, and can go next time.
                versions.remove_model(catalog.settings, version)
        stored = catalog.models.versions()
        self._save(models=[version for version in own if version in stored])

    def _read(self) -> dict[str, Any]:
        return read_record(self._path, dict) or {"counts": {}, "models": []}

    def _save(self, **changes: Any) -> None:
        self._state |= changes
        write_record(self._path, self._state)
