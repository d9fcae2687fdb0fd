"""The passes that follow a sync, and find out more about pictures that are already searchable."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from ssmh.datasets.dataset import Note, Problem
from ssmh.datasets.photos.places import is_unnamed, named
from ssmh.errors import SSMHError
from ssmh.index.clauses import Not
from ssmh.index.filters import Exists
from ssmh.items import PLACE, Item
from ssmh.library import copies, text
from ssmh.library.syncing import BATCH
from ssmh.service.catalog import Catalog, Changes

Pass = Callable[[Catalog], Iterator[tuple[int, int] | Problem]]
"""Works in short steps, and after each yields what is done and the total, or a picture's problem.

With nothing to do it yields nothing, and is cheap. It may be paused or dropped at any step, so it
keeps its progress in the store and holds no transaction across a step.
"""
_UNNAMED = (Exists(f"{PLACE}.lat"), Not(Exists(f"{PLACE}.country")))


def name_places(catalog: Catalog) -> Iterator[tuple[int, int]]:
    """Name the places that were stored as coordinates alone. One far from any town is no step."""
    done, total = 0, catalog.index.count(_UNNAMED)
    for batch in catalog.matching(_UNNAMED, BATCH) if total else ():
        done += len(batch)
        stored = catalog.index.find(batch)
        if nameable := [item_id for item_id in batch if _with_names(item_id, stored)]:
            catalog.revise(nameable, _with_names)
            yield done, max(done, total)


def _with_names(item_id: str, stored: Mapping[str, Item]) -> Changes:
    if not (item := stored.get(item_id)) or not item.picture():
        return {}
    if not is_unnamed(place := item.metadata.get(PLACE, {})) or (whole := named(place)) == place:
        return {}
    base = item.unedited
    if base and base.metadata.get(PLACE) == place:  # The names are no edit.
        base = base._replace(metadata=base.metadata | {PLACE: whole})
    return {item_id: replace(item, metadata=item.metadata | {PLACE: whole}, unedited=base)}


PASSES: list[tuple[str, Pass]] = [
    ("Naming places", name_places),
    ("Finding copies", copies.steps),
    ("Reading text", text.steps),
]


def later_steps(catalog: Catalog, problems: list[Problem]) -> Iterator[tuple[str, int, int]]:
    """Run every pass, and yield its progress. One that is refused does not stop the others."""
    for stage, steps in PASSES:
        try:
            for step in steps(catalog):
                if isinstance(step, Problem):
                    problems.append(step)
                else:
                    yield stage, *step
        except SSMHError as error:
            kind = Note if error.code == "missing_extra" else Problem
            problems.append(kind(stage, error.message))
