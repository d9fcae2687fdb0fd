"""The trash: listing it, bringing items back, and emptying it.

An item in the trash is a withdrawn copy under an id of its own, so its former id is free. To a sync
it is a deleted item like any other, since it leaves the same marker.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

from ssmh import answers
from ssmh.errors import Conflict, NotFound, SSMHError, brief
from ssmh.index import Stored
from ssmh.index.records import TRASH, thumbnail_of
from ssmh.items import Item, Vector
from ssmh.models import Model
from ssmh.service.catalog import Catalog, Changes, batches
from ssmh.service.editing import deleting, edits
from ssmh.service.editing.indexing import BATCH
from ssmh.service.editing.items import cursor_at, read_cursor, summary
from ssmh.service.limits import failures


def page(catalog: Catalog, cursor: str | None, limit: int) -> answers.Trash:
    """List up to `limit` items after `cursor`, the last to be deleted first."""
    listed = sorted(((row[1], row[0]) for row in catalog.index.filed(TRASH)), reverse=True)
    after = read_cursor(cursor, dated=True)
    keys = [key for key in listed if not cursor or key < after]
    found = catalog.index.find([item_id for _, item_id in keys[:limit]])
    items = []
    for item in filter(None, (found.get(item_id) for _, item_id in keys[:limit])):
        shown = summary(Stored(item, thumbnail_of(item) is not None, "", b""))
        items.append({**shown, "id": edits.last_id(item.id), "trashed": item.trashed})
    following = cursor_at("\0".join(keys[limit - 1])) if len(keys) > limit else None
    return cast(answers.Trash, {"items": items, "total": len(listed), "next_cursor": following})


def restore(catalog: Catalog, ids: Sequence[str]) -> answers.Restored:
    """Bring items back as they were. One that cannot come back fails alone, and stays."""
    outcomes: dict[str, str | SSMHError] = {}
    for batch in deleting.in_batches(catalog, ids):
        outcomes |= catalog.with_model(partial(_restore, catalog, batch))
    errors = {
        position: outcome
        for position, item_id in enumerate(ids)
        if isinstance(outcome := outcomes.get(item_id) or _not_there(item_id), SSMHError)
    }
    restored = [outcome for outcome in outcomes.values() if isinstance(outcome, str)]
    return {"restored": restored, "failed": failures(errors, ids, catalog.settings)}


def empty(catalog: Catalog) -> answers.Deleted:
    """Delete all that is in the trash, for good."""
    listed = batches((row[0] for row in catalog.index.filed(TRASH)), BATCH)
    return {"deleted": sum(deleting.remove(catalog, ids) for ids in listed)}


def _restore(catalog: Catalog, ids: Sequence[str], model: Model) -> dict[str, str | SSMHError]:
    """Return the id that each item has again, or why it stays."""
    found = catalog.index.find(list(map(edits.trash_id, ids))).values()
    ready = {edits.last_id(item.id): item for item in found}
    for item in found:
        with suppress(Conflict):  # It then does not fit, which is reported below.
            catalog.renewer(model).renew([item])
    copies = catalog.index.copies({item.original.digest for item in found if item.original})
    markers = sorted(row[0] for row in copies if row[4] == "deleted")
    restored: dict[str, str] = {}

    def step(item_id: str, stored: Mapping[str, Item]) -> Changes:
        restored.pop(item_id, None)
        renewed = ready[item_id]
        if not (item := stored.get(renewed.id)) or item.trashed != renewed.trashed:
            return {}
        # Its words are taken as they are now, since a tag may have been renamed meanwhile.
        features = {name: each for name, each in renewed.inputs.items() if isinstance(each, Vector)}
        item = replace(item, id=item_id, inputs=item.inputs | features)
        changes = _brought_back(item, model, stored, markers)
        restored[item_id] = list(changes)[-1]
        return {renewed.id: None} | changes

    errors = catalog.revise(ready, step, [*(item.id for item in found), *markers], model)
    return restored | errors


def _brought_back(
    item: Item, model: Model, stored: Mapping[str, Item], markers: Sequence[str]
) -> Changes:
    """Return the changes that restore an item, of which the last is the item itself."""
    if reason := model.misfit(item.forms()):
        raise Conflict(
            "incompatible_model",
            f"Item {brief(item.id)} stays in the trash, since model {model.version} does not fit "
            f"it. {reason} Activate the model that it had, then restore it.",
        )
    changes: Changes = {}
    ids, file = [item.id], item.original
    for marker in filter(None, map(stored.get, (item.id, *markers))):
        # The marker has followed the file, wherever that has moved.
        if file and not marker.inputs and (now := marker.original) and now.digest == file.digest:
            changes[marker.id], file = None, file._replace(path=now.path, folder=now.folder)
            ids += [marker.id] * (edits.last_id(marker.id) == marker.id)
            break
    for item_id in ids:
        holder = None if item_id in changes else stored.get(item_id)
        if not holder or holder.withdrawn:
            changes = {key: None for key in changes if key != item_id}
            changes |= edits.set_aside(holder) if holder else {}
            return changes | {item_id: replace(item, id=item_id, original=file, trashed="")}
    raise Conflict(
        "id_taken",
        f"Another item has the id {brief(item.id)} now, so this one stays in the trash. "
        "Delete the other, then restore this one.",
    )


def _not_there(item_id: str) -> NotFound:
    return NotFound("unknown_item", f"The trash holds no item {brief(item_id)}. List it to see.")
