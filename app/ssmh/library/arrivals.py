"""Storing files that are new, changed or moved, each with the edits that belong to its picture."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from ssmh.datasets.folders.companions import are_one_shot
from ssmh.errors import Conflict, SSMHError, brief
from ssmh.items import Item, Original, Picture
from ssmh.library.plan import Plan
from ssmh.models import Model
from ssmh.service.catalog import Catalog, Changes
from ssmh.service.editing import edits, indexing
from ssmh.service.editing.deleting import forget_thumbnails


@dataclass
class Arrivals:
    """One batch of files, stored in one write. The plan's decisions are checked again inside it."""

    catalog: Catalog
    items: list[Item]  # As their files give them, each with its original.
    plan: Plan
    failed: dict[str, SSMHError] = field(default_factory=dict)

    def prepare(self, model: Model) -> dict[str, Item]:
        """Extract the items' features, by id. A picture that is already stored keeps its own."""
        stored, ready, marks = self.catalog.index.find(self._ids()), [], {}
        for item in self.items:
            earlier = self._same_file(item, stored)
            if earlier and not earlier.inputs:  # It was deleted, and stays so.
                marks[item.id] = edits.marker(item)
                continue
            item = indexing.with_time_and_place(item)
            if earlier and _file(earlier).digest != _file(item).digest:
                earlier = None
            picture = earlier.picture() if earlier and not model.misfit(earlier.forms()) else None
            if picture and isinstance(item.inputs.get(picture[0]), Picture):
                item = replace(item, inputs=item.inputs | dict([picture]))
            ready.append(item)
        prepared, errors = indexing.prepare(self.catalog, model, ready)
        self.failed = {ready[row].id: error for row, error in errors.items()}
        return prepared | marks

    def store(
        self, prepared: Mapping[str, Item], model: Model, rebased: Callable[[Item], Item]
    ) -> None:
        """Write the prepared items with their edits, and remove the ids that they moved from.

        Each stored item is merged as `rebased` gives it.
        """

        def change(stored: Mapping[str, Item], _: Model) -> Changes:
            written: Changes = {}
            stored = {item_id: rebased(item) for item_id, item in stored.items()}
            sources = {new.id: self._same_file(new, stored) for new in prepared.values()}
            used = {source.id for source in sources.values() if source}
            for new in prepared.values():
                written |= self._place(new, sources[new.id], stored.get(new.id), used)
            left = (source.id for new, source in sources.items() if source and new in written)
            return dict.fromkeys(left) | written

        self.catalog.rewrite(self._ids(), change, model)

    def _place(
        self, new: Item, source: Item | None, holder: Item | None, used: set[str]
    ) -> Changes:
        """Return the changes that store `new`.

        `source` is the stored item of the same file, and `holder` is the one with the same id.
        `used` holds the ids of the whole batch's sources.
        """
        changes: Changes = {}
        if holder and holder is not source:
            if not source and holder.inputs and edits.inherits(holder, new):
                source = holder
            elif not edits.has_same_source(holder, new):
                self.failed[new.id] = _clash(new.id)
                return {}
            is_wanted = holder.id in self.plan.vacated or (
                source is not holder and (edits.is_edited(holder) or not holder.inputs)
            )
            if is_wanted and holder.id not in used:
                changes |= edits.set_aside(holder)
            elif holder.id not in used:
                forget_thumbnails(self.catalog, [holder])
        if source and not source.inputs:
            new = edits.marker(new)
        elif source and new.inputs:
            new = edits.merge(source, new)
        elif source:  # Another writer has brought it back.
            return {}
        return changes | {new.id: new}

    def _same_file(self, new: Item, stored: Mapping[str, Item]) -> Item | None:
        """Return the stored item of the same file, or of the one in its shot that it succeeds."""
        for item_id in self._candidates(new):
            if (
                (item := stored.get(item_id))
                and item.original
                and (item.original.digest == _file(new).digest or are_one_shot(item_id, new.id))
            ):
                return item
        return None

    def _candidates(self, new: Item) -> list[str]:
        old = self.plan.moved.get(new.id)
        if old and are_one_shot(old, new.id):
            return [old, new.id]
        return [new.id, old, edits.aside_id(old, _file(new).digest)] if old else [new.id]

    def _ids(self) -> list[str]:
        return list({item_id: None for item in self.items for item_id in self._candidates(item)})


def _file(item: Item) -> Original:
    assert item.original
    return item.original


def _clash(item_id: str) -> Conflict:
    return Conflict(
        "id_clash",
        f"Another picture is stored under the id {brief(item_id)}, and stays. "
        "Give this folder's ids a start of their own with --prefix, or delete that item.",
    )
