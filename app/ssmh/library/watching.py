"""Watching a folder for changes. Network mounts report none, so regular scans are needed too."""

import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import watchfiles

from ssmh.datasets.folders.walking import is_hidden

logger = logging.getLogger(__name__)

RETRY_SECONDS = 60  # Scans go on meanwhile, so a failed watch is retried seldom.


def watch(folder: Path, ignored: Sequence[str]) -> threading.Event:
    """Return an event that is set whenever something in the folder changes, outside `ignored`."""
    changed = threading.Event()
    inside = [
        each for each in ignored if Path(each).is_relative_to(folder) and Path(each) != folder
    ]

    def matters(_: object, path: str) -> bool:
        names = path.removeprefix(str(folder)).split("/")
        return not any(map(is_hidden, names)) and not any(map(Path(path).is_relative_to, inside))

    def listen() -> None:
        warned = False
        while True:
            try:
                events = watchfiles.watch(
                    folder,
                    watch_filter=matters,
                    debounce=500,
                    rust_timeout=1000,
                    yield_on_timeout=True,
                    ignore_permission_denied=True,
                )
                for count, changes in enumerate(events):
                    if changes or not count:  # Something may have changed before it was listening.
                        changed.set()
            except (OSError, RuntimeError, ValueError) as error:
                if not warned:
                    logger.warning(
                        "%s cannot be watched (%s), so it is only scanned.", folder, error
                    )
                warned = True
                time.sleep(RETRY_SECONDS)

    threading.Thread(target=listen, daemon=True).start()
    return changed
