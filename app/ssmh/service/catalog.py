"""The catalog: a collection of items together with the model that encodes them."""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Self, TypeVar

from ssmh.errors import Conflict, InvalidInput, NotFound, SSMHError, Unavailable, brief
from ssmh.features.words.carried import WORDED_METADATA
from ssmh.index import Encoded, Filter, ModelChanged, Rewritten, Space, open_index, records
from ssmh.index.local import DATABASE_NAME
from ssmh.index.protocol import one_request
from ssmh.items import Form, Input, Item, Worded
from ssmh.models import Model, ModelStore
from ssmh.models.files import verify
from ssmh.progress import Progress, silent
from ssmh.service.files.originals import FeatureRenewer
from ssmh.service.searching.queries import QueryReader
from ssmh.settings import Settings
from ssmh.waiting import Wait, may_block

T = TypeVar("T")
Changes = dict[str, Item | None]
"""Items to store, by id. None removes one."""


class Catalog:
    """The items of one collection with their model, which is what the service's functions take.

    All threads of a process share one, and other processes may have the same collection open. As a
    context manager, it closes the index.
    """

    def __init__(self, settings: Settings, model: Model | None = None) -> None:
        self.settings = settings
        self.models = ModelStore(settings)
        self.index = open_index(settings)
        self._model = model
        self._reader: QueryReader | None = None
        self._loading = threading.Lock()
        self._noted: str | None = None  # The model that the store knows this collection to use.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.index.close()

    def active_version(self) -> str | None:
        """Return the version that encoded the items, or else the model store's active one."""
        return self.index.model() or self.models.active()

    def model(self) -> Model:
        """Return the model that made the stored codes. A new collection takes the active model."""
        version = self.index.model()
        if version is None:
            version = self.models.active()
            if version is None:
                raise no_model(self.settings)
            may_block(Wait.STORE)
            self.switch(self.model_named(version))
        if version != self._noted:
            self.models.note_use(version)
            self._noted = version
        return self.model_named(version)

    def model_named(self, version: str) -> Model:
        """Return the model with this version. The last one is kept in memory."""
        model = self._model
        if model is None or model.version != version:
            may_block(Wait.STORE)
            with self._loading:
                if self._model is None or self._model.version != version:
                    self._model = self._load(version)
                model = self._model
        return model

    def reader(self, model: Model) -> QueryReader:
        """Return this model's query reader, which is kept for its caches."""
        reader = self._reader
        if reader is None or reader.model is not model:
            reader = self._reader = QueryReader(model, self.index, self.settings)
        return reader

    def with_model(self, work: Callable[[Model], T]) -> T:
        """Call `work` with the active model, and again if the model changes before it is done."""
        while True:
            try:
                with one_request():
                    return work(self.model())
            except ModelChanged:
                continue

    def with_last_model(self, work: Callable[[Model], T]) -> T:
        """Do as `with_model` does, but first try the model in memory without asking the index.

        `work` must either reach the index, which notices an outdated model, or raise.
        """
        if model := self._model:
            try:
                with one_request():
                    return work(model)
            except ModelChanged:
                pass
            except SSMHError:
                if self.index.model() == model.version:
                    raise
        return self.with_model(work)

    def store(self, items: Sequence[Item], model: Model) -> None:
        """Encode and upsert items that this model has prepared. Raises ModelChanged."""
        self.index.upsert(model.version, items, encode_stored(model, items))

    def rewrite(
        self,
        ids: Sequence[str],
        change: Callable[[Mapping[str, Item], Model], Changes],
        prepared_by: Model | None = None,
    ) -> Changes:
        """Store `change(stored, model)` as one write, with no other in between, and return it.

        `stored` holds those of the items that exist, withdrawn or not, and must not be altered.
        `change` may be called twice. Raises ModelChanged if `prepared_by` is given and is no longer
        active.
        """
        changes: Changes = {}

        def work(stored: Mapping[str, Item], model: Model) -> Rewritten:
            nonlocal changes
            changes = change(stored, model)
            items = [item for item in changes.values() if item and not item.withdrawn]
            withdrawn = [item for item in changes.values() if item and item.withdrawn]
            removed = [item_id for item_id, item in changes.items() if item is None]
            if prepared_by or any(_coded(item) != _coded(stored.get(item.id)) for item in items):
                return Rewritten(items, encode_stored(model, items), withdrawn, removed)
            return Rewritten(items, None, withdrawn, removed)

        # A change that may be slow is worked out before the write begins, so that other writers
        # need not wait for it. It is worked out again only if one of them gets in between.
        model, seen, ahead = prepared_by or self.model(), {}, None
        if prepared_by or model.has_encoder:
            ahead = work(seen := self.index.find(ids), model)

        def confirm(stored: dict[str, Item], version: str) -> Rewritten:
            if version != model.version and prepared_by:
                raise ModelChanged
            if ahead and version == model.version and _content(stored) == _content(seen):
                return ahead
            return work(stored, self.model_named(version))

        self.index.rewrite(ids, confirm)
        return changes

    def revise(
        self,
        ids: Collection[str],
        step: Callable[[str, Mapping[str, Item]], Changes],
        also: Iterable[str] = (),
        prepared_by: Model | None = None,
    ) -> dict[str, SSMHError]:
        """Take `step(id, stored)` for each id in one `rewrite`, and return the errors by id.

        `stored` holds the items of `ids` and `also`, as the earlier steps have left them. A step
        that is refused fails alone.
        """
        errors: dict[str, SSMHError] = {}

        def change(stored: Mapping[str, Item], _: Model) -> Changes:
            errors.clear()
            now, changes = dict(stored), Changes()
            for item_id in ids:
                try:
                    own = step(item_id, now)
                except (Conflict, InvalidInput) as error:
                    errors[item_id] = error.with_traceback(None)
                    continue
                changes |= own
                for key, item in own.items():
                    if item:
                        now[key] = item
                    else:
                        now.pop(key, None)
            return changes

        self.rewrite(list(dict.fromkeys((*ids, *also))), change, prepared_by)
        return errors

    def matching(self, conditions: Filter, size: int) -> Iterator[list[str]]:
        """Yield the ids of the matching items, `size` at a time. Writes may come in between."""
        after = None
        while page := self.index.page(after, size, conditions):
            yield [stored.item.id for stored in page]
            after = page[-1].item.id

    def damaged(self, ids: Sequence[str]) -> list[str]:
        """Return those of the ids whose items are stored, but cannot be read."""
        found = self.index.find(ids, damaged=True) if ids else {}
        return [item.id for item in found.values() if item.damaged]

    def renewer(self, model: Model, progress: Progress = silent) -> FeatureRenewer:
        """Return what gives stored pictures the features that this model takes."""
        return FeatureRenewer(self.index, model, self.settings, progress)

    def is_slow(self, modality: str, given: Input) -> bool:
        """Whether this input is sure to be slow to encode. Most words are not."""
        featurizer = self._model.featurizers.get(modality) if self._model else None
        return featurizer is None or (featurizer.is_slow(given) and not isinstance(given, Worded))

    def open(self) -> None:
        """Get ready to answer: load the model and the index. Compaction is left for later."""
        wanted = self.models.active()
        if wanted and wanted != self.index.model() and not self.index.counts().items:
            self.switch(self.model_named(wanted))
        self.model()
        self.index.load()

    def settle(self) -> None:
        """Open, and do all the compaction that a service would do in the background."""
        self.open()
        self.index.maintain(settle=True)

    def check_files(self) -> None:
        """Refuse an active model that is damaged or of a newer format.

        A missing model or an unreachable store passes, since either may come right without a
        restart.
        """
        with suppress(Unavailable, NotFound):
            verify(self.models.folder(self.active_version() or ""))

    def check_fit(self, version: str) -> Model:
        """Load a model, and refuse it unless it can take or renew every item's features."""
        model, forms = self.models.load(version), self.index.counts().forms
        renewer = self.renewer(model)
        _refuse_misfit(model, set(map(renewer.renewal, forms)))
        if model.misfit(forms) and (obstacle := renewer.obstacle()):
            _refuse_misfit(model, forms, f" {obstacle}")
        return model

    def activate(self, version: str, progress: Progress = silent) -> None:
        """Check that a stored model fits, switch to it, and make it the store's active one."""
        self.switch(self.check_fit(version), progress)
        self.models.set_active(version)

    def stats(self) -> dict[str, Any]:
        """Return the counts of items, modalities and labels, and what the model takes."""
        model, counts = self.model(), self.index.counts()
        modalities = dict.fromkeys(model.featurizers, 0)
        for form, count in counts.forms.items():
            modalities[form.modality] = modalities.get(form.modality, 0) + count
        return {
            "items": counts.items,
            "modalities": modalities,
            "model": model.version,
            "bits": model.options.bits,
            "inputs": {name: list(each.kinds) for name, each in model.featurizers.items()},
            "labelled": counts.labelled,
            "labels": dict.fromkeys(model.classes, 0) | counts.labels,
        }

    def switch(self, model: Model, progress: Progress = silent) -> None:
        """Re-encode every item with this model, extracting other features if it needs them."""
        renewer = self.renewer(model, progress)
        forms = self.index.counts().forms
        renewer.total = sum(n for form, n in forms.items() if renewer.renewal(form) != form)

        def encode(items: Sequence[Item]) -> Encoded:
            renewer.renew(items)
            return encode_stored(model, items)

        # Reading pictures takes most of the time, so then only that progress is reported.
        reported = silent if renewer.total else progress
        self.models.note_use(model.version)
        self.index.switch(space_of(model), encode, reported, renewer.renewal)
        self.models.note_use(model.version, only=True)

    def _load(self, version: str) -> Model:
        try:
            return self.models.load(version)
        except NotFound:
            raise Unavailable(
                "missing_model",
                f"The items were encoded by model {version}, which is not in {self.models.root}. "
                "Correct SSMH_MODEL_STORE, or re-encode them with `ssmh models activate VERSION`.",
            ) from None
        except SSMHError as error:
            raise Unavailable(error.code, error.message) from error


