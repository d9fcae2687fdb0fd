"""Backups: the items and the models in one zip file, with a list of checksums."""

import errno
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

from ssmh.errors import Conflict, InvalidInput, NotFound, brief
from ssmh.files import STAGING_PREFIX, check_format, disk_full, flush_to_disk, sha256, staged
from ssmh.index import LocalIndex
from ssmh.index.local import DATABASE_NAME, replace_store
from ssmh.models import ModelStore
from ssmh.models.files import ARRAYS, DESCRIPTION, verify
from ssmh.models.store import VERSION
from ssmh.service.catalog import Catalog, no_model
from ssmh.service.tasks import TaskBoard
from ssmh.service.transfer import copy_items
from ssmh.settings import Settings

FORMAT_VERSION = 2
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
)
_MODEL_FILE = re.compile(
    rf"models/{VERSION.pattern}/({re.escape(DESCRIPTION)}|{re.escape(ARRAYS)})"
)


def back_up(catalog: Catalog, target: Path) -> dict[str, Any]:
    """Write a backup, which is safe while others write. Returns its manifest."""
    if catalog.active_version() is None:
        raise no_model(catalog.settings)
    if target.exists() and not _is_replaceable(target):
        raise Conflict("file_exists", f"{target} exists and is not a backup. Name another file.")
    with _scratch(target.parent) as scratch:
        if isinstance(catalog.index, LocalIndex):
            catalog.index.save_as(scratch)
        local = catalog.settings.model_copy(update={"data_dir": scratch, "milvus_uri": None})
        with Catalog(local) as copy:
            if not isinstance(catalog.index, LocalIndex):
                copy_items(catalog, copy)
            active, items = copy.model().version, copy.index.counts().items
        files = {DATABASE_NAME: scratch / DATABASE_NAME}
        for version in catalog.models.versions():
            folder = catalog.models.folder(version)
            verify(folder)
            files |= {f"models/{version}/{name}": folder / name for name in (DESCRIPTION, ARRAYS)}
        manifest = {
            "format_version": FORMAT_VERSION,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "active": active,
            "items": items,
            "files": {name: sha256(path) for name, path in files.items()},
        }
        with staged(target) as staging, _new_archive(staging) as archive:
            archive.writestr(_MANIFEST, orjson.dumps(manifest, option=orjson.OPT_INDENT_2))
            for name, path in files.items():
                archive.write(path, name)
    return manifest


def restore(settings: Settings, source: Path, *, overwrite: bool = False) -> dict[str, Any]:
    """Unpack and check a whole backup, and only then put it in place. Other models stay."""
    if settings.milvus_uri:
        raise InvalidInput(
            "local_only",
            "A backup is restored into a folder. Unset SSMH_MILVUS_URI, restore, then set it "
            "again and run `ssmh migrate`.",
        )
    if not source.is_file():
        raise NotFound("missing_file", f"There is no file {source}. Check the path.")
    store = ModelStore(settings)
    if not overwrite:
        _refuse_to_overwrite(settings, store)
    with _scratch(settings.data_dir) as items, _scratch(store.root) as models:
        manifest = _unpack(source, items, models)
        folders = list(models.iterdir())
        _check_unpacked(source, manifest, items, folders)
        with replace_store(settings.data_dir, items):
            for folder in folders:
                for path in (*folder.iterdir(), folder):
                    flush_to_disk(path)
                if folder.name in store.versions():
                    for path in folder.iterdir():  # The version is never absent.
                        path.replace(store.root / folder.name / path.name)
                else:
                    folder.replace(store.root / folder.name)
            flush_to_disk(store.root)
            TaskBoard(settings).clear()
        store.set_active(manifest["active"])
    return manifest


def _refuse_to_overwrite(settings: Settings, store: ModelStore) -> None:
    items = "0"
    if (settings.data_dir / DATABASE_NAME).exists():
        try:
            with Catalog(settings) as catalog:
                items = f"{catalog.index.counts().items:,}"
        except Conflict:
            items = "unreadable"
    if items != "0" or store.versions():
        raise Conflict(
            "would_overwrite",
            f"{settings.data_dir} holds {items} items and {store.root} holds "
            f"{len(store.versions())} models. Pass --force to replace the items and the active "
            "model, or restore into empty folders.",
        )


def _unpack(source: Path, items: Path, models: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(source) as archive:
            with archive.open(_MANIFEST) as file:
                manifest = orjson.loads(file.read(_MAX_MANIFEST_BYTES))
            check_format(f"The backup {source}", manifest["format_version"], FORMAT_VERSION)
            if sum(entry.file_size for entry in archive.infolist()) > shutil.disk_usage(items).free:
                raise disk_full(items.parent)
            for name in {*archive.namelist(), *manifest["files"], DATABASE_NAME} - {_MANIFEST}:
                # Only names of our own making, so nothing can land outside the two folders.
                if name != DATABASE_NAME and not _MODEL_FILE.fullmatch(name):
                    raise ValueError(f"it holds a stray file, {brief(name)}")
                path = items / name if name == DATABASE_NAME else models / name.partition("/")[2]
                path.parent.mkdir(exist_ok=True)
                with archive.open(name) as packed, path.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
                if sha256(path) != manifest["files"][name]:
                    raise ValueError(f"{name} does not match its checksum")
    except _UNREADABLE as error:
        raise _damaged(source, str(error)) from error
    except OSError as error:
        if error.errno == errno.EINVAL:  # A damaged offset.
            raise _damaged(source, str(error)) from error
        raise
    return manifest


def _check_unpacked(
    source: Path, manifest: dict[str, Any], items: Path, models: list[Path]
) -> None:
    for folder in models:
        verify(folder)
    with closing(LocalIndex(items)) as index:
        index.verify()
        active = index.model()
    if active != manifest.get("active") or active not in [folder.name for folder in models]:
        raise _damaged(source, "its active model is missing")


def _damaged(source: Path, cause: str) -> InvalidInput:
    return InvalidInput(
        "damaged_backup",
        f"{source} is damaged or not a backup ({cause}). Nothing was changed. Use another copy.",
    )


def _is_replaceable(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return path.is_file() and not path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return _MANIFEST in archive.namelist()


def _new_archive(path: Path) -> zipfile.ZipFile:
    return zipfile.ZipFile(
        path, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
    )


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=parent) as folder:
        yield Path(folder)
