"""Which collections exist. Each is a record, which names a folder that holds all the rest.

A collection appears and goes with its record, in one step. Its folder has a random suffix, so
nothing of a deleted one can show in a later one of the same name. A folder that is being
added or deleted has a mark beside it, and is swept away unless a record names it.
"""

import re
import secrets
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

from ssmh.errors import Conflict, InvalidInput, NotFound, brief
from ssmh.files import flush_to_disk, remove, write_atomically
from ssmh.locks import locked
from ssmh.seals import unseal, write_record
from ssmh.settings import Settings

DEFAULT = "default"
NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,62}")  # Lower case, since some file systems know no other.
MARKED_SECONDS = 300  # A request that was under way may still write to a deleted collection.
_FOLDER, _MARK = re.compile(rf"({NAME.pattern})\.[0-9a-f]{{12}}"), ".doomed"


@dataclass
class Record:
    """The content of `NAME.json`. The names of the fields are a stored format."""

    folder: str = ""  # That of `default` is the data folder, as it always was.
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    inputs: dict[str, Any] = field(default_factory=dict)  # As it was created; empty if trained.
    keys: list[dict[str, Any]] = field(default_factory=list)


class Registry:
    """The records of one service's collections, which all of its processes share."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # Milvus replicas have no data folder, and share the model store.
        shared = settings.model_store / f".collections-{settings.milvus_collection}"
        self.root = shared if settings.milvus_uri else settings.data_dir / "collections"

    def names(self) -> list[str]:
        """List the collections other than `default`, in alphabetical order."""
        stems = (path.stem for path in self.root.glob("*.json"))
        return sorted(stem for stem in stems if stem != DEFAULT and NAME.fullmatch(stem))

    def find(self, name: str) -> Record | None:
        """Read a collection's record, if it has one."""
        try:
            content = self._path(name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        with suppress(ValueError, TypeError):
            record = Record(**orjson.loads(unseal(content)))
            found = _FOLDER.fullmatch(record.folder)
            if found[1] == name if found else (name, record.folder) == (DEFAULT, ""):
                return record
        raise Conflict(
            "damaged_store", f"{self._path(name)} is damaged. Restore the collection from a backup."
        )

    def record(self, name: str) -> Record:
        """Read a collection's record. Raises NotFound if there is no such collection."""
        if record := self.find(name) or (name == DEFAULT and Record()):
            return record
        raise NotFound(
            "unknown_collection",
            f"There is no collection {brief(name)}. Create it with PUT /v1/collections/{name}, or "
            "with `ssmh collections create`.",
        )

    def settings_of(self, name: str) -> Settings:
        """Return the settings that open a collection."""
        return self.settings if name == DEFAULT else self.settings_in(self.record(name).folder)

    def settings_in(self, folder: str) -> Settings:
        """Return the settings of the collection that a record's `folder` holds."""
        if not folder:
            return self.settings
        own = {
            "data_dir": self.root / folder,
            "model_store": self.root / folder / "models",
            "milvus_collection": f"{self.settings.milvus_collection}_{folder.partition('.')[2]}",
        }
        return self.settings.model_copy(update=own | {"library": None})

    @contextmanager
    def adding(self, name: str, record: Record, *, replace: bool = False) -> Iterator[Settings]:
        """Yield a new collection's settings. Once the block has filled its folder, it appears."""
        if name == DEFAULT and not (record.inputs or record.keys):  # It then needs no record.
            yield self.settings
            return
        self._check_room(name, replace=replace)
        record.folder = "" if name == DEFAULT else f"{name}.{secrets.token_hex(6)}"
        with locked(self.root / "sweep.lock", shared=True):
            self._mark(record.folder)
            yield self.settings_in(record.folder)
            with self._lock():
                self._check_room(name, replace=replace)
                self._mark_current(name)
                write_record(self._path(name), record)
                (self.root / f"{record.folder}{_MARK}").unlink(missing_ok=True)

    @contextmanager
    def changing(self, name: str) -> Iterator[Record]:
        """Yield a record, and then write it back, with no other change in between."""
        with self._lock():
            yield (record := self.record(name))
            write_record(self._path(name), record)

    def delete(self, name: str) -> None:
        """Remove a collection with its items, models and keys, for good."""
        if name == DEFAULT:
            raise Conflict(
                "default_collection",
                "The collection 'default' is the data folder itself, and stays. Delete its items "
                "by a filter, or stop the service and remove the folder.",
            )
        with self._lock():
            with suppress(Conflict):  # A damaged record can go too.
                self.record(name)
            self._mark_current(name)
            self._path(name).unlink()
            flush_to_disk(self.root)
        self.sweep()

    def sweep(self) -> None:
        """Remove what deleted collections and unfinished ones left, unless one is being added."""
        if not (marks := list(self.root.glob(f"*{_MARK}"))):
            return
        with locked(self.root / "sweep.lock", wait=False) as is_free, self._lock():
            doomed = [mark for mark in marks if is_free and self._is_leftover(mark.stem)]
        for mark in doomed:
            if self.settings.milvus_uri:
                from ssmh.index.milvus import MilvusIndex

                with closing(MilvusIndex(self.settings_in(mark.stem))) as index:
                    index.drop()
            remove(self.root / mark.stem)
            with suppress(FileNotFoundError):
                if time.time() > mark.stat().st_mtime + MARKED_SECONDS:
                    mark.unlink()

    def _is_leftover(self, folder: str) -> bool:
        with suppress(Conflict):
            if found := _FOLDER.fullmatch(folder):
                return getattr(self.find(found[1]), "folder", None) != folder
        return False

    def _mark(self, folder: str) -> None:
        if folder:
            write_atomically(self.root / f"{folder}{_MARK}", b"")

    def _mark_current(self, name: str) -> None:
        with suppress(NotFound, Conflict):
            self._mark(self.record(name).folder)

    def _check_room(self, name: str, *, replace: bool) -> None:
        exists = self._path(name).exists()
        if name == DEFAULT or (exists and replace):
            return
        if exists:
            raise exists_already(name)
        if len(self.names()) >= (limit := self.settings.max_collections):
            raise Conflict(
                "too_many_collections",
                f"There are {limit:,} collections, which is the limit (SSMH_MAX_COLLECTIONS). "
                "Delete one, or raise it.",
            )

    def _lock(self) -> AbstractContextManager[bool]:
        return locked(self.root / "records.lock")

    def _path(self, name: str) -> Path:
        return self.root / f"{checked_name(name)}.json"


def checked_name(name: str) -> str:
    """Refuse what cannot be a collection's name."""
    if not NAME.fullmatch(name):
        raise InvalidInput(
            "invalid_name",
            f"{brief(name)} cannot name a collection. Use 1 to 63 of a-z, 0-9, '-' and '_', "
            "starting with a letter or a digit.",
        )
    return name


def exists_already(name: str) -> Conflict:
    """Make the error for a name that is taken."""
    return Conflict(
        "collection_exists",
        f"The collection {brief(name)} exists, and was not made with these settings. Choose "
        "another name, or delete it first.",
    )
