"""Folders inside one another, which share their items: each file has one, under the outer's id."""

from collections.abc import Mapping
from dataclasses import replace
from glob import escape
from pathlib import Path

from ssmh.datasets.decoding import readable
from ssmh.index.protocol import OriginalRow
from ssmh.items import Item, Original
from ssmh.library.listing import File, Library
from ssmh.service.catalog import Catalog, Changes
from ssmh.service.editing import edits


def relatives(catalog: Catalog, folder: Path) -> dict[str, dict[str, Original]]:
    """List the files that other folders have given to the store, by that folder and then by id."""
    found: dict[str, dict[str, Original]] = {}
    for item in catalog.index.scan(withdrawn=True):
        # What is in the trash has left a marker, which takes it along when it is restored.
        if (file := item.original) and file.folder not in ("", str(folder)) and not item.trashed:
            found.setdefault(file.folder, {})[item.id] = file
    return found


def as_part(
    library: Library, others: Mapping[str, Mapping[str, Original]], *, is_new: bool
) -> Library | None:
    """Express a library as a part of the outermost folder that lists its files, if there is one.

    That keeps its ids and labels. A folder that `is_new` and has no prefix joins in any case.
    """
    part = library.part or library.folder
    for outer in reversed(library.folder.parents):
        files = others.get(str(outer), {})
        if any(file.path.startswith(f"{part}/") for file in files.values()) or (
            files and is_new and not library.prefix
        ):
            names = ((item_id, _name(file.path, outer)) for item_id, file in files.items())
            prefix = next((i.removesuffix(name) for i, name in names if i.endswith(name)), "")
            way, own = escape(_name(str(library.folder), outer)), library.options.exclude
            moved = (f"{way}/{each.removeprefix('./').lstrip('/')}" for each in own)
            return Library(outer, prefix, replace(library.options, exclude=(*own, *moved)), part)
    return None


def in_part(
    known: dict[str, OriginalRow], library: Library, files: Mapping[str, File]
) -> dict[str, OriginalRow]:
    """Leave out the items that lie outside the part of the library that is synced."""
    if not library.part:
        return known
    way = f"{library.prefix}{_name(str(library.part), library.folder)}/"
    return {each: row for each, row in known.items() if each in files or each.startswith(way)}


def inner_ids(
    library: Library, others: Mapping[str, Mapping[str, Original]], files: Mapping[str, File]
) -> dict[str, tuple[str, Original]]:
    """Give each item that a subfolder listed its id and its original in this library, by old id.

    A subfolder that the library leaves out keeps its items. An id comes before any that takes it.
    """
    found, ids = {}, {file.path: item_id for item_id, file in files.items()} if others else {}
    for inner, listed in others.items():
        if library.folder not in Path(inner).parents or (
            Path(inner).exists() and not any(path.startswith(f"{inner}/") for path in ids)
        ):
            continue
        for old, file in listed.items():
            new = ids.get(file.path) or library.prefix + _name(file.path, library.folder)
            new += old.removeprefix(edits.last_id(old))
            # Its stamp is that of another reading, whose new labels then replace no edit.
            stamp = file.stamp and f"{file.stamp} inner"
            found[old] = new, file._replace(folder=str(library.folder), stamp=stamp)
    return dict(sorted(found.items(), key=lambda pair: -len(pair[0])))


def renamed(
    inner: Mapping[str, tuple[str, Original]], old: str, stored: Mapping[str, Item]
) -> Changes:
    """Return the changes that move an item to its new id, unless another picture has that."""
    new, file = inner[old]
    item, holder = stored.get(old), stored.get(new)
    if not (item and item.original and item.original.path == file.path):
        return {}
    item = replace(item, original=item.original._replace(folder=file.folder, stamp=file.stamp))
    if holder and new != old:
        if not holder.original or holder.original.path != file.path:
            return {}
        item = _joined(item, holder)
    return {old: None, new: replace(item, id=new)}


def _joined(item: Item, twin: Item) -> Item:
    """Make one of two items of the same file, with the edits of both."""
    if item.withdrawn != twin.withdrawn or not (item.inputs and twin.inputs):
        return max(twin, item, key=lambda each: (not each.withdrawn, bool(each.inputs)))
    source, both = twin.unedited or edits.editable(twin), edits.merge(item, twin)
    given = (label for label in twin.labels if label not in source.labels)
    return replace(both, labels=tuple(dict.fromkeys([*both.labels, *given])), unedited=source)


def _name(path: str, folder: Path) -> str:
    return readable(path.removeprefix(str(folder)).lstrip("/"))
