"""Backups: the collections' items and models in one zip file, with a list of checksums.

The files of `default` are at the top, and those of any other under `collections/NAME/`.
"""

import errno
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Container, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

from ssmh.errors import Conflict, InvalidInput, NotFound, SSMHError, StorageFull, brief
from ssmh.files import STAGING_PREFIX, check_format, disk_full, sha256, staged
from ssmh.index import LocalIndex
from ssmh.index.local import DATABASE_NAME, replace_store
from ssmh.models import ModelStore
from ssmh.models.files import ARRAYS, DESCRIPTION, verify
from ssmh.models.store import VERSION
from ssmh.service.backups.transfer import copy_items
from ssmh.service.catalog import Catalog, no_model
from ssmh.service.collections.registry import DEFAULT, NAME, Record, Registry, checked_name
from ssmh.service.files.originals import (
    DIGEST,
    check_upload,
    copy_uploads,
    kept_uploads,
    uploads_folder,
)
from ssmh.service.supervision.tasks import TaskBoard
from ssmh.settings import Settings

FORMAT_VERSION = 3
_MANIFEST = "backup.json"
_MAX_MANIFEST_BYTES = 16 << 20  # Far above any real manifest. It bounds what a damaged one costs.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
)
_FILE = re.compile(
    rf"(collections/{NAME.pattern}/)?({re.escape(DATABASE_NAME)}|originals/{DIGEST.pattern}|"
    rf"models/{VERSION.pattern}/({re.escape(DESCRIPTION)}|{re.escape(ARRAYS)}))"
)


def back_up(catalog: Catalog, target: Path, only: str | None = None) -> dict[str, Any]:
    """Save `default`, which is `catalog`, and every other collection, or `only` one.

    It is safe while others write. Everything is checked before `target` is replaced. Returns the
    manifest.
    """
    registry = Registry(catalog.settings)
    names = [only] if only else [DEFAULT] * bool(catalog.active_version()) + registry.names()
    if not names:
        raise no_model(catalog.settings)
    if target.exists() and not _is_replaceable(target):
        raise Conflict("file_exists", f"{target} exists and is not a backup. Name another file.")
    saved, checksums = {}, dict[str, str]()
    with _new_archive(target) as archive:
        for name in names:
            record = registry.record(name)
            with (
                _scratch(target.parent) as scratch,
                Catalog(registry.settings_in(record.folder)) as own,
            ):
                about, files = _snapshot(own, scratch)
                for inner, path in files.items():
                    archive.write(path, _prefix(name) + inner)
                    checksums[_prefix(name) + inner] = sha256(path)
            saved[name] = about | {"record": asdict(replace(record, folder=""))}
        manifest = _summed(saved) | {
            "format_version": FORMAT_VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "files": checksums,
        }
        archive.writestr(_MANIFEST, orjson.dumps(manifest, option=orjson.OPT_INDENT_2))
    return manifest


def restore(
    settings: Settings, source: Path, *, overwrite: bool = False, only: str | None = None
) -> dict[str, Any]:
    """Unpack and check a whole backup, and only then put it in place. Other collections stay.

    `only` picks one collection. If the backup holds just one, it is restored under that name.
    """
    if settings.milvus_uri:
        raise InvalidInput(
            "local_only",
            "A backup is restored into a folder. Unset SSMH_MILVUS_URI, restore, then set it "
            "again and run `ssmh migrate`.",
        )
    if not source.is_file():
        raise NotFound("missing_file", f"There is no file {source}. Check the path.")
    registry = Registry(settings)
    with _reading(source), zipfile.ZipFile(source) as archive:
        manifest = _read_manifest(source, archive)
        sources = _chosen(source, list(manifest["collections"]), only)
        saved = {name: manifest["collections"][old] for name, old in sources.items()}
        records = {name: Record(**about["record"]) for name, about in saved.items()}
    for name in sources if not overwrite else ():
        _refuse_to_overwrite(registry, name)
    with _scratch(settings.data_dir) as scratch:
        _unpack(source, manifest, scratch, tuple(map(_prefix, sources.values())))
        for name, old in sources.items():
            _check_unpacked(source, saved[name], scratch / _prefix(old))
        for name, old in sources.items():
            # A key names its collection, so it would be of no use under another name.
            record = records[name] if name == old else replace(records[name], keys=[])
            with registry.adding(name, record, replace=True) as own:
                _put_in_place(own, scratch / _prefix(old), saved[name]["active"])
    registry.sweep()
    return manifest | _summed(saved)


