"""The pass that names the places which were stored as coordinates alone."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from ssmh.datasets.photos.places import is_unnamed, named
from ssmh.index.clauses import Not
from ssmh.index.filters import Exists
from ssmh.items import PLACE, Item
from ssmh.library.syncing import BATCH
from ssmh.models import Model
from ssmh.service import Catalog
from ssmh.service.catalog import Changes

_UNNAMED = (Exists(f"{PLACE}.lat"), Not(Exists(f"{PLACE}.country")))


def steps(catalog: Catalog) -> Iterator[tuple[int, int]]:
    """Name them. Those far from any town stay as they are, and count as no step."""
    done, total = 0, catalog.index.count(_UNNAMED)
    for batch in catalog.matching(_UNNAMED, BATCH) if total else ():
        done += len(batch)
        if _with_names(catalog.index.find(batch)):
            catalog.rewrite(batch, _with_names)
            yield done, max(done, total)


def _with_names(stored: Mapping[str, Item], _: Model | None = None) -> Changes:
    changes: Changes = {}
    for item in stored.values():
        place = item.metadata.get(PLACE, {})
        if item.picture() and is_unnamed(place) and (whole := named(place)) != place:
            base = item.unedited
            if base and base.metadata.get(PLACE) == place:  # The names are no edit.
                base = base._replace(metadata=base.metadata | {PLACE: whole})
            changes[item.id] = replace(item, metadata=item.metadata | {PLACE: whole}, unedited=base)
    return changes