def batches(things: Iterable[T], size: int) -> Iterator[list[T]]:
    """Yield lists of `size` things, of which the last may be shorter."""
    rest = iter(things)
    while batch := list(islice(rest, size)):
        yield batch


def has_collection(settings: Settings) -> bool:
    """Whether the settings name Milvus, or a data folder that already has an item store."""
    return bool(settings.milvus_uri) or (settings.data_dir / DATABASE_NAME).exists()


def open_existing(settings: Settings) -> Catalog:
    """Open the catalog for a command that needs a model. With none, refuse and make no folder."""
    if not has_collection(settings) and ModelStore(settings).active() is None:
        raise no_model(settings)
    return Catalog(settings)


def no_model(settings: Settings) -> Unavailable:
    """Make the error for a model store that has no active model."""
    return Unavailable(
        "no_model",
        f"There is no model in {settings.model_store} yet. Start empty with "
        'PUT /v1/collections/default and a body such as {"image_features": "siglip2"}, train one '
        "with `ssmh train DATA`, or point SSMH_MODEL_STORE at a folder that has one.",
    )


def unknown_item(item_id: str) -> NotFound:
    """Make the error for an id that names no item."""
    return NotFound(
        "unknown_item",
        f"There is no item {brief(item_id)}. Check the id, and percent-encode it in a path.",
    )


