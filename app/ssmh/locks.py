"""Locks between processes. The kernel drops them when their holder dies, so none goes stale."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(path: Path, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
    """Hold the lock at `path`. With `wait=False`, yield whether it was free."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:  # NFS gives a shared lock only to a reader.
        mode = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
        try:
            fcntl.flock(file, mode)
            held = True
        except BlockingIOError:
            held = False
        yield held
