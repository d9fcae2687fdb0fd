"""The collections that a process has open. One opens when it is wanted, and closes when idle."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ssmh.service.catalog import Catalog
from ssmh.service.collections.registry import DEFAULT, Registry
from ssmh.settings import Settings

ALWAYS_OPEN, MOST_OPEN, IDLE_SECONDS = 8, 32, 5
"""The few that were used last stay open. Others close once they are idle, or sooner if too many are
open, since each holds files and a model. Opening a small one takes about 10 ms."""


@dataclass(eq=False)
class Opened:
    """An open collection, with the requests and the jobs that are using it."""

    name: str
    folder: str
    catalog: Catalog
    users: int = 0
    used: float = field(default_factory=time.monotonic)  # By a request, the last time.


class Collections:
    """Lends out catalogs. Threads share it. `default` is open until this is closed."""

    def __init__(self, settings: Settings) -> None:
        self.registry = Registry(settings)
        self.default = Opened(DEFAULT, "", Catalog(settings))
        self._open: dict[str, Opened] = {}  # By folder.
        self._lock = threading.Lock()

    def borrow_if_open(self, name: str) -> Opened | None:
        """Lend a collection if that takes no waiting. Raises NotFound if it does not exist."""
        if name == DEFAULT:
            return self.default  # Its count of users means nothing, as it never closes.
        return self._borrow(self.registry.record(name).folder)

    def borrow(self, name: str) -> Opened:
        """Lend a collection until `give_back`, opening it if need be."""
        if opened := self.borrow_if_open(name):
            return opened
        folder = self.registry.record(name).folder
        fresh = Opened(name, folder, Catalog(self.registry.settings_in(folder)))
        opened = self._borrow(folder, fresh) or fresh
        if opened is not fresh:  # Another thread was quicker.
            fresh.catalog.index.close()
        return opened

    def give_back(self, opened: Opened) -> None:
        """End a loan."""
        with self._lock:
            opened.users, opened.used = opened.users - 1, time.monotonic()

    @contextmanager
    def holding(self, opened: Opened) -> Iterator[bool]:
        """Keep a collection from closing without counting as its use. Yields whether it is open."""
        with self._lock:
            is_open = opened is self.default or self._open.get(opened.folder) is opened
            opened.users += 1
        try:
            yield is_open
        finally:
            with self._lock:
                opened.users -= 1

    def all_open(self) -> list[Opened]:
        """List the open collections."""
        with self._lock:
            return [self.default, *self._open.values()]

    def is_deleted(self, opened: Opened) -> bool:
        """Whether any process has deleted or replaced the collection."""
        record = self.registry.find(opened.name)
        return opened is not self.default and (not record or record.folder != opened.folder)

    def is_spare(self, opened: Opened) -> bool:
        """Whether a collection should be closed."""
        with self._lock:
            later = sum(other.used > opened.used for other in self._open.values())
        is_idle = time.monotonic() > opened.used + IDLE_SECONDS
        return opened is not self.default and later >= (ALWAYS_OPEN if is_idle else MOST_OPEN)

    def release(self, opened: Opened) -> None:
        """Close a collection that the caller is `holding`, unless another is using it."""
        with self._lock:
            if opened.users > 1:
                return
            del self._open[opened.folder]
        opened.catalog.index.close()

    def close(self) -> None:
        """Close them all."""
        for opened in self.all_open():
            opened.catalog.index.close()

    def _borrow(self, folder: str, fresh: Opened | None = None) -> Opened | None:
        with self._lock:
            if opened := self._open.get(folder, fresh):
                self._open[folder] = opened
                opened.users, opened.used = opened.users + 1, time.monotonic()
            return opened