def space_of(model: Model) -> Space:
    """Describe a model as an index needs to know it."""
    splits = tuple(part.start for part in model.parts[1:])
    return Space(model.version, model.options.bits, model.width, tuple(model.featurizers), splits)


def encode_stored(model: Model, items: Sequence[Item]) -> Encoded:
    """Encode prepared items. Refuses those whose inputs this model cannot take."""
    _refuse_misfit(model, {form for item in items for form in item.forms()})
    stills = (still for item in items for still in item.stills())
    return Encoded(*model.represent([*items, *stills]))


def _coded(item: Item | None) -> object:
    """All that an item's code, its words and its file's entry depend on."""
    worded = item and list(map(item.metadata.get, WORDED_METADATA))
    return item and (item.inputs, item.labels, item.derived, item.original, item.trashed, worded)


def _content(items: Mapping[str, Item]) -> dict[str, object]:
    return {
        item_id: (item.labels, item.metadata, records.pack_inputs(item))
        for item_id, item in items.items()
    }


def _refuse_misfit(model: Model, forms: Collection[Form], more: str = "") -> None:
    if reason := model.misfit(forms):
        raise Conflict(
            "incompatible_model",
            f"Model {model.version} does not fit the stored items. {reason}{more} Train it on the "
            "same kind of inputs, or first sync or index the pictures' files.",
        )
