"""The model store: a folder per version, and a file that names the active one."""

import hashlib
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ssmh.errors import Conflict, NotFound, StorageFull, brief
from ssmh.files import STAGING_PREFIX, remove, write_atomically
from ssmh.locks import locked
from ssmh.models.files import ARRAYS, DESCRIPTION, read_description, read_model, write_model
from ssmh.models.model import Model
from ssmh.settings import Settings

VERSION = re.compile(r"[0-9A-Za-z][0-9A-Za-z_.-]{0,63}")
ABANDONED_AFTER_SECONDS = 3600
_ACTIVE, _USERS = "ACTIVE", ".users"


class ModelStore:
    """The trained models under `SSMH_MODEL_STORE`. Several processes may share it."""

    def __init__(self, settings: Settings) -> None:
        self.root = settings.model_store
        self._settings = settings
        milvus = settings.milvus_uri and f"Milvus collection {settings.milvus_collection}"
        self._user = milvus or os.path.realpath(settings.data_dir)
        self._user_key = hashlib.sha256(os.fsencode(self._user)).hexdigest()[:16]

    def versions(self) -> list[str]:
        """The names of the stored models, in alphabetical order."""
        folders = (path for path in self.root.glob("*") if self._is_model(path.name))
        return sorted(folder.name for folder in folders)

    def folder(self, version: str) -> Path:
        """A model's folder. Raises NotFound if there is no such model."""
        if not self._is_model(version):
            raise NotFound(
                "unknown_model",
                f"There is no model {brief(version)} in {self.root}. "
                "`ssmh models list` shows the versions.",
            )
        return self.root / version

    def load(self, version: str) -> Model:
        """Read a model. Raises NotFound if it is absent, and Conflict if it is damaged."""
        return read_model(self.folder(version), self._settings)

    def summaries(self) -> list[dict[str, Any]]:
        """What each model is, oldest first. One that cannot be read has only an `error`."""
        listed: list[dict[str, Any]] = []
        for version in self.versions():
            try:
                about = read_description(self.root / version)
            except Conflict as error:
                listed.append({"version": version, "error": error.message})
                continue
            shown = {key: about[key] for key in ("created", "settings", "trained_on", "quality")}
            modalities = {entry["name"]: entry["about"] for entry in about["modalities"]}
            listed.append(
                {"version": version, **shown, "modalities": modalities, "classes": about["classes"]}
            )
        return sorted(listed, key=lambda summary: summary.get("created", ""))

    def save(self, model: Model) -> None:
        """Store a model. The first one of a store becomes active."""
        self._sweep()
        with locked(self.root / ".save.lock"):
            active = self.active() or model.version
            write_model(model, self.root / model.version)
            if self._named() != active:
                self.set_active(active)

    def active(self) -> str | None:
        """The model that a new collection starts with. A collection remembers its own."""
        if self._is_model(named := self._named()):
            return named
        # A trainer may have died between storing the first model and naming it.
        return versions[0] if len(versions := self.versions()) == 1 else None

    def set_active(self, version: str) -> None:
        """Name the model that a new collection starts with."""
        write_atomically(self.root / _ACTIVE, f"{version}\n".encode())

    def remove(self, version: str) -> None:
        """Delete a model's folder, without checking whether a collection uses it."""
        doomed = self.root / f"{STAGING_PREFIX}{version}"
        self.folder(version).replace(doomed)  # So that no half of it is ever listed.
        remove(doomed)

    def note_use(self, version: str, *, only: bool = False) -> None:
        """Tell the store's other collections that this one needs a model, or `only` that one."""
        with suppress(OSError, StorageFull):  # A store may be read-only.
            if not (mark := self.root / _USERS / f"{version}@{self._user_key}").exists():
                write_atomically(mark, os.fsencode(self._user))
            for other in mark.parent.glob("*@*"):
                is_replaced = only and other.name.endswith(self._user_key)
                if other != mark and (is_replaced or not _user_of(other)):
                    other.unlink()

    def other_users(self, version: str) -> dict[str, Path]:
        """Name the other collections that need a model, each with the file that says so."""
        marks = (self.root / _USERS).glob(f"{version}@*")
        return {user: mark for mark in marks if (user := _user_of(mark)) and user != self._user}

    def _named(self) -> str:
        path = self.root / _ACTIVE
        return path.read_text(errors="replace").strip() if path.exists() else ""

    def _is_model(self, version: str) -> bool:
        if not VERSION.fullmatch(version):
            return False
        return any((self.root / version / name).exists() for name in (DESCRIPTION, ARRAYS))

    def _sweep(self) -> None:
        """Delete what killed trainers left."""
        for path in self.root.glob(f"{STAGING_PREFIX}*"):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                    remove(path)


def _user_of(mark: Path) -> str | None:
    """Name the collection that left a mark, unless it was in a data folder that is gone."""
    user = os.fsdecode(mark.read_bytes())
    return user if not Path(user).is_absolute() or Path(user).exists() else None
