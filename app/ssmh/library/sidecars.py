"""Writing tags and labels to XMP sidecars: the only thing that ever writes into a library."""

import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ssmh.datasets import ReadOptions
from ssmh.datasets.decoding import readable
from ssmh.datasets.folders.locating import loose_name
from ssmh.datasets.folders.picture_folder import (
    SIDECAR_SUFFIXES,
    PictureFile,
    list_pictures,
    read_picture,
)
from ssmh.datasets.folders.walking import BUNDLE, Walk
from ssmh.datasets.photos import xmp
from ssmh.errors import StorageFull
from ssmh.features import fold
from ssmh.files import staged
from ssmh.items import TEXT, Editable, Item, tags_of
from ssmh.service import Catalog
from ssmh.service.editing import edits
from ssmh.service.files.originals import is_unchanged

MAX_BYTES = 1 << 20  # A larger one would not be read back.


def write_sidecars(catalog: Catalog) -> Iterator[tuple[str, str | None]]:
    """Bring the sidecars up to date. For each that needed it, yield the item's id and any error."""
    _listing.cache_clear()
    _pictures.cache_clear()
    for item in catalog.index.scan():
        if item.original and not is_in_bundle(item):
            try:
                if _write(item, Path(item.original.path)):
                    yield item.id, None
            except OSError as error:
                yield item.id, f"{error.strerror}."
            except (ValueError, StorageFull) as error:
                yield item.id, str(error)


def is_in_bundle(item: Item) -> bool:
    """Whether the item's file lies in a folder that a photo manager keeps for itself."""
    return bool(item.original and BUNDLE.search(f"{Path(item.original.path).parent.resolve()}/"))


def _write(item: Item, picture: Path) -> bool:
    now = edits.editable(item)
    base = item.unedited or now
    path = _sidecar(picture)
    if path.is_symlink() or (
        path.exists() and (not path.is_file() or path.stat().st_size > MAX_BYTES)
    ):
        raise ValueError(f"{readable(path.name)} is a link, or not a file of at most 1 MiB.")
    old = path.read_bytes() if path.exists() else xmp.EMPTY
    try:
        said = xmp.read_packet(xmp.as_utf8(old))
    except ValueError as error:
        raise ValueError(f"{readable(path.name)} was left as it is, since {error}.") from None
    # Keywords that another program has added since the last sync stay.
    seen = {fold(tag) for tag in (*_tags(base), *_tags(now))}
    tags = [*_tags(now), *(tag for tag in said.tags if fold(tag) not in seen)]
    overrule = said.labels is not None or now.labels != base.labels
    # A removed tag is noted in the sidecar, unless nothing but this sidecar had it.
    removed = seen.union(said.removed).difference(map(fold, tags))
    if own := removed.intersection(map(fold, said.tags)):
        kept = xmp.read_packet(xmp.with_keywords(old, [], [], overrule=False)).tags
        removed -= own.difference(map(fold, [*kept, *_other_tags(picture, path)]))
    if not (tags or removed or now.labels or overrule or path.exists()):
        return False
    new = xmp.with_keywords(old, tags, now.labels, overrule=overrule, removed=sorted(removed))
    if new == old:
        return False
    if not (item.original and is_unchanged(item.original)):
        raise ValueError("Its file has changed or gone. Sync the folder first.")
    with staged(path) as staging:
        staging.write_bytes(new)
        if path.exists():
            shutil.copymode(path, staging)
    return True


def _other_tags(picture: Path, sidecar: Path) -> list[str]:
    """List the tags in the picture itself and in its other sidecars."""
    if not (found := _pictures(picture.parent).get(picture.name)):
        return []
    others = [each for each in found.sidecars if each.name != sidecar.name]
    item = read_picture(replace(found, sidecars=others), ReadOptions(), [])
    return list(tags_of(item.inputs.get(TEXT)))


@lru_cache(maxsize=64)
def _pictures(folder: Path) -> dict[str, PictureFile]:
    return {each.entry.name: each for each in list_pictures(Walk(str(folder), depth=0))}


def _tags(fields: Editable) -> list[str]:
    return [tag for own in fields.tags.values() for tag, weight in own.items() if weight > 0]


def _sidecar(picture: Path) -> Path:
    """Choose `a.jpg.xmp`, unless there is only an `a.xmp` that no other file shares."""
    names, stems = _listing(picture.parent)
    own, stem = f"{picture.name}.xmp", loose_name(picture.stem)
    shared = names.get(f"{stem}.xmp") if stems[stem] < 2 else None
    return picture.with_name(names.get(loose_name(own)) or shared or own)


@lru_cache(maxsize=4096)
def _listing(folder: Path) -> tuple[dict[str, str], Counter[str]]:
    """Return a folder's sidecars by their loose names, and count its other files by stem."""
    paths = list(folder.iterdir())
    names = {loose_name(path.name): path.name for path in paths if path.suffix.lower() == ".xmp"}
    others = (path for path in paths if path.suffix.lower() not in SIDECAR_SUFFIXES)
    return names, Counter(loose_name(path.stem) for path in others)
