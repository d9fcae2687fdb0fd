"""Watching a folder for changes. Network mounts report none, so regular scans are needed too."""

import logging
import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer

from ssmh.datasets.folders.walking import is_hidden

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.2  # The changes within this time count as one.
RETRY_SECONDS = 60  # Scans go on meanwhile, so a failed watch is retried seldom.

_CHANGES: list[type[events.FileSystemEvent]] = [
    *(events.FileCreatedEvent, events.FileMovedEvent, events.FileDeletedEvent),
    *(events.DirCreatedEvent, events.DirMovedEvent, events.DirDeletedEvent),
    events.FileModifiedEvent,
]


class _Listener(events.FileSystemEventHandler):
    """Notes that something in a folder has changed, outside `ignored`."""

    def __init__(self, folder: Path, ignored: Sequence[str]) -> None:
        self._folder, self._heard, self._is_stale = folder, threading.Event(), False
        self._ignored = [each for each in ignored if folder in Path(each).parents]

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        if any(self._matters(os.fsdecode(p)) for p in (event.src_path, event.dest_path) if p):
            self._heard.set()
            # On Linux, a folder that was moved in from elsewhere is not watched until a new start.
            self._is_stale |= isinstance(event, events.DirCreatedEvent)

    def listen(self, changed: threading.Event) -> None:
        """Pass changes on, until the folder is replaced or gains a subfolder."""
        observer, identity, self._is_stale = Observer(), self._folder.stat(), False
        observer.schedule(self, str(self._folder), recursive=True, event_filter=_CHANGES)
        try:
            observer.start()
            self._heard.set()  # Something may have changed before it was listening.
            while not self._is_stale and os.path.samestat(identity, self._folder.stat()):
                if self._heard.is_set():
                    self._heard.clear()
                    changed.set()
                time.sleep(TICK_SECONDS)
                self._is_stale |= not all(each.is_alive() for each in observer.emitters)
        finally:
            observer.stop()

    def _matters(self, path: str) -> bool:
        names = path.removeprefix(str(self._folder)).split("/")
        return not any(map(is_hidden, names)) and not any(
            map(Path(path).is_relative_to, self._ignored)
        )


def watch(folder: Path, ignored: Sequence[str]) -> threading.Event:
    """Return an event that is set whenever something in the folder changes, outside `ignored`."""
    changed, listener = threading.Event(), _Listener(folder, ignored)

    def keep_listening() -> None:
        warned = False
        while True:
            try:
                listener.listen(changed)
            except FileNotFoundError:  # It is being replaced, or its disk is not mounted.
                time.sleep(TICK_SECONDS)
            except OSError as error:
                if not warned:
                    logger.warning(
                        "%s cannot be watched (%s), so it is only scanned.", folder, error
                    )
                warned = True
                time.sleep(RETRY_SECONDS)

    threading.Thread(target=keep_listening, daemon=True).start()
    return changed
