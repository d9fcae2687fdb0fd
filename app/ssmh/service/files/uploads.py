"""Uploaded pictures whose files are kept. Each is stored once, under its digest."""

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from ssmh.errors import SSMHError
from ssmh.files import write_atomically
from ssmh.index.records import thumbnail_of
from ssmh.items import Item, Original, Picture, Vector, captions_of, tags_of, words_input
from ssmh.locks import locked
from ssmh.models import Model
from ssmh.service.catalog import Catalog, Changes
from ssmh.service.editing import edits
from ssmh.service.files.originals import UPLOADED, uploads_folder
from ssmh.service.limits import check_item

DIGEST = re.compile(r"[0-9a-f]{64}")
_LOCK = ".lock"  # Held from finding a picture's items until its file is written or removed.


def identified(item: Item, files: dict[str, bytes]) -> Item:
    """Give the item's uploaded picture an original, and add its content to `files` by digest."""
    for given in item.inputs.values():
        if isinstance(given, Picture) and isinstance(content := given.source, bytes):
            files[digest := hashlib.sha256(content).hexdigest()] = content
            return replace(item, original=Original("", digest, len(content), stamp=UPLOADED))
    return item


def store(
    catalog: Catalog, model: Model, items: Mapping[str, Item], files: Mapping[str, bytes]
) -> tuple[dict[str, str], dict[str, SSMHError]]:
    """Store prepared items. One whose picture is already there only adds to that item.

    Returns the stored id of each such twin, and the errors, both by the id that was sent.
    """
    folder = uploads_folder(catalog.settings)
    twins: dict[str, str] = {}
    errors: dict[str, SSMHError] = {}

    def change(stored: Mapping[str, Item], _: Model) -> Changes:
        twins.clear()
        errors.clear()
        now = {key: item for key, item in sorted(stored.items()) if not item.withdrawn}
        holders = {item.original.digest: key for key, item in now.items() if item.original}
        for new in items.values():
            digest = new.original.digest if new.original else ""
            if old := _twin(new, now.get(new.id), now.get(holders.get(digest, ""))):
                try:
                    check_item(joined := _joined(old, new), catalog.settings)
                except SSMHError as error:
                    errors[new.id] = error.with_traceback(None)
                    continue
                twins[new.id], new = old.id, joined
            now[new.id], holders[digest] = new, new.id
            if new.original and new.original.stamp == UPLOADED:
                write_atomically(folder / digest, files[digest])
        return {key: item for key, item in now.items() if item is not stored.get(key)}

    with locked(folder / _LOCK):
        catalog.rewrite([*items, *(row[0] for row in catalog.index.copies(files))], change, model)
    return twins, errors


def discard(catalog: Catalog, deleted: Collection[Item]) -> None:
    """Remove the kept files of these items, unless another item has the same picture."""
    files = (item.original for item in deleted)
    if digests := {file.digest for file in files if file and file.stamp == UPLOADED}:
        folder = uploads_folder(catalog.settings)
        with locked(folder / _LOCK):
            for digest in digests - {row[2] for row in catalog.index.copies(digests)}:
                (folder / digest).unlink(missing_ok=True)


def kept(folder: Path) -> dict[str, Path]:
    """List a folder's kept files by digest."""
    return {path.name: path for path in folder.glob("*") if DIGEST.fullmatch(path.name)}


def copy(source: Path, target: Path) -> None:
    """Copy the kept files of one folder into another."""
    for digest, path in kept(source).items():
        write_atomically(target / digest, path.read_bytes())


def _twin(new: Item, *stored: Item | None) -> Item | None:
    """Return the first of the stored items that has the same picture as `new`."""
    for old in filter(None, stored if new.original else ()):
        if old.original and new.original:
            if old.original.digest == new.original.digest:
                return old
        elif _pixels(old) == _pixels(new):  # Its file was not kept.
            return old
    return None


def _pixels(item: Item) -> bytes:
    """The thumbnail from its start-of-scan marker on, since the comment before that may differ."""
    return (thumbnail_of(item) or b"").rpartition(b"\xff\xda")[2]


def _joined(old: Item, new: Item) -> Item:
    """Add the words, labels and metadata of `new` to `old`, as a person's edit."""
    edits.begin_edit(item := replace(old, inputs=dict(old.inputs)))
    for modality, given in new.inputs.items():
        own = old.inputs.get(modality)
        if not isinstance(given, Vector) and not isinstance(own, Vector):
            captions = list(dict.fromkeys((*captions_of(own), *captions_of(given))))
            tags = edits.with_tags(tags_of(own), tags_of(given))
            item.inputs[modality] = words_input(tags, captions)
    item.labels = tuple(dict.fromkeys((*old.labels, *new.labels)))
    item.metadata, item.original = new.metadata | old.metadata, old.original or new.original
    return item