def _prefix(name: str) -> str:
    return "" if name == DEFAULT else f"collections/{name}/"


def _summed(saved: dict[str, dict[str, Any]]) -> dict[str, Any]:
    items = sum(about["items"] for about in saved.values())
    return {"active": next(iter(saved.values()))["active"], "items": items, "collections": saved}


def _snapshot(catalog: Catalog, scratch: Path) -> tuple[dict[str, Any], dict[str, Path]]:
    """Copy a collection's items as of one moment. Returns their description, and all the files."""
    if isinstance(catalog.index, LocalIndex):
        catalog.index.save_as(scratch)
    local = catalog.settings.model_copy(update={"data_dir": scratch, "milvus_uri": None})
    with Catalog(local) as copy:
        if not isinstance(catalog.index, LocalIndex):
            copy_items(catalog, copy)
        about = {"active": copy.model().version, "items": copy.index.counts().items}
        kept = kept_uploads(uploads_folder(catalog.settings))
        used = {row[2] for row in copy.index.copies(kept)}
    files = {DATABASE_NAME: scratch / DATABASE_NAME}
    for digest in sorted(used):
        check_upload(kept[digest])
        files[f"originals/{digest}"] = kept[digest]
    for version in catalog.models.versions():
        verify(folder := catalog.models.folder(version))
        files |= {f"models/{version}/{name}": folder / name for name in (DESCRIPTION, ARRAYS)}
    return about, files


def _put_in_place(settings: Settings, unpacked: Path, active: str) -> None:
    """Replace a collection's items. Its other models stay."""
    store = ModelStore(settings)
    with replace_store(settings.data_dir, unpacked):
        for folder in (unpacked / "models").iterdir():
            if folder.name in store.versions():  # The version is never absent.
                for path in folder.iterdir():
                    with staged(store.root / folder.name / path.name) as staging:
                        shutil.move(path, staging)
            else:
                with staged(store.root / folder.name) as staging:
                    shutil.move(folder, staging)
        copy_uploads(unpacked / "originals", settings)
        TaskBoard(settings).clear()
    store.set_active(active)
    store.note_use(active, only=True)
    with closing(LocalIndex(settings.data_dir)) as index:
        index.maintain(settle=True)  # Else each worker would load every row until one has.


def _chosen(source: Path, names: list[str], only: str | None) -> dict[str, str]:
    """Map the name of each collection to restore to its name in the backup."""
    if only is None:
        return {name: name for name in names}
    if checked_name(only) not in names and len(names) > 1:
        raise NotFound(
            "unknown_collection",
            f"{source} holds no collection {only!r}. Choose among {brief(names, 300)}.",
        )
    return {only: only if only in names else names[0]}


def _refuse_to_overwrite(registry: Registry, name: str) -> None:
    settings, items = registry.settings, "0"
    if name != DEFAULT:
        if name in registry.names():
            raise Conflict(
                "would_overwrite",
                f"The collection {name!r} exists. Pass --force to replace it, or restore into "
                "empty folders.",
            )
        return
    if (settings.data_dir / DATABASE_NAME).exists():
        try:
            with Catalog(settings) as catalog:
                items = f"{catalog.index.counts().items:,}"
        except Conflict:
            items = "unreadable"
    if (versions := ModelStore(settings).versions()) or items != "0":
        raise Conflict(
            "would_overwrite",
            f"{settings.data_dir} holds {items} items and {settings.model_store} holds "
            f"{len(versions)} models. Pass --force to replace the items and the active "
            "model, or restore into empty folders.",
        )


@contextmanager
def _reading(source: Path) -> Iterator[None]:
    """Turn whatever shows that a backup is damaged into one error."""
    try:
        yield
    except SSMHError:
        raise
    except (OSError, *_UNREADABLE) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:  # That of a damaged offset.
            raise
        raise _damaged(source, str(error)) from error


def _read_manifest(source: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    with archive.open(_MANIFEST) as file:
        manifest: dict[str, Any] = orjson.loads(file.read(_MAX_MANIFEST_BYTES))
    check_format(f"The backup {source}", manifest["format_version"], FORMAT_VERSION)
    if manifest["format_version"] < 3:
        about = {"active": manifest["active"], "items": manifest["items"], "record": {}}
        manifest["collections"] = {DEFAULT: about}
    _summed(manifest["collections"] or {"": {}})  # Raises if a field is missing.
    for name in {*archive.namelist(), *manifest["files"]} - {_MANIFEST}:
        # Only names of our own making, so nothing can land outside the scratch folder.
        if not _FILE.fullmatch(name) or name not in manifest["files"]:
            raise ValueError(f"it holds a stray file, {brief(name)}")
    for name in manifest["collections"]:
        if not archive.getinfo(_prefix(name) + DATABASE_NAME).file_size:
            raise ValueError(f"the items of {brief(name)} are missing")
    return manifest


def _unpack(source: Path, manifest: dict[str, Any], folder: Path, prefixes: Container[str]) -> None:
    names = [n for n in manifest["files"] if (f := _FILE.fullmatch(n)) and (f[1] or "") in prefixes]
    with _reading(source), zipfile.ZipFile(source) as archive:
        if sum(archive.getinfo(name).file_size for name in names) > shutil.disk_usage(folder).free:
            raise disk_full(folder.parent)
        for name in names:
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            with archive.open(name) as packed, path.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            if sha256(path) != manifest["files"][name]:
                raise ValueError(f"{name} does not match its checksum")


def _check_unpacked(source: Path, about: dict[str, Any], folder: Path) -> None:
    versions = [model.name for model in folder.glob("models/*") if verify(model)]
    try:
        with closing(LocalIndex(folder)) as index:
            index.verify()
            active = index.model()
    except Conflict as error:
        if error.code != "damaged_store":
            raise
        cause = error.message.replace(f"{folder}/", "").rpartition(". ")[0]
        raise Conflict(error.code, _damaged(source, cause).message) from error
    if active != about["active"] or active not in versions:
        raise _damaged(source, "its active model is missing")


def _damaged(source: Path, cause: str) -> InvalidInput:
    return InvalidInput(
        "damaged_backup",
        f"{source} is damaged or not a backup ({cause}). Nothing was changed. Use another copy.",
    )


def _is_replaceable(path: Path) -> bool:
    if not path.is_file():
        return False
    with suppress(OSError, *_UNREADABLE), zipfile.ZipFile(path) as archive:
        return _MANIFEST in archive.namelist()
    return not path.stat().st_size


@contextmanager
def _new_archive(target: Path) -> Iterator[zipfile.ZipFile]:
    """Yield an archive that replaces `target` once it is complete and has been read back."""
    try:
        with staged(target) as staging:
            with zipfile.ZipFile(
                staging, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
            ) as archive:
                yield archive
            with _reading(target), zipfile.ZipFile(staging) as written:
                if name := written.testzip():
                    raise ValueError(f"{name} was not written as it was read")
    except StorageFull as error:  # SQLite blames the file that it copies from.
        raise disk_full(target) from error


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=parent) as folder:
        yield Path(folder)
